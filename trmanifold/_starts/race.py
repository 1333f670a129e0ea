"""The race: descend from one start after another, each for as long as it gains.

Heats run in turn and not side by side, so a first start that succeeds costs only its own steps, and
one that begins slowly is never compared with the others before it has stalled.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, Point
from trmanifold._base.progress import kept_on_interrupt
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._kernels.cores import fold
from trmanifold._kernels.threads import serial_blas
from trmanifold._problem.problem import RingProblem, own_cost
from trmanifold._ring import algebra, resize
from trmanifold._solvers.lbfgs import LBFGS
from trmanifold._solvers.loop import Progress
from trmanifold._starts import draws
from trmanifold._starts.whitening import whitened

STEPS = 1200  # of all heats together: with the draws, about five runs of 300
_DRAW_STEPS = 30  # what a draw is charged
_WINDOW, _GAIN = 10, 0.1  # a heat ends when so many steps gain less than this share
_EXACT = 1e-5  # a training error that leaves nothing to race for
# The path of λ, in units of about the λ above which the zero ring is the only minimum.
_LEVELS, _LEVEL_STEPS, _LEVEL_CHANGE = (0.12, 0.024, 5e-3, 1e-3), 30, 3e-4
_COLLAPSED = 0.98  # a training error
_PROMISING = 0.3  # a ring with a larger training error has not even the strong directions
_STRUCTURE = 0.25  # a larger rank leaves less of the cost than this, unless the residual is noise
# In a regression, fits as close as this differ mostly by spikes between the samples, which identity
# starts seldom have. So those go first, and only half the error takes the lead from them.
_CLOSE = 1e-3
_ROOMY_STEPS, _STAND_IN_STEPS, _STAND_IN_HEATS = 100, 30, 2


class Heat(NamedTuple):
    """Where a descent ended."""

    cost: float
    error: float
    point: list[Array]


def race(
    problem: RingProblem,
    generator: np.random.Generator,
    stop: Callable[[], bool] = lambda: False,
) -> list[Array]:
    """Return the point of least cost that the heats reach. `stop` is asked after each step."""
    contest = Race(problem, generator, stop)
    with kept_on_interrupt("best point", lambda: contest.leader.point or None):
        return contest.run().point


class Race:
    """One race, and the steps that it has left."""

    entrants: Sequence[str] = (
        *("spectral", "identity", "penalised spectral", "whitened"),
        *("penalised identity", "whitened", "penalised spectral", "whitened", "random"),
    )

    def __init__(
        self,
        problem: RingProblem,
        generator: np.random.Generator,
        stop: Callable[[], bool],
        steps: int = STEPS,
    ) -> None:
        self._generator, self._stop, self._steps = generator, stop, steps
        self._problem, self._cost = problem, problem._function
        if own_cost(problem):  # the default metric is the best at finding, and the cheapest
            self._problem = self._variant(problem.manifold.rank)
        self._exact = max(_EXACT, 100 * arrays.epsilon(self._cost.summary.like))
        self._regression = draws.is_regression(self._cost)
        self.leader = Heat(math.inf, math.inf, [])
        self._arrivals = 0  # at the leader's ring
        self._structured: bool | None = None  # whether the leader's residual is more than noise

    @serial_blas
    def run(self) -> Heat:
        """Run heats until the race is decided, or the steps run out."""
        opening = ["random"] if self._cost.summary.count > draws.FEW_SAMPLES else []  # the cheapest
        if self._regression:
            opening = ["identity", "identity", "whitened"]
        for entrant in itertools.chain(opening, itertools.cycle(self.entrants)):
            if start := self._start(entrant):
                self._enter(self._heat(self._problem, start, max(self._steps, _LEVEL_STEPS)))
            if self._decided() or self._steps <= 0 or self._stop():
                break
        return self.leader

    def _decided(self) -> bool:
        """Tell whether the leader is exact, or several heats agree on it."""
        # A local minimum can be reached twice too, but seldom one that leaves only noise.
        needed = 2 if self._structured is False else math.inf if self._can_whiten() else 3
        return self._arrivals >= needed or self.leader.error <= self._exact

    def _can_whiten(self) -> bool:
        return self.leader.error <= _PROMISING and not draws.is_uniform(self._cost)

    def _start(self, entrant: str) -> Point | None:
        if entrant == "whitened":
            return self._whitened()
        self._steps -= _DRAW_STEPS
        start = draws.BY_NAME[entrant.removeprefix("penalised ")](self._cost, self._generator)
        return self._penalised(start) if entrant.startswith("penalised") else start

    def _penalised(self, point: Point) -> Point:
        """Follow λ down. It keeps a ring from fitting few samples by large, cancelling terms."""
        rank, zero = self._cost.manifold.rank, abs(_at_zero(self._problem, point))
        unit = 2 * zero / (self._cost.summary.full_norm ** (2 / len(rank)) * fmean(rank))
        solver = LBFGS(max_iterations=_LEVEL_STEPS, min_relative_change=_LEVEL_CHANGE)
        for level in _LEVELS:
            heat = self._descent(solver, self._variant(rank, level * unit), point, 0.0)
            point = heat.point if heat.error < _COLLAPSED else point
        return point

    def _whitened(self) -> Point | None:
        leader, generator, rank = self.leader, self._generator, self._cost.manifold.rank
        if self._structured is False or not self._can_whiten():
            return None
        larger = tuple(r + 1 for r in rank)
        start = resize.grown(leader.point, rank, larger, leader.error, generator)
        roomy = self._heat(self._variant(larger), start, _ROOMY_STEPS)
        self._structured = roomy.error**2 < _STRUCTURE * leader.error**2
        if not self._structured:
            return None
        small, maps = whitened(roomy.point, larger, rank, self._cost.summary.count, generator)
        starts = (draws.spectral(small._function, generator) for _ in range(_STAND_IN_HEATS))
        heats = (self._heat(small, each, _STAND_IN_STEPS) for each in starts)
        pairs = zip(maps, min(heats, key=lambda heat: heat.cost).point, strict=True)
        return [arrays.floats_like(back @ matrix, start[0]) for back, matrix in pairs]

    def _enter(self, heat: Heat) -> None:
        leader = self.leader
        tie = self._regression and leader.error < min(_CLOSE, 2 * heat.error)
        same = (tie and heat.error < 2 * leader.error) or self._agree(heat, leader)
        self._arrivals += same
        if heat.cost < leader.cost and not tie:
            self.leader = heat
            if not same:
                self._arrivals, self._structured = 1, None

    def _agree(self, heat: Heat, leader: Heat) -> bool:
        """Tell whether two rings differ by far less than the leader does from the data."""
        if not leader.point:
            return False
        rank = self._cost.manifold.rank
        one, other = (list(map(fold, draws.on_host(each.point), rank)) for each in (heat, leader))
        size = algebra.norm(other) ** 2
        gap = algebra.norm(one) ** 2 + size - 2 * algebra.inner(one, other).real
        return bool(gap <= size * (min(leader.error, _PROMISING) / 4) ** 2)

    def _variant(self, rank: Sequence[int], regularization: float = 0.0) -> RingProblem:
        """Return the problem at another rank, under the default metric and at least this λ."""
        given = self._cost.manifold
        kind = UniformRingManifold if draws.is_uniform(self._cost) else ProductUnfoldingManifold
        manifold = kind(given.shape, rank, complex_valued=given.complex_valued)
        penalty = self._cost.penalty
        penalty = replace(penalty, regularization=max(regularization, penalty.regularization))
        return RingProblem(manifold, self._cost.samples, penalty, self._cost.loss)

    def _heat(self, problem: RingProblem, start: Point, steps: int) -> Heat:
        solver = LBFGS(max_iterations=steps, tolerance=self._exact)
        return self._descent(solver, problem, start, _GAIN)

    def _descent(self, solver: LBFGS, problem: RingProblem, start: Point, gain: float) -> Heat:
        """Descend until the cost stalls, beside both what has been gained and what is left."""
        zero, costs = _at_zero(problem, start), []

        def stalled(now: Progress) -> bool:
            costs.append(now.cost)
            self._steps -= 1
            gained = costs[-1 - _WINDOW] - now.cost if len(costs) > 2 * _WINDOW else math.inf
            return gained < gain * min(abs(zero - now.cost), abs(now.cost)) or self._stop()

        result = solver.run(problem, initial_point=start, callback=stalled)
        error = problem._function.evaluate(result.point, differential=False).training_error
        return Heat(result.cost, error, result.point)


def _at_zero(problem: RingProblem, like: Point) -> float:
    return float(problem.cost([0 * matrix for matrix in like]))
