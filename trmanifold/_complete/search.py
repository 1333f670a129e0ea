"""The policy: follow λ down from where the ring collapses, adapting rank and smoothness on the way.

The rank grows along the path and not after it, since a larger rank wants a larger λ: at the small
λ that suits a small ring, every growth would overfit and be refused.
"""

import collections
import math
from collections.abc import Hashable

import numpy as np

from trmanifold._base import arrays
from trmanifold._complete.moves import LOWEST_LEVEL, SMOOTHING_FACTOR, Move, Moves, Request
from trmanifold._complete.trials import Candidate, Trials, step_work
from trmanifold._ring.ring import TensorRing, unfoldings

_FIRST_RANK = 3
_FIRST_LEVEL = 0.2  # λ / N^(2 - 2/d), for data of norm N
_OPENING_FACTOR, _PATH_FACTOR = 1.25, 3.0
_NO_SIGNAL = 0.9  # validation error
_OPENINGS, _OPENING_SAMPLES = 10, 200_000  # the most fresh starts, and their samples in all
_PATIENCE = 6  # levels in a row without a gain; one that overfits counts as three
_POLISHING_SWEEPS = 2
# Optional moves end after this much work, in the units of `step_work`, plus that of so many steps
# at the first rank. The last few percent of accuracy would cost several times as much.
_WORK, _WORK_STEPS = 5.0, 3000


class Search:
    """One search. It leaves its result in ``trials.best``, whenever it is stopped."""

    def __init__(self, trials: Trials, request: Request, generator: np.random.Generator) -> None:
        self._trials, self._request, self._generator = trials, request, generator
        self._moves, self._work_limit = Moves(trials, request, generator), math.inf
        self._refusals: collections.Counter[Hashable] = collections.Counter()
        self._rests: collections.Counter[Hashable] = collections.Counter()

    def run(self, initial: TensorRing | None) -> None:
        """Search from a given ring, or from a random one."""
        current = self._resume(initial) if initial else self._open()
        self._work_limit = _WORK + _WORK_STEPS * step_work(self._trials.train, current.rank)
        if self._request.regularization is None:
            self._follow_path(current)
        else:
            self._settle(current)
        self._polish()

    def _open(self) -> Candidate:
        """Start afresh at ever lower λ until the ring survives.

        There the penalty smooths out most local minima. Where the survivor predicts nothing, it has
        fitted noise, and another start may do better.
        """
        trials, moves, order = self._trials, self._moves, len(self._trials.train.shape)
        fitting = (r for r in range(_FIRST_RANK, 1, -1) if moves.affords((r,) * order))
        rank = self._request.rank or (next(fitting, 1),) * order

        def afresh(level: float) -> Candidate:
            start = trials.problem(rank).initial_point(self._generator)
            return trials.fit(rank, moves.first_penalty(level), start)

        # A dense ring collapses above the first level, but one that fits a few samples survives.
        level = _FIRST_LEVEL
        while not (candidate := afresh(level)).collapsed and candidate.error > _NO_SIGNAL:
            level *= _PATH_FACTOR
        survivors, attempts = [], min(max(_OPENING_SAMPLES // len(trials.train), 1), _OPENINGS)
        while True:
            if candidate.collapsed and (level - LOWEST_LEVEL) * moves.unit > moves.floor:
                level /= _OPENING_FACTOR
            else:
                if candidate.error > _NO_SIGNAL:  # escaping from a fit to noise is slow
                    candidate = trials.fit(rank, candidate.penalty, candidate.point, 200, 1e-5)
                survivors.append(candidate)
                if candidate.error <= _NO_SIGNAL or len(survivors) == attempts:
                    return min(survivors, key=lambda survivor: survivor.error)
            candidate = afresh(level)

    def _resume(self, ring: TensorRing) -> Candidate:
        """Continue from above the λ at which `ring` would be stationary."""
        point = unfoldings(ring)
        gradient = self._trials.problem(ring.rank).euclidean_gradient(point)
        implied = abs(arrays.dot(gradient, point)) / (arrays.dot(point, point) or 1)
        level = min(max(_PATH_FACTOR**2 * implied / self._moves.unit, LOWEST_LEVEL), 1e-2)
        return self._trials.fit(ring.rank, self._moves.first_penalty(level), point)

    def _follow_path(self, current: Candidate) -> None:
        record, misses, factor, margin = current.score, 0, _PATH_FACTOR, self._trials.margin
        while misses < _PATIENCE and current.penalty.regularization:
            previous, current = current, self._moves.lowered(current, factor)
            # While the error falls in step with λ it is all bias, and nothing else can be judged.
            biased = current.error < previous.error * factor**-0.6
            # Below a dominant component, such as an offset, nothing may happen for a long way.
            idle = current.training_error > (1 - margin) * previous.training_error
            if not biased:
                current = self._sweep(current, self._moves.on_the_path(current))
            misses = 0 if current.score < record - margin else misses + (1 if idle else 3)
            record = min(record, current.score)
            factor = _PATH_FACTOR ** (2 if biased or (idle and misses) else 1)

    def _settle(self, current: Candidate) -> None:
        """Go down to the caller's λ, and adapt there."""
        moves = self._moves
        while current.penalty.regularization > moves.floor:
            current = moves.lowered(current, _PATH_FACTOR)
        if self._request.smooth and not current.smooth:  # it went to zero with λ
            current = moves.smoothed(self._request.smooth, SMOOTHING_FACTOR, current) or current
        previous, self._trials.best = None, current  # the fits before only led the way
        while current is not previous:
            previous, current = current, self._sweep(current, moves.on_the_path(current))

    def _polish(self) -> None:
        """Try every kind of move from the best fit."""
        self._refusals.clear()
        self._rests.clear()
        assert self._trials.best
        current = self._trials.best
        for _ in range(_POLISHING_SWEEPS):
            previous, current = current, self._sweep(current, self._moves.all(current))
            if current is previous:
                break

    def _sweep(self, current: Candidate, moves: dict[Hashable, Move]) -> Candidate:
        """Repeat each move while it helps. One that keeps failing sits out some sweeps."""
        for name, move in moves.items():
            if self._rests[name]:
                self._rests[name] -= 1
                continue
            start, rival = current, None
            while self._trials.work < self._work_limit and (rival := move(current)):
                if not rival.score < current.score - self._trials.margin:
                    break
                current = rival
                if (rival.rank, rival.penalty.order) != (start.rank, start.penalty.order):
                    break  # bonds take turns, and there are only two orders
            self._refusals[name] = self._refusals[name] + 1 if current is start and rival else 0
            self._rests[name] = min(self._refusals[name] // 2, 2)
        return current
