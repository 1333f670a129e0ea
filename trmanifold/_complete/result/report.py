"""From what the stages found to a `Fit`, with the rows and remarks of its summary."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.task import Task
from trmanifold._complete.models.transformed import periods, searched
from trmanifold._complete.request import Request
from trmanifold._complete.result.fit import Fit, HeldOut, Trial
from trmanifold._complete.result.learned import Filling, Learned, Scene
from trmanifold._complete.scope import Scope
from trmanifold._data.observations import Observations
from trmanifold._data.samples import warn_of_empty_slices
from trmanifold._io.labelled import Unpacked
from trmanifold._problem.penalty import Penalty
from trmanifold._ring import resize


class Validation(NamedTuple):
    """How samples were held out, the finished contest, and the blend's predictions of them."""

    kind: str
    task: Task
    predictions: HostArray
    held: tuple[HostArray, HostArray, HostArray]  # the same as `HeldOut` has them


def report(
    source: Unpacked,
    request: Request,
    scope: Scope,
    rows: dict[str, str],
    scene: Scene,
    validation: Validation | None,
    filling: Filling,
    clock: Clock,
) -> Fit:
    """Put the fit together, and warn of slices that nothing has informed."""
    given, learned = scene.given, filling.learned
    blend, order = learned.blend, len(given.shape)
    ring = searched(blend.compact)
    penalty = ring.penalty if ring else Penalty(0, (0,) * order)
    bridged = scene.data.ordered * (not blend.is_compact or request.smooth is None)
    _warn_of_empty_slices(given, penalty, [*(request.smooth or ()), *bridged])
    shares = sorted(blend.parts.items(), key=lambda part: -part[1][0])
    rows = {"fills": ", ".join(f"{share:.0%} {name}" for name, (share, _) in shares), **rows}
    rows |= _rows(validation, learned) if validation else {}
    rows |= learned.preparation.rows(given) | {"not used": ", ".join(source.unused)}
    remarks = (*learned.preparation.remarks, *_remarks_on_fibres(scene, learned, scope))
    remarks += learned.calibration.remarks if learned.calibration else ()
    is_series = len(source.shape) < order
    fit = Fit(
        ring=resize.padded(filling.ring, request.rank),
        model=blend.name,  # type: ignore[arg-type]
        regularization=float(penalty.regularization),
        smoothness=tuple(map(float, penalty.smoothness)),
        smoothness_order=penalty.order,
        validation_error=math.nan,
        expected_error=filling.expected_error,
        mean_error=math.nan,
        samples=len(given.samples),
        validation_samples=0,
        path=(),
        observations=source.observations if isinstance(source.observations, Observations) else None,
        interrupted=clock.interrupted,
        timed_out=clock.timed_out,
        time=clock.elapsed,
        _estimate=replace(filling.estimate, is_series=is_series, rows=rows, remarks=remarks),
        _learned=learned,
        _scope=scope,
    )
    return _validated(fit, validation) if validation else fit


def _validated(fit: Fit, validation: Validation) -> Fit:
    _, task, predictions, (indices, *pair) = validation
    judge, dtype = task.judge, arrays.to_host(fit.ring.cores[0]).dtype
    rings = filter(None, (searched(entry.model) for entry in task.found.values()))
    observed, predicted = (values.astype(dtype) for values in pair)
    error = fit.expected_error
    if math.isnan(error) and judge.likelihood.in_units:  # there were no intervals to refine it
        error = judge.rms(np.abs(predicted - observed))
    return replace(
        fit,
        expected_error=error,
        validation_error=judge.error(predictions),
        mean_error=task.found["mean"].error,
        validation_samples=len(indices),
        path=tuple(Trial(*step) for ring in rings for step in ring.path),
        _held_out=HeldOut(indices, observed, fit._estimate.limited(predicted, indices, True)),
    )


def _rows(validation: Validation, learned: Learned) -> dict[str, str]:
    kind, task, predictions, _ = validation
    judge, units = task.judge, learned.preparation.units
    rows = {"held out": f"{len(judge.samples):,} of the samples, {kind}"}
    if smoother := task.found.get("smoother"):
        slopes = units.slopes(predictions, judge.positions)
        theirs, ours = (judge.rms(judge.misses(p) * slopes) for p in (smoother[1], predictions))
        rows["plain smoother"] = (
            f"{theirs:.3g} on the held-out samples, where the fills had {ours:.3g}"
        )
    if (found := periods(learned.blend)) or task.request.periods:
        rows["periods"] = found or "none, as folding did not help"
    if task.request.local is False:
        rows["local field"] = "off"
    elif not any("field" in name for name in learned.blend.parts):
        reason = task.absent.get("field", "it was not tried")
        rows["local field"] = f"none, as {'it did not help' if 'field' in task.found else reason}"
    return rows


def _warn_of_empty_slices(given: Data, penalty: Penalty, settled: list[int]) -> None:
    """Warn of those that exist, and that no neighbour has informed."""
    for mode, counts in enumerate(given.samples.summary.slice_counts):
        others = tuple(k for k in range(len(given.shape)) if k != mode)
        exists = True if given.exists is None else given.exists.any(axis=others)
        if penalty.smoothness[mode] or not (exists & (counts == 0)).any():
            settled.append(mode)
    warn_of_empty_slices(given.samples, [k in settled for k in range(len(given.shape))])


def _remarks_on_fibres(scene: Scene, learned: Learned, scope: Scope) -> list[str]:
    if scope.where is not None or not (empty := scene.gaps and scene.gaps.empty):
        return []
    # A matrix's fibres are slices, of which a warning tells. Short ones are just pixels.
    if empty.mask.ndim == 2 or scene.data.shape[empty.mode] <= 4:
        return []
    count = np.count_nonzero(learned.preparation.grid.inverse(empty.mask))
    fate = " The expected error leaves them out." if empty.are_permanent else ""
    return [
        f"Along {scene.given.name(empty.mode)}, fibres without any sample: {count:,}. They are "
        f"filled from the others.{fate} If they do not exist, as on land, pass "
        + option("where", ...)
        + "."
    ]
