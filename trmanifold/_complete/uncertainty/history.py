"""How much each variable changes over a distance: the error of a fill that knows nothing else."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.statistics import along, at, variables, with_gaps
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning.holdout import FEWEST_BLOCKS
from trmanifold._complete.tuning.uncertainty import QUIET, QUIET_IF_SPIKY
from trmanifold._complete.uncertainty.evidence import Evidence
from trmanifold._complete.validate.gaps import some_of
from trmanifold._complete.validate.judge import Judge

_STEP = math.log(2) / 2  # between the logarithms of the lags


@dataclass(frozen=True, eq=False)
class History(Stored):
    """Semivariograms along some modes, for each variable."""

    modes: tuple[int, ...]
    variable_mode: int | None
    curves: HostArray  # mode × lag × variable: the logarithms of their roots
    tested: float  # the logarithm of the distance from the samples that held-out blocks reached

    @classmethod
    def of(cls, evidence: Evidence, judge: Judge, units: Scaling) -> tuple["History", HostArray]:
        """Return it, and for each held-out sample the RMS error that none has ruled out.

        That is 0 unless a variable was quiet where it was held out. It is in the data's units.
        """
        tensor = with_gaps(evidence.data.samples)
        tensor[tuple(judge.positions.T)] = judge.samples.values
        modes = evidence.data.ordered or (int(np.argmax(tensor.shape)),)
        probes = _Origins(tensor, some_of(~np.isnan(tensor)), units)
        squares = np.array([probes.semivariograms(mode) for mode in modes])
        # A mode without any pair of samples is no better than the others.
        squares = np.where(np.isnan(squares), np.nan_to_num(squares).max(axis=0), squares)
        squares = squares.clip(1e-8 * squares.max() or 1)
        depths = np.zeros(judge.groups.max() + 1)
        np.maximum.at(depths, judge.groups, np.min([evidence.distances[k] for k in modes], axis=0))
        tested = float(np.sort(depths)[-min(FEWEST_BLOCKS, len(depths) // 2 + 1)])
        history = cls(modes, units.mode, np.log(squares) / 2, tested)

        held = _Origins(tensor, judge.positions, units)
        untested = _untested(probes.steps(modes), held.steps(modes)) / squares[:, 0].mean(axis=0)
        return history, np.sqrt(untested)[held.ids] * np.exp(history.sizes(evidence), dtype=float)

    def sizes(self, evidence: Evidence) -> HostArray:
        """Return the logarithm of the RMS error, along the mode that gives the least."""
        curves, shape, found = self.curves.astype(np.float32), evidence.data.shape, []
        if curves.shape[2] != shape[self.variable_mode or 0]:  # one variable, or other ones
            curves = curves.mean(axis=2, keepdims=True)
        _, lags, count = curves.shape
        ids = at(along(np.arange(count), self.variable_mode or 0, len(shape)), evidence.positions)
        for curve, mode in zip(curves, self.modes, strict=True):
            rungs = (evidence.distances[mode] / _STEP + 0.5).astype(np.uint8).clip(max=lags - 1)
            found.append(curve.T.take(ids * lags + rungs))
        return np.asarray(functools.reduce(np.minimum, found))

    def beyond(self, evidence: Evidence) -> HostArray:
        """Return the logarithm of how much further each entry lies out than was tested, or 0."""
        least = functools.reduce(np.minimum, (evidence.distances[mode] for mode in self.modes))
        return np.asarray((least - self.tested).clip(0))


class _Origins:
    """Samples of a tensor with gaps, from which its changes are measured."""

    def __init__(self, tensor: HostArray, positions: HostArray, units: Scaling) -> None:
        self._tensor, self._positions, self._units = tensor, positions, units
        self._flat = np.ravel_multi_index(tuple(positions.T), tensor.shape)
        self._values, self.ids = tensor.take(self._flat), variables(positions, units.mode)

    def semivariograms(self, mode: int) -> HostArray:
        """Return half the mean square of the changes, by lag and variable. It never falls."""
        shape = self._tensor.shape
        curve = np.zeros((round(math.log(max(shape)) / _STEP) + 4, len(self._units.spreads)))
        measured = []
        for rung in range(len(curve)):
            last, earlier = curve[rung - 1], curve[max(rung - 7, 0)]
            if 2 * (lag := round(math.exp(rung * _STEP))) <= shape[mode] or not rung:
                pairs, _, sums = self._sums(self._ahead(mode, lag) - self._values)
                measured += [rung] * bool(pairs.any())
                found = (sums + sums.sum() / max(pairs.sum(), 1)) / (pairs + 1) / 2
            else:  # too long to measure: it grows as in the last three octaves, or as a walk
                found = last * (last / np.maximum(earlier, last / 8 + 1e-300)) ** (1 / 6)
            curve[rung] = np.maximum(found, last)
        if not measured:
            return np.full_like(curve, np.nan)
        # On a lattice the shortest lags have no pairs. There it is taken to grow as a walk's does.
        first = measured[0]
        curve[:first] = np.exp(_STEP * np.arange(-first, 0))[:, None] * curve[first]
        return curve

    def steps(self, modes: tuple[int, ...]) -> HostArray:
        """Return the `_sums` of the single steps along some modes, in the data's units."""
        restored = functools.partial(self._units.inverse_values, positions=self._positions)
        changes = (restored(self._ahead(mode, 1)) - restored(self._values) for mode in modes)
        return np.asarray(sum(map(self._sums, changes)))

    def _ahead(self, mode: int, lag: int) -> HostArray:
        shape = self._tensor.shape
        found = self._tensor.take(self._flat + lag * math.prod(shape[mode + 1 :]), mode="clip")
        return np.where(self._positions[:, mode] < shape[mode] - lag, found, np.nan)

    def _sums(self, changes: HostArray) -> HostArray:
        """Return each variable's count of changes, and the sums of their sizes and squares."""
        sizes, count = np.fmax(np.abs(changes), 0), len(self._units.spreads)
        with np.errstate(over="ignore"):
            terms = ~np.isnan(changes), sizes, sizes**2
        return np.stack([np.bincount(self.ids, each, count) for each in terms])


def _untested(everywhere: HostArray, held_out: HostArray) -> HostArray:
    """Return the part of each variable's semivariance that quiet held-out steps did not show."""
    (count, sizes, squares), (held_count, held_sizes, _) = everywhere, held_out
    with np.errstate(all="ignore"):
        spikiness = (1 - 2 * sizes**2 / count / squares).clip(0)
        # Two usual steps more keep chance out.
        activity = (held_sizes * count / sizes + 2) / (held_count + 2)
        quietness = (1 - activity / (QUIET + QUIET_IF_SPIKY * spikiness)).clip(0)
        return np.asarray(np.nan_to_num(quietness * squares / count / 2, posinf=0))
