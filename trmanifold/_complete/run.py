"""One call of `complete`: from the caller's samples to the grid, through the contest, and back."""

import math
from dataclasses import replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete import holdout, values
from trmanifold._complete.budget import Budget
from trmanifold._complete.contest import Contest, why_no_grid
from trmanifold._complete.estimate import Estimate
from trmanifold._complete.fit import Fit, Trial
from trmanifold._complete.gaps import Gaps
from trmanifold._complete.grid import Grid
from trmanifold._complete.intervals import Calibration, Evidence
from trmanifold._complete.judge import Judge, is_foreign_loss
from trmanifold._complete.models.base import minus
from trmanifold._complete.models.ring import Ring
from trmanifold._complete.request import Request
from trmanifold._complete.scaling import Scaling
from trmanifold._complete.statistics import at_home, dense
from trmanifold._data.observations import Observations, stored_dtype
from trmanifold._data.samples import (
    LocalSamples,
    Samples,
    samples_of,
    warn_of_empty_slices,
    within_range,
)
from trmanifold._io.labelled import Unpacked
from trmanifold._problem.penalty import Penalty
from trmanifold._ring import resize
from trmanifold._ring.ring import TensorRing

_SEARCH_SHARE, _REFIT_SHARE = 0.72, 0.85  # of the time that is left; intervals take the rest


class Run:
    """The constructor prepares the samples, `search` and `refit` work, and `result` reports."""

    def __init__(
        self, data: Unpacked, request: Request, budget: Budget, generator: np.random.Generator
    ) -> None:
        self._data, self._request, self._budget, self._generator = data, request, budget, generator
        self._given = given = _existing(samples_of("data", data.observations), request.where)
        self._observations = (
            data.observations if isinstance(data.observations, Observations) else None
        )
        home = at_home(given)
        self._scaling = Scaling.of(home, request)
        dtype = stored_dtype(self._observations) if self._observations else float
        self._bounds = values.bounds(given, dtype, self._scaling, request)
        samples, home = self._scaling.apply(given), at_home(self._scaling.apply(home))
        self._remarks: list[str] = []
        if request.loss == "squared" and (wild := values.wild_values(given, self._scaling)):
            warn(wild)
            self._remarks.append("Warning: " + wild)
        elif request.loss != "squared" and not is_foreign_loss(request.loss):
            samples = values.reined_in(samples, home)
        self._grid = Grid.of(home, data.axes, request.smooth, self._scaling.mode)
        self._samples = within_range(self._grid.place(samples))
        self._gaps = None
        if not why_no_grid(self._samples, bool(request.local)):
            assert isinstance(self._samples, LocalSamples)
            self._gaps = Gaps(dense(self._samples, True), self._grid.place_mask(request.where))
        self._contest = Contest(self._samples, request, self._grid.ordered, budget, generator)
        self._split = self._held_out() if len(given) > 1 else None
        self._calibration: Calibration | None = None
        self._error = self._expected_error = math.nan

    def search(self, initial: TensorRing | None) -> None:
        """Choose the models, and measure their error."""
        if not (split := self._split):
            return
        contest, like = self._contest, self._samples.summary.like
        judge = Judge(split.validation, self._request.loss, like)
        if initial:
            initial = _cast(self._grid.place_ring(self._scaling.apply_ring(initial)), self._samples)
        with self._budget.stage("Searching", _SEARCH_SHARE):
            contest.search(split, judge, initial)
        with self._budget.stage("Blending"):
            contest.choose()
        with self._budget.stage("Measuring"):
            scaling, slices = self._scaling, self._scaling.slices(judge.positions)
            ends = (((end - scaling.centres) / scaling.spreads)[slices] for end in self._bounds)
            predictions = contest.predict(judge.positions).clip(*ends)
            self._error = judge.error(predictions)
            if is_foreign_loss(judge.loss):  # its predictions need not be in the data's units
                return
            self._expected_error = judge.rms(judge.misses(predictions) * scaling.spreads[slices])
            residuals = minus(split.train, contest.ring.ring)
            evidence = Evidence(residuals, self._grid.ordered, self._gaps, *self._tensors())
            self._calibration = Calibration(evidence, judge, split.groups, predictions, scaling)

    def refit(self) -> None:
        """Fit the chosen models to every sample."""
        with self._budget.stage("Refitting", _REFIT_SHARE):
            self._contest.refit()

    def result(self) -> Fit:
        """Report, in the caller's indices and units."""
        contest, order = self._contest, len(self._given.shape)
        ring = self._scaling.restore_ring(self._grid.pick_ring(contest.ring.ring))
        trial = contest.ring.best if isinstance(contest.ring, Ring) else None
        penalty = trial.penalty if trial else Penalty(0.0, (0.0,) * order)
        self._warn_of_empty_slices(penalty)
        return Fit(
            ring=_cast(resize.padded(ring, self._request.rank), self._given),
            model=contest.ring.name,  # type: ignore[arg-type]
            regularization=penalty.regularization,
            smoothness=penalty.smoothness,
            smoothness_order=penalty.order,
            validation_error=self._error,
            expected_error=self._expected_error,
            mean_error=contest.mean_error,
            samples=len(self._given),
            validation_samples=len(self._split.validation) if self._split else 0,
            path=tuple(Trial(*step) for model in contest.rings for step in model.log),
            observations=self._observations,
            _estimate=self._estimate(),
            interrupted=self._budget.interrupted,
            timed_out=self._budget.timed_out,
            time=self._budget.elapsed,
        )

    def _warn_of_empty_slices(self, penalty: Penalty) -> None:
        """Warn of those that exist, and that no neighbour has informed."""
        where, local = self._request.where, list(self._contest.blend) != [self._contest.ring]
        settled = [
            *(self._request.smooth or ()),
            *self._grid.ordered * (local or self._request.smooth is None),
        ]
        for mode, counts in enumerate(self._given.summary.slice_counts):
            others = tuple(k for k in range(len(self._given.shape)) if k != mode)
            exists = True if where is None else _compact(where).any(axis=others)
            if penalty.smoothness[mode] or not (exists & (counts == 0)).any():
                settled.append(mode)
        warn_of_empty_slices(self._given, [k in settled for k in range(len(penalty.smoothness))])

    def _held_out(self) -> holdout.Split:
        samples, wanted, generator = self._samples, self._request.holdout, self._generator
        if not isinstance(wanted, str):
            if not isinstance(samples, LocalSamples):
                raise ValueError(option("holdout") + " cannot be a mask on shards. Leave it out.")
            return holdout.by_mask(samples, np.asarray(self._grid.place_mask(wanted)))
        if wanted == "random":
            return holdout.at_random(samples, generator)
        if self._gaps and isinstance(samples, LocalSamples):
            return holdout.like_gaps(samples, self._gaps, generator)
        return holdout.at_random(samples, generator, f", as {why_no_grid(samples)}")

    def _tensors(self) -> tuple[HostArray | None, list[HostArray]]:
        """Return the blend's whole tensor and each model's, if the grid can be held."""
        if not self._gaps:
            return None, []
        blend = self._contest.blend
        tensors = {model: model.full() for model in {self._contest.ring: 0, **blend}}
        fill = np.asarray(sum(share * tensors[model] for model, share in blend.items()))
        return fill, list(tensors.values())

    def _estimate(self) -> Estimate:
        scaling, grid, order = self._scaling, self._grid, len(self._given.shape)
        (fill, rivals), blend, widths = self._tensors(), None, None
        with self._budget.stage("Measuring"):
            if self._calibration:
                residuals = minus(self._samples, self._contest.ring.ring)
                evidence = Evidence(residuals, grid.ordered, self._gaps, fill, rivals)
                found = self._calibration.widths(
                    evidence, scaling.broadcast(scaling.spreads, order)
                )
                if self._gaps and fill is not None and self._gaps.targets.any():
                    sizes = found.sizes(scaling.restore(fill), None)[self._gaps.targets]
                    self._expected_error = self._calibration.rms * math.sqrt(np.mean(sizes**2))
                widths = replace(found, terms=tuple(map(grid.pick, found.terms)))
        if fill is not None and list(self._contest.blend) != [self._contest.ring]:
            dtype = arrays.to_host(self._given.summary.like).dtype
            blend = scaling.restore(grid.pick(fill)).astype(dtype)
        low, high = (scaling.broadcast(end, order) for end in self._bounds)
        where = None if self._request.where is None else _compact(self._request.where)
        remarks = (*self._remarks, *self._remarks_on_fibres())
        return Estimate(
            blend, (low, high), where, widths, len(self._data.shape) < order, self._rows(), remarks
        )

    def _name(self, mode: int) -> str:
        return repr(self._data.axes.names[mode]) if self._data.axes else f"mode {mode}"

    def _rows(self) -> dict[str, str]:
        contest, (low, high), rows = self._contest, self._bounds, {}
        if self._split:
            rows["held out"] = f"{len(self._split.validation):,} of the samples, {self._split.kind}"
        if self._request.local is False:
            rows["local field"] = "off"
        elif list(contest.blend) == [contest.ring]:
            rows["local field"] = f"none, as {contest.no_field or 'it did not help'}"
        else:
            parts = (f"{share:.0%} {model.name}" for model, share in contest.blend.items())
            rows["local field"] = "the fills are " + ", ".join(parts)
        if (mode := self._scaling.mode) is not None and self._scaling.has_units:
            rows["scaled"] = f"each slice of {self._name(mode)}, to its own unit"
        elif mode is not None:
            rows["evened out"] = f"the large and small slices of {self._name(mode)}"
        if low.min() < low.max():
            rows["bounds"] = "0 and up, in the variables that have no negative value"
        elif np.isfinite([low[0], high[0]]).any():
            rows["bounds"] = f"{low[0]:g} to {high[0]:g}"
        return rows

    def _remarks_on_fibres(self) -> list[str]:
        if self._request.where is not None or not (empty := self._gaps and self._gaps.empty):
            return []
        # A matrix's fibres are slices, of which a warning tells. Short ones are just pixels.
        if empty.mask.ndim == 2 or self._grid.shape[empty.mode] <= 4:
            return []
        count = np.count_nonzero(self._grid.pick(empty.mask))
        fate = " The expected error leaves them out." if empty.are_permanent else ""
        return [
            f"Along {self._name(empty.mode)}, fibres without any sample: {count:,}. They are "
            f"filled from the others.{fate} If they do not exist, as on land, pass "
            + option("where", ...)
            + "."
        ]


def _existing(samples: Samples, where: HostArray | None) -> Samples:
    if where is None:
        return samples
    mask, shape = _compact(where), samples.shape

    def exist(part: LocalSamples) -> HostArray:
        return np.asarray(np.broadcast_to(mask, shape)[tuple(part.positions.T)])

    if not any(samples.collect(lambda part: exist(part).any())):
        raise ValueError(option("where") + " is False at every sample. Make it True where data is.")
    return samples.map(lambda part: part.subset(exist(part)))


def _compact(mask: HostArray) -> HostArray:
    """Undo broadcasting."""
    return mask[tuple(slice(None if step else 1) for step in mask.strides)].copy()


def _cast(ring: TensorRing, samples: Samples) -> TensorRing:
    like = samples.summary.like
    return TensorRing([arrays.floats_like(arrays.to_host(core), like) for core in ring.cores])
