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
    tested: (
        float  # the logarithm of the distance from the samples that several held-out blocks reached
    )

    @classmethod
    def of(cls, evidence: Evidence, judge: Judge, units: Scaling) -> tuple["History", HostArray]:
        """Return it, and for each held-out sample the RMS error that none has ruled out.

        That is 0 unless a variable was quiet where it was held out. It is in the data's units.
        """
        tensor, shape = with_gaps(evidence.data.samples), evidence.data.shape
        tensor[tuple(judge.positions.T)] = judge.samples.values
        modes = evidence.data.ordered or (int(np.argmax(shape)),)
        probes, count = some_of(~np.isnan(tensor)), 1 if units.mode is None else shape[units.mode]

        def changes(here: HostArray, mode: int, lag: int, restore: bool = False) -> HostArray:
            """Return each variable's sums of the sizes of changes, to the powers 0, 1 and 2."""
            here = here[here[:, mode] + lag < shape[mode]]
            ends = at(tensor, here), at(tensor, here + lag * (np.arange(len(shape)) == mode))
            sizes = np.subtract(*(units.inverse_values(x, here) if restore else x for x in ends))
            slices, sizes = variables(here, units.mode)[~np.isnan(sizes)], sizes[~np.isnan(sizes)]
            return np.stack([np.bincount(slices, np.abs(sizes) ** k, count) for k in range(3)])

        squares = np.zeros((len(modes), round(math.log(max(shape)) / _STEP) + 4, count))
        for curve, mode in zip(squares, modes, strict=True):
            for j in range(len(curve)):
                last, earlier = curve[j - 1], curve[max(j - 7, 0)]
                if 2 * (lag := round(math.exp(j * _STEP))) <= shape[mode] or not j:
                    pairs, _, sums = changes(probes, mode, lag)
                    found = (sums + sums.sum() / max(pairs.sum(), 1)) / (pairs + 1) / 2
                else:  # too long to measure: it grows as in the last three octaves, or as a walk
                    found = last * (last / np.maximum(earlier, last / 8 + 1e-300)) ** (1 / 6)
                curve[j] = np.maximum(found, last)
        squares = squares.clip(1e-8 * squares.max() or 1)
        depths = np.zeros(judge.groups.max() + 1)
        reached = np.min([at(evidence.distances[mode], judge.positions) for mode in modes], axis=0)
        np.maximum.at(depths, judge.groups, reached)
        tested = float(np.sort(depths)[-min(FEWEST_BLOCKS, len(depths) // 2 + 1)])
        history = cls(modes, units.mode, np.log(squares) / 2, tested)

        with np.errstate(all="ignore"):
            (pairs, sums, energy), (few, held, _) = (
                np.sum([changes(here, mode, 1, restore=True) for mode in modes], axis=0)
                for here in (probes, judge.positions)
            )
            quiet = QUIET + QUIET_IF_SPIKY * (1 - 2 * sums**2 / pairs / energy).clip(0)
            moved = (held * pairs / sums + 2) / (few + 2)  # two usual steps more keep chance out
            factors = (1 - moved / quiet).clip(0) * energy / pairs / 2 / squares[:, 0].mean(axis=0)
        factors = np.sqrt(np.nan_to_num(factors, posinf=0))[variables(judge.positions, units.mode)]
        return history, factors * np.exp(
            history.sizes(evidence.distances, judge.positions), dtype=float
        )

    def sizes(self, distances: list[HostArray], positions: HostArray | None) -> HostArray:
        """Return the logarithm of the RMS error, along the mode that gives the least."""
        curves, shape, found = self.curves.astype(np.float32), distances[0].shape, []
        if curves.shape[2] != shape[self.variable_mode or 0]:  # one variable, or other ones
            curves = curves.mean(axis=2, keepdims=True)
        slices = along(np.arange(curves.shape[2]), self.variable_mode or 0, len(shape))
        for curve, mode in zip(curves, self.modes, strict=True):
            lags = (at(distances[mode], positions) / _STEP + 0.5).astype(np.uint8)
            found.append(curve[lags.clip(max=len(curve) - 1), at(slices, positions)])
        return np.asarray(functools.reduce(np.minimum, found))

    def beyond(self, distances: list[HostArray]) -> HostArray:
        """Return the logarithm of how much further each entry lies out than was tested, or 0."""
        least = functools.reduce(np.minimum, (distances[mode] for mode in self.modes))
        return np.asarray((least - self.tested).clip(0))
