"""The race: descend from one start after another, each for as long as it gains.

Heats run in turn and not side by side, so a first start that succeeds costs only its own steps, and
one that begins slowly is never compared with the others before it has stalled.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, Point
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._kernels.cores import fold
from trmanifold._kernels.threads import serial_blas
from trmanifold._problem.problem import CompletionProblem, own_cost
from trmanifold._ring import algebra, resize
from trmanifold._solvers.lbfgs import LBFGS
from trmanifold._solvers.loop import Progress
from trmanifold._starts import draws
from trmanifold._starts.whitening import whitened

_STEPS = 1200  # of all heats together: with the draws, about five runs of 300
_DRAW_STEPS = 20  # what a draw is charged
_WINDOW, _GAIN = 10, 0.1  # a heat ends when so many steps gain less than this share
_EXACT = 1e-5  # a training error that leaves nothing to race for
_PROMISING = 0.3  # a ring with a larger training error has not even the strong directions
_STRUCTURE = 0.25  # a larger rank leaves less of the cost than this, unless the residual is noise
_ROOMY_STEPS, _STAND_IN_STEPS, _STAND_IN_HEATS = 100, 30, 2


class Heat(NamedTuple):
    """Where a descent ended."""

    cost: float
    error: float
    point: list[Array]


@serial_blas
def race(
    problem: CompletionProblem,
    generator: np.random.Generator,
    stop: Callable[[], bool] = lambda: False,
) -> list[Array]:
    """Return the point of least cost that the heats reach. `stop` is asked after each step."""
    return Race(problem, generator, stop).run().point


class Race:
    """One race, and the steps that it has left."""

    entrants: Sequence[draws.Draw] = draws.spectral, draws.identity, draws.spectral, draws.random
    whitens = True

    def __init__(
        self, problem: CompletionProblem, generator: np.random.Generator, stop: Callable[[], bool]
    ) -> None:
        self._generator, self._stop, self._steps = generator, stop, _STEPS
        self._uniform = isinstance(problem.manifold, UniformRingManifold)
        self._problem = problem
        if own_cost(problem):  # the default metric is the best at finding, and the cheapest
            self._problem = self._at_rank(problem.manifold.rank)
        self._exact = max(_EXACT, 100 * arrays.epsilon(problem._function.summary.like))
        self._leader = Heat(math.inf, math.inf, [])
        self._arrivals = 0  # at the leader's ring
        self._structured: bool | None = None  # whether the leader's residual is more than noise

    def run(self) -> Heat:
        """Run heats until one is exact, several agree, or the steps run out."""
        for start in self._starts():
            self._steps -= _DRAW_STEPS
            self._enter(self._heat(self._problem, start, self._steps))
            # A local minimum can be reached twice too, but seldom one that leaves only noise.
            agreed = not self._structured and self._arrivals >= 2 + (self._structured is None)
            if agreed or self._leader.error <= self._exact or self._steps <= 0 or self._stop():
                break
        return self._leader

    def _starts(self) -> Iterator[Point]:
        for draw in itertools.cycle(self.entrants):
            yield draw(self._problem, self._generator)
            worthwhile = self._leader.error < _PROMISING and self._structured is not False
            if self.whitens and worthwhile and not self._uniform:
                yield from self._whitened()

    def _whitened(self) -> Iterator[Point]:
        leader, generator, rank = self._leader, self._generator, self._problem.manifold.rank
        larger = tuple(r + 1 for r in rank)
        start = resize.grown(leader.point, rank, larger, leader.error, generator)
        roomy = self._heat(self._at_rank(larger), start, _ROOMY_STEPS)
        self._structured = roomy.error**2 < _STRUCTURE * leader.error**2
        if self._structured:
            small, maps = whitened(roomy.point, larger, rank, generator)
            starts = (draws.spectral(small, generator) for _ in range(_STAND_IN_HEATS))
            heats = (self._heat(small, each, _STAND_IN_STEPS) for each in starts)
            pairs = zip(maps, min(heats, key=lambda heat: heat.cost).point, strict=True)
            yield [arrays.floats_like(back @ matrix, start[0]) for back, matrix in pairs]

    def _enter(self, heat: Heat) -> None:
        leader = self._leader
        same = bool(leader.point) and self._distance(heat, leader) < leader.error / 4
        self._arrivals += same
        if heat.cost < leader.cost:
            self._leader = heat
            if not same:
                self._arrivals, self._structured = 1, None

    def _distance(self, *heats: Heat) -> float:
        """Return how far apart two rings are, beside the norm of the data."""
        rank, norm = self._problem.manifold.rank, self._problem._function.summary.full_norm
        one, other = (list(map(fold, draws.on_host(heat.point), rank)) for heat in heats)
        return float(algebra.norm(algebra.added(one, [-other[0], *other[1:]]))) / (norm or 1.0)

    def _at_rank(self, rank: Sequence[int]) -> CompletionProblem:
        kind = UniformRingManifold if self._uniform else ProductUnfoldingManifold
        return _on(self._problem, kind(self._problem.manifold.shape, rank))

    def _heat(self, problem: CompletionProblem, start: Point, steps: int) -> Heat:
        """Descend until the cost stalls, beside both what has been gained and what is left."""
        zero, costs = problem.cost([0 * matrix for matrix in start]), []

        def stalled(now: Progress) -> bool:
            costs.append(now.cost)
            self._steps -= 1
            gained = costs[-1 - _WINDOW] - now.cost if len(costs) > 2 * _WINDOW else math.inf
            return gained < _GAIN * min(abs(zero - now.cost), abs(now.cost)) or self._stop()

        solver = LBFGS(max_iterations=max(steps, _STAND_IN_STEPS), tolerance=self._exact)
        result = solver.run(problem, initial_point=start, callback=stalled)
        error = problem._function.evaluate(result.point).training_error
        return Heat(result.cost, error, result.point)


def _on(problem: CompletionProblem, manifold: ProductUnfoldingManifold) -> CompletionProblem:
    other = CompletionProblem.__new__(CompletionProblem)
    state = {name: vars(problem)[name] for name in ("_observations", "_cost_terms")}
    other.__setstate__({**state, "manifold": manifold})
    return other
