"""One call of `complete`: prepare, hold out, learn, calibrate, condition on all, and report."""

import math
from dataclasses import replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.learned import Learned
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.models.contest import contest
from trmanifold._complete.models.mean import Mean
from trmanifold._complete.models.ring import Ring
from trmanifold._complete.models.task import Task
from trmanifold._complete.prepare.preparation import Preparation
from trmanifold._complete.request import Request
from trmanifold._complete.result.estimate import Estimate
from trmanifold._complete.result.fit import Fit, Trial
from trmanifold._complete.size import why_no_grid
from trmanifold._complete.statistics import at, dense
from trmanifold._complete.streams import Streams
from trmanifold._complete.uncertainty.intervals import Calibration, Evidence
from trmanifold._complete.validate.gaps import Gaps
from trmanifold._complete.validate.holdout import hold_out
from trmanifold._complete.validate.judge import Judge
from trmanifold._data.observations import Observations, stored_dtype
from trmanifold._data.samples import LocalSamples, Samples, samples_of, warn_of_empty_slices
from trmanifold._io.labelled import Unpacked
from trmanifold._problem.penalty import Penalty
from trmanifold._ring import resize
from trmanifold._ring.ring import TensorRing

_SEARCH_SHARE, _REFIT_SHARE = 0.72, 0.85  # of the time that is left; intervals take the rest


def run(
    source: Unpacked, request: Request, initial: TensorRing | None, clock: Clock, streams: Streams
) -> Fit:
    """Fit the caller's data."""
    observations = source.observations if isinstance(source.observations, Observations) else None
    samples = _existing(samples_of("data", source.observations), request.where)
    given = Data(samples, request.where, source.axes)
    preparation = Preparation.of(
        given, stored_dtype(observations) if observations else float, request
    )
    data = preparation.forward(given)
    gaps, no_grid = None, why_no_grid(data.samples, bool(request.local))
    if not no_grid:
        assert isinstance(data.samples, LocalSamples)
        gaps = Gaps(dense(data.samples, True), data.exists)
    rows, task, calibration, error = {}, None, None, math.nan
    if len(samples) > 1:
        wanted = request.holdout
        wanted = (
            wanted if isinstance(wanted, str) else np.asarray(preparation.grid.place_mask(wanted))
        )
        split = hold_out(data.samples, wanted, gaps or no_grid, streams("holdout"))
        rows["held out"] = f"{len(split.validation):,} of the samples, {split.kind}"
        judge = Judge(split.validation, request.likelihood, split.groups, split.is_random)
        initial = initial and _cast(preparation.forward_ring(initial), data.samples)
        no_field = "it is switched off" if request.local is False else no_grid
        no_field = no_field if request.likelihood.in_units else "it cannot take this loss"
        train = replace(data, samples=split.train)
        task = Task(train, judge, request, clock, streams(""), initial, no_field)
        with clock.stage("Searching", _SEARCH_SHARE):
            task = contest(task, streams)
        blend = Blend.of(task)
        predictions = preparation.limited(blend.mean(judge.positions), judge.positions)
        error = judge.error(predictions)
        with clock.stage("Measuring"):
            if request.likelihood.in_units:
                units, evidence = preparation.units, Evidence.of(train, blend, gaps)
                calibration = Calibration.of(evidence, judge, predictions, units, units.has_units)
    else:
        blend = Blend.alone("mean", Mean.of(data.samples, request.likelihood))
    with clock.stage("Refitting", _REFIT_SHARE):
        blend = blend.condition(data, clock)

    widths, expected_error = None, calibration.error if calibration else math.nan
    with clock.stage("Measuring"):
        if calibration:
            evidence = Evidence.of(data, blend, gaps)
            found = calibration.widths(evidence)
            expected_error = calibration.expected_error(evidence, found, preparation.units)
            widths = replace(found, terms=tuple(map(preparation.grid.inverse, found.terms)))
    dtype = arrays.to_host(samples.summary.like).dtype
    tensor = None if blend.is_compact else preparation.inverse(blend.mean(None)).astype(dtype)
    if request.local is False:
        rows["local field"] = "off"
    elif blend.is_compact:
        reason = task and "field" not in task.found and task.absent["field"]
        rows["local field"] = f"none, as {reason or 'it did not help'}"
    else:
        parts = (f"{share:.0%} {name}" for name, (share, _) in blend.parts.items())
        rows["local field"] = "the fills are " + ", ".join(parts)
    remarks = (*preparation.remarks, *_remarks_on_fibres(given, gaps, preparation))
    is_series = len(source.shape) < len(given.shape)
    rows |= preparation.rows(given)
    estimate = Estimate(
        tensor,
        preparation.bounds,
        given.exists,
        widths,
        is_series,
        rows,
        remarks,
        preparation.units,
    )
    compact = blend.compact
    penalty = (
        compact.penalty if isinstance(compact, Ring) else Penalty(0.0, (0.0,) * len(given.shape))
    )
    settled = [
        *(request.smooth or ()),
        *data.ordered * (not blend.is_compact or request.smooth is None),
    ]
    _warn_of_empty_slices(given, penalty, settled)
    models = [entry.model for entry in task.found.values()] if task else []
    return Fit(
        ring=_cast(resize.padded(preparation.inverse_ring(compact.ring), request.rank), samples),
        model=blend.name,  # type: ignore[arg-type]
        regularization=penalty.regularization,
        smoothness=penalty.smoothness,
        smoothness_order=penalty.order,
        validation_error=error,
        expected_error=expected_error,
        mean_error=task.found["mean"].error if task else math.nan,
        samples=len(samples),
        validation_samples=len(task.judge.samples) if task else 0,
        path=tuple(Trial(*step) for m in models if isinstance(m, Ring) for step in m.path),
        observations=observations,
        _estimate=estimate,
        _learned=Learned(preparation, blend, calibration),
        interrupted=clock.interrupted,
        timed_out=clock.timed_out,
        time=clock.elapsed,
    )


def _warn_of_empty_slices(given: Data, penalty: Penalty, settled: list[int]) -> None:
    """Warn of those that exist, and that no neighbour has informed."""
    for mode, counts in enumerate(given.samples.summary.slice_counts):
        others = tuple(k for k in range(len(given.shape)) if k != mode)
        exists = True if given.exists is None else given.exists.any(axis=others)
        if penalty.smoothness[mode] or not (exists & (counts == 0)).any():
            settled.append(mode)
    warn_of_empty_slices(given.samples, [k in settled for k in range(len(given.shape))])


def _remarks_on_fibres(given: Data, gaps: Gaps | None, preparation: Preparation) -> list[str]:
    if given.exists is not None or not (empty := gaps and gaps.empty):
        return []
    # A matrix's fibres are slices, of which a warning tells. Short ones are just pixels.
    if empty.mask.ndim == 2 or preparation.grid.shape[empty.mode] <= 4:
        return []
    count = np.count_nonzero(preparation.grid.inverse(empty.mask))
    fate = " The expected error leaves them out." if empty.are_permanent else ""
    return [
        f"Along {given.name(empty.mode)}, fibres without any sample: {count:,}. They are "
        f"filled from the others.{fate} If they do not exist, as on land, pass "
        + option("where", ...)
        + "."
    ]


def _existing(samples: Samples, where: HostArray | None) -> Samples:
    if where is None:
        return samples
    if not any(samples.collect(lambda part: at(where, part.positions).any())):
        raise ValueError(option("where") + " is False at every sample. Make it True where data is.")
    return samples.map(lambda part: part.subset(at(where, part.positions)))


def _cast(ring: TensorRing, samples: Samples) -> TensorRing:
    like = samples.summary.like
    return TensorRing([arrays.floats_like(arrays.to_host(core), like) for core in ring.cores])
