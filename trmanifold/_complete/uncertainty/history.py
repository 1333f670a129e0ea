"""How much each variable changes over a distance: the error of a fill that knows nothing else."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.statistics import along, at
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning.uncertainty import QUIET, QUIET_IF_SPIKY
from trmanifold._complete.uncertainty.evidence import Evidence
from trmanifold._complete.validate.gaps import some_of
from trmanifold._complete.validate.judge import Judge
from trmanifold._data.samples import LocalSamples

_STEP = math.log(2) / 2  # between the logarithms of the lags


@dataclass(frozen=True, eq=False)
class History(Stored):
    """Semivariograms along some modes, for each slice of the mode `variables`."""

    modes: tuple[int, ...]
    variables: int | None
    curves: HostArray  # mode × lag × variable: the logarithms of their roots
    tested: (
        float  # the logarithm of the distance from the samples that three held-out blocks reached
    )

    @classmethod
    def of(
        cls, evidence: Evidence, judge: Judge, variables: int | None
    ) -> tuple["History", HostArray]:
        """Return it, and for each held-out sample the share of it that no sample has tested."""
        train, shape = evidence.data.samples, evidence.data.shape
        assert isinstance(train, LocalSamples)
        tensor = np.full(shape, np.nan, judge.samples.values.dtype)
        for samples in train, judge.samples:
            tensor[tuple(samples.positions.T)] = arrays.to_host(samples.values)
        modes = evidence.data.ordered or (int(np.argmax(shape)),)
        probes, count = some_of(~np.isnan(tensor)), 1 if variables is None else shape[variables]

        def changes(here: HostArray, mode: int, lag: int, power: int) -> HostArray:
            """Return each variable's sum of the sizes of changes, and their number."""
            here = here[here[:, mode] + lag < shape[mode]]
            there = here + lag * (np.arange(len(shape)) == mode)
            sizes = np.abs(at(tensor, there) - at(tensor, here))
            known = ~np.isnan(sizes)
            slices = _slices(here[known], variables)
            return np.stack([np.bincount(slices, x, count) for x in (sizes[known] ** power, None)])

        squares = np.zeros((len(modes), round(math.log(max(shape)) / _STEP) + 4, count))
        for curve, mode in zip(squares, modes, strict=True):
            for j in range(len(curve)):
                if 2 * (lag := round(math.exp(j * _STEP))) <= shape[mode] or not j:
                    sums, pairs = changes(probes, mode, lag, 2)
                    curve[j] = (sums + sums.sum() / max(pairs.sum(), 1)) / (pairs + 1) / 2
                else:  # too long to measure: it grows as in the last three octaves, or as a walk
                    last, earlier = curve[j - 1], curve[max(j - 7, 0)]
                    curve[j] = last * (last / np.maximum(earlier, last / 8 + 1e-300)) ** (1 / 6)
                curve[j] = np.maximum(curve[j], curve[j - 1])
        squares = squares.clip(1e-8 * squares.max() or 1)
        (sums, pairs), (held, few) = (
            sum(changes(here, mode, 1, 1) for mode in modes) for here in (probes, judge.positions)
        )
        with np.errstate(all="ignore"):  # two more samples of the usual size keep chance out
            spiky = (1 - (sums / pairs) ** 2 / squares[:, 0].mean(axis=0)).clip(0)
            moved = (held * pairs / sums + 2) / (few + 2)
            untested = np.nan_to_num(1 - moved / (QUIET + QUIET_IF_SPIKY * spiky)).clip(0)
        depths = np.zeros(judge.groups.max() + 1)
        reached = np.min([at(evidence.distances[mode], judge.positions) for mode in modes], axis=0)
        np.maximum.at(depths, judge.groups, reached)
        tested = np.sort(depths)[-3:][0]
        history = cls(modes, variables, np.log(squares) / 2, float(tested))
        return history, np.sqrt(untested)[_slices(judge.positions, variables)]

    def sizes(self, distances: list[HostArray], positions: HostArray | None) -> HostArray:
        """Return the logarithm of the RMS error, along the mode that gives the least."""
        curves, shape, found = self.curves.astype(np.float32), distances[0].shape, []
        if curves.shape[2] != shape[self.variables or 0]:  # one variable, or other ones
            curves = curves.mean(axis=2, keepdims=True)
        slices = along(np.arange(curves.shape[2]), self.variables or 0, len(shape))
        for curve, mode in zip(curves, self.modes, strict=True):
            lags = (at(distances[mode], positions) / _STEP + 0.5).astype(np.uint8)
            found.append(curve[lags.clip(max=len(curve) - 1), at(slices, positions)])
        return functools.reduce(np.minimum, found)

    def beyond(self, distances: list[HostArray]) -> HostArray:
        """Return the logarithm of how much further each entry lies out than was tested, or 0."""
        least = functools.reduce(np.minimum, (distances[mode] for mode in self.modes))
        return np.asarray((least - self.tested).clip(0))


def _slices(positions: HostArray, variables: int | None) -> HostArray:
    return positions[:, variables or 0] * (variables is not None)
