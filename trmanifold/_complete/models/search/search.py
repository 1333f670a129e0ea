"""The policy: follow λ down from where the ring collapses, adapting rank and smoothness on the way.

The rank grows along the path and not after it, since a larger rank wants a larger λ: at the small
λ that suits a small ring, every growth would overfit and be refused.
"""

import collections
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._complete.models.search.candidate import Candidate
from trmanifold._complete.models.search.fitter import Fitter, step_work
from trmanifold._complete.models.search.moves import Move, Moves
from trmanifold._complete.request import Request
from trmanifold._complete.tuning import search as tuning
from trmanifold._problem.start import random_start
from trmanifold._ring import resize
from trmanifold._ring.ring import TensorRing, unfoldings


class Rival(NamedTuple):
    """The local field's validation error, infinite without one, and whether the gaps are wide."""

    error: Callable[[], float]  # may have to wait for it
    wide_gaps: bool


class Search:
    """One search. It leaves its result in ``fitter.best``, whenever it is stopped."""

    def __init__(
        self, fitter: Fitter, request: Request, generator: np.random.Generator, rival: Rival
    ) -> None:
        self._rival = rival
        self._fitter, self._request, self._generator = fitter, request, generator
        self._moves, self._work_limit = Moves(fitter, request, generator), math.inf
        self._refusals: collections.Counter[Hashable] = collections.Counter()
        self._gains: dict[Hashable, float] = collections.defaultdict(float)
        self._rests: collections.Counter[Hashable] = collections.Counter()

    def run(self, initial: TensorRing | None) -> None:
        """Search from a given ring, or from a random one."""
        current = self._resume(initial) if initial else self._open()
        train = self._fitter.train
        steps = tuning.WORK_STEPS * step_work(train, current.rank, current.penalty)
        self._work_limit = min(tuning.WORK_PER_SAMPLE * len(train), tuning.WORK) + steps
        if self._request.regularization is None:
            self._follow_path(current)
        else:
            self._settle(current)
        self._polish()
        if self._request.rank and not initial:
            self._race()

    def _race(self) -> None:
        """Look for a better minimum: a ring that may not grow has no other way out of one."""
        fitter, best = self._fitter, self._fitter.best
        if best and best.error > math.sqrt(best.exact) and max(best.rank) > 1:
            least = self._moves.first_penalty(0.0)
            start = fitter.raced(best.rank, least, self._generator)
            for penalty in dict.fromkeys([best.penalty, least]):
                fitter.fit(best.rank, penalty, start, 1000)

    def _open(self) -> Candidate:
        """Start afresh at ever lower λ until the ring survives.

        There the penalty smooths out most local minima. Where the survivor predicts nothing, it has
        fitted noise, and another start may do better.
        """
        fitter, moves, order = self._fitter, self._moves, len(self._fitter.train.shape)
        fitting = (r for r in range(tuning.FIRST_RANK, 1, -1) if moves.affords((r,) * order))
        rank = self._request.rank or (next(fitting, 1),) * order

        def afresh(level: float) -> Candidate:
            start = random_start(fitter.wanted, rank, self._generator)
            return fitter.fit(rank, moves.first_penalty(level), start)

        # A dense ring collapses above the first level, but one that fits a few samples survives.
        level = tuning.FIRST_LEVEL
        while not (candidate := afresh(level)).collapsed and candidate.error > tuning.NO_SIGNAL:
            level *= tuning.PATH_FACTOR
        survivors, attempts = (
            [],
            min(max(tuning.OPENING_SAMPLES // len(fitter.train), 1), tuning.OPENINGS),
        )
        while True:
            if candidate.collapsed and (level - tuning.LOWEST_LEVEL) * moves.unit > moves.floor:
                level /= tuning.OPENING_FACTOR
            else:
                if candidate.error > tuning.NO_SIGNAL:  # escaping from a fit to noise is slow
                    candidate = fitter.fit(rank, candidate.penalty, candidate.point, 200, 1e-5)
                survivors.append(candidate)
                if candidate.error <= tuning.NO_SIGNAL or len(survivors) == attempts:
                    return min(survivors, key=lambda survivor: survivor.error)
            candidate = afresh(level)

    def _resume(self, ring: TensorRing) -> Candidate:
        """Continue from above the λ at which `ring` would be stationary.

        The ring may have seen the held-out samples. Noise of several times its own error makes it
        forget them, or they would flatter it.
        """
        point, train = unfoldings(ring), self._fitter.train
        squares, gradient = train.sums(ring.rank).squares_and_gradient(
            point, train.summary.inverse_rate
        )
        implied = abs(arrays.dot(gradient, point)) / (arrays.dot(point, point) or 1)
        level = min(
            max(tuning.PATH_FACTOR**2 * implied / self._moves.unit, tuning.LOWEST_LEVEL), 1e-2
        )
        noise = min(tuning.FORGETTING * train.summary.relative(squares), 1)
        start = resize.nudged(point, noise, self._generator)
        return self._fitter.fit(ring.rank, self._moves.first_penalty(level), start)

    def _follow_path(self, current: Candidate) -> None:
        record, misses, factor, margin = current.score, 0, tuning.PATH_FACTOR, self._fitter.margin
        while misses < tuning.PATIENCE and current.penalty.regularization:
            previous, current = current, self._moves.lowered(current, factor)
            # While the error falls in step with λ it is all bias, and nothing else can be judged.
            biased = current.error < previous.error * factor**-0.6
            # Below a dominant component, such as an offset, nothing may happen for a long way.
            idle = current.training_error > (1 - margin) * previous.training_error
            if not biased:
                current = self._sweep(current, self._moves.on_the_path(current))
            misses = 0 if current.score < record - margin else misses + (1 if idle else 3)
            if misses and not (idle or self._fitter.is_precise or self._has_work_left()):
                return  # no move is left that could make a lower λ pay
            record = min(record, current.score)
            factor = tuning.PATH_FACTOR ** (2 if biased or (idle and misses) else 1)

    def _settle(self, current: Candidate) -> None:
        """Go down to the caller's λ, and adapt there."""
        moves = self._moves
        while current.penalty.regularization > moves.floor:
            current = moves.lowered(current, tuning.PATH_FACTOR)
        if self._request.smooth and not current.smooth:  # it went to zero with λ
            current = (
                moves.smoothed(self._request.smooth, tuning.SMOOTHING_FACTOR, current) or current
            )
        previous, self._fitter.best = None, current  # the fits before only led the way
        while current is not previous:
            previous, current = current, self._sweep(current, moves.on_the_path(current))

    def _polish(self) -> None:
        """Try every kind of move from the best fit."""
        self._refusals.clear()
        self._rests.clear()
        assert self._fitter.best
        current = self._fitter.best
        for _ in range(tuning.POLISHING_SWEEPS):
            previous, current = current, self._sweep(current, self._moves.all(current))
            if current is previous:
                break

    def _has_work_left(self) -> bool:
        """Work on only briefly behind the field, and long where that is likely to pay."""
        fitter, spent = self._fitter, self._fitter.work / self._work_limit
        if fitter.is_precise:
            return spent < min(max(len(fitter.train) / tuning.PLENTY, 1), tuning.EFFORT_PRECISE)
        behind = max(spent / tuning.EFFORT_BEHIND, fitter.work / tuning.WORK_BEHIND)
        is_early = behind < (tuning.FIRST_LOOK if fitter.unexplained > tuning.ROUGH else 1)
        if is_early or not fitter.best or (error := self._rival.error()) == math.inf:
            return spent < 1
        # Whether it is ahead now hangs on chance, so go by where its recent pace would take it.
        pace = fitter.best.error / np.interp(fitter.work / 2, *np.transpose(fitter.records))
        if behind < 1:
            return bool(fitter.best.error * pace < tuning.HOPELESS * error)
        gains = pace < tuning.GOOD_PACE or fitter.best.error < tuning.GOOD_PACE * error
        is_ahead = gains and fitter.best.error * pace < 1.05 * error
        return bool(spent < tuning.EFFORT_AHEAD and self._rival.wide_gaps and is_ahead)

    def _sweep(self, current: Candidate, moves: dict[Hashable, Move]) -> Candidate:
        """Repeat each move while it helps, the lately best first. One that fails sits out."""
        for name in sorted(moves, key=lambda name: -self._gains[name]):
            if self._rests[name]:
                self._rests[name] -= 1
                continue
            start, rival = current, None
            while self._has_work_left() and (rival := moves[name](current)):
                gain = current.score - rival.score
                if gain <= self._fitter.margin:
                    break
                current = rival
                if rival.penalty.order != start.penalty.order:
                    break  # there are only two orders
                if rival.rank != start.rank and gain < tuning.GOOD_GROWTH:
                    break  # bonds take turns
            if rival:
                self._gains[name] = start.score - current.score
                self._refusals[name] = self._refusals[name] + 1 if current is start else 0
            # A growth that fails at one λ may well pay at the next.
            grows = rival and rival.rank != start.rank
            self._rests[name] = min(self._refusals[name] // 2, 2) if grows else self._refusals[name]
        return current
