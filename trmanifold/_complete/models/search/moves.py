"""The changes that the search tries: each refits a candidate under another rank or penalty."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import numpy as np

from trmanifold._base import checks
from trmanifold._complete.models.search.candidate import Candidate, parameters
from trmanifold._complete.models.search.fitter import Fitter
from trmanifold._complete.models.search.slices import neighbour_correlation
from trmanifold._complete.request import Request
from trmanifold._complete.tuning import search as tuning
from trmanifold._problem.penalty import Penalty
from trmanifold._ring import resize

Move = Callable[[Candidate], Candidate | None]  # None where it does not apply


class Moves:
    """The moves that a request leaves open."""

    def __init__(self, fitter: Fitter, request: Request, generator: np.random.Generator) -> None:
        self._fitter, self._request, self._generator = fitter, request, generator
        self._shape = fitter.train.shape
        self._free_bonds = range(0 if request.rank else len(self._shape))
        self.unit = fitter.curvature * fitter.wanted.full_norm ** (2 - 2 / len(self._shape))  # of λ
        self.floor = request.regularization or 0.0

    def first_penalty(self, level: float) -> Penalty:
        """Return λ at that level, with some smoothness on the modes that the caller named."""
        weight, named = max(level * self.unit, self.floor), self._request.smooth or ()
        modes = range(len(self._shape))
        return Penalty(weight, tuple(tuning.FIRST_SMOOTHING * weight * (k in named) for k in modes))

    def affords(self, rank: tuple[int, ...]) -> bool:
        """Tell whether a rank is within reach of the samples, the time and the memory."""
        widest = max(rank[k - 1] * rank[k] for k in range(len(rank)))
        most = tuning.PARAMETERS_PER_SAMPLE * len(self._fitter.train)
        try:
            checks.room_to_fit(self._shape, rank)
        except checks.TooLargeError:
            return False
        return widest <= tuning.WIDEST_SLICE and parameters(self._shape, rank) <= most

    def on_the_path(self, current: Candidate) -> dict[Hashable, Move]:
        """Return the moves that a lower λ may have made worthwhile, by name."""
        moves = self._smoothings([self._ordered_modes(current)], tuning.SMOOTHING_FACTOR)
        moves["differences"] = self._other_differences
        moves["rougher"] = functools.partial(
            self.smoothed, current.smooth, 1 / tuning.SMOOTHING_FACTOR
        )
        return moves | {("grow", k): functools.partial(self._grown, k) for k in self._free_bonds}

    def all(self, current: Candidate) -> dict[Hashable, Move]:
        """Return those moves too, after the ones that undo them or smooth a single mode."""
        moves = self._smoothings([(k,) for k in current.smooth], 1 / tuning.SMOOTHING_FACTOR)
        moves |= self._smoothings(
            [(k,) for k in self._ordered_modes(current)], tuning.SMOOTHING_FACTOR
        )
        for factor in (0.5, 2.0) if self._request.regularization is None else ():
            moves["lower", factor] = functools.partial(self.lowered, factor=factor)
        moves |= {("shrink", k): functools.partial(self._shrunk, k) for k in self._free_bonds}
        return moves | self.on_the_path(current)

    def lowered(self, current: Candidate, factor: float) -> Candidate:
        """Divide the penalty by `factor`, but not below the caller's λ."""
        old = current.penalty
        if not old.regularization:
            return current
        new = old.regularization / factor
        new = max(new * (new > tuning.LOWEST_LEVEL * self.unit), self.floor)
        penalty = dataclasses.replace(old.scaled(new / old.regularization), regularization=new)
        # A direction that the penalty has driven to zero would never return without a nudge.
        start = resize.nudged(current.point, 0.3 * current.training_error, self._generator)
        return self._fitter.fit(current.rank, penalty, start, 100 if new else 1000)

    def smoothed(
        self, modes: tuple[int, ...], factor: float, current: Candidate
    ) -> Candidate | None:
        """Multiply some modes' smoothness by `factor`, turning it on or off at the low end."""
        penalty = current.penalty
        # The noise sets the scale of a weight that matters, also where λ was fixed far below it.
        base = max(penalty.regularization, 0.01 * min(current.error, 1) ** 2 * self.unit)
        weights = list(penalty.smoothness)
        for mode in modes:
            weights[mode] = factor * weights[mode] or tuning.FIRST_SMOOTHING * base * (factor > 1)
            if weights[mode] < base and factor < 1:
                weights[mode] = base if self._request.smooth else 0.0
        return self._refit(current, dataclasses.replace(penalty, smoothness=tuple(weights)))

    def _ordered_modes(self, current: Candidate) -> tuple[int, ...]:
        if self._request.smooth is not None:
            return self._request.smooth
        correlations = enumerate(map(neighbour_correlation, current.point))
        return tuple(mode for mode, correlation in correlations if correlation > tuning.ORDERED)

    def _smoothings(self, groups: list[tuple[int, ...]], factor: float) -> dict[Hashable, Move]:
        return {(g, factor): functools.partial(self.smoothed, g, factor) for g in groups if g}

    def _other_differences(self, current: Candidate) -> Candidate | None:
        penalty = current.penalty
        # Second differences of a smooth signal are the smaller, so they need more weight.
        factor = tuning.SMOOTHING_FACTOR ** (2 if penalty.order == 1 else -2)
        weights = tuple(factor * weight for weight in penalty.smoothness)
        other = Penalty(penalty.regularization, weights, 3 - penalty.order)
        return self._refit(current, other) if any(weights) else None

    def _refit(self, current: Candidate, penalty: Penalty) -> Candidate | None:
        if penalty == current.penalty or current.error < current.exact:
            return None
        return self._fitter.fit(current.rank, penalty, current.point)

    def _grown(self, bond: int, current: Candidate) -> Candidate | None:
        old, error = current.rank, current.training_error
        rank = _with(old, bond, max(round(tuning.GROWTH_FACTOR * old[bond]), old[bond] + 1))
        if current.error < current.exact or not self.affords(rank):
            return None
        start = resize.grown(current.point, old, rank, error, self._generator)
        loosened = self._fitter.loosened(rank, current.penalty, start)
        return self._fitter.fit(rank, current.penalty, loosened)

    def _shrunk(self, bond: int, current: Candidate) -> Candidate | None:
        size = min(round(current.rank[bond] / tuning.GROWTH_FACTOR), current.rank[bond] - 1)
        if not size:
            return None
        start = resize.truncated(current.point, current.rank, bond, size)
        return self._fitter.fit(_with(current.rank, bond, size), current.penalty, start)


def _with(rank: tuple[int, ...], bond: int, size: int) -> tuple[int, ...]:
    return (*rank[:bond], size, *rank[bond + 1 :])
