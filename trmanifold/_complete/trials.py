"""Fitting one choice of rank and penalties, and judging it on held-out samples."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._complete import additive
from trmanifold._complete.budget import Budget
from trmanifold._data.samples import LocalSamples, Samples
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._kernels.cores import bonds
from trmanifold._problem.penalty import Penalty
from trmanifold._problem.problem import CompletionProblem
from trmanifold._solvers.lbfgs import LBFGS
from trmanifold._solvers.loop import Progress
from trmanifold._solvers.result import Result

_WINDOW = 5  # steps over which a run must make headway
_PRICE_OF_SIZE = 0.01  # doubling the parameters has to lower the error by 0.7%


@dataclass(frozen=True)
class Candidate:
    """A fit to the training samples."""

    rank: tuple[int, ...]
    penalty: Penalty
    point: Sequence[Array]
    error: float  # relative, on the validation samples
    typical_error: float  # the same from the mean absolute error
    training_error: float

    @property
    def collapsed(self) -> bool:
        """Whether this is no better than the zero ring, which for λ > 0 is a local minimum."""
        return self.training_error > 0.999

    @property
    def smooth(self) -> tuple[int, ...]:
        return tuple(mode for mode, weight in enumerate(self.penalty.smoothness) if weight)

    @property
    def score(self) -> float:
        """Lower is better. Among equals, such as exact fits, the smallest ring wins.

        The squared error alone may hang on one or two samples, and then it steers by chance.
        """
        parameters = sum(math.prod(matrix.shape) for matrix in self.point)
        error = math.sqrt(self.error * self.typical_error)
        return math.log(error + self.exact) + _PRICE_OF_SIZE * math.log(parameters)

    @property
    def exact(self) -> float:
        """The error that counts as none."""
        return float(arrays.epsilon(self.point[0]) ** 0.6)


def parameters(shape: Sequence[int], rank: Sequence[int]) -> int:
    """Count the entries of a ring's cores."""
    return sum(n * left * right for n, (left, right) in zip(shape, bonds(rank), strict=True))


def step_work(samples: Samples, rank: Sequence[int]) -> float:
    """Estimate one solver step in seconds of a typical core. Unlike a clock, this is repeatable."""
    widths = [left * right for left, right in bonds(rank)]
    kernels = len(samples) * (len(rank) + sum(widths) / 15)
    algebra = 50 * parameters(samples.shape, rank) + sum(width**3 for width in widths) / 2
    return 1e-9 * (3e5 * len(rank) + kernels + algebra)


def problem_for(samples: Samples, rank: tuple[int, ...]) -> CompletionProblem:
    """Return the problem without penalties."""
    manifold = ProductUnfoldingManifold(samples.shape, rank, seed=0)
    return CompletionProblem._unchecked(manifold, samples, Penalty(0.0, (0.0,) * len(rank)))


def descend(
    problem: CompletionProblem, start: Sequence[Array], budget: Budget, steps: int, headway: float
) -> Result:
    """Run L-BFGS until a few steps lower the cost by less than the share `headway` of the misfit.

    The whole cost would be a poor yardstick, as the penalty on the largest component may dwarf it.
    """
    costs: list[float] = []
    norm = problem._objective.summary.full_norm

    def done(progress: Progress) -> bool:
        budget.bar.update()
        costs.append(progress.cost)
        misfit = ((progress.training_error or 0) * norm) ** 2 / 2
        stalled = len(costs) > 2 * _WINDOW and costs[-1 - _WINDOW] - costs[-1] < headway * misfit
        return stalled or budget.is_over()

    tolerance = 50 * arrays.epsilon(start[0])
    solver = LBFGS(max_iterations=steps, tolerance=tolerance, min_relative_change=0.0)
    try:
        return solver.run(problem, initial_point=start, callback=done)
    except KeyboardInterrupt as interrupt:  # keep this run too; the budget stops the next
        result: Result | None = getattr(interrupt, "result", None)
        if result is None:
            raise
        budget.interrupted = True
        return result


def _misses(part: LocalSamples) -> LocalSamples:
    return part.with_values(abs(part.values))


class Trials:
    """Fits candidates to one split of the samples, and keeps the best."""

    def __init__(self, train: Samples, validation: Samples, budget: Budget) -> None:
        self.train, self._validation, self._budget = train, validation, budget
        # The gain in score that counts: a small validation set shows small gains by chance.
        self.margin = max(1e-3, 0.2 / math.sqrt(len(validation)))
        self.work = 0.0
        self.best: Candidate | None = None
        self.log: list[tuple[tuple[int, ...], float, float]] = []  # rank, λ and error
        # Two ranks at a time: the current one and a rival.
        self.problem = functools.lru_cache(2)(functools.partial(problem_for, train))

    def loosened(
        self, rank: tuple[int, ...], penalty: Penalty, start: Sequence[Array]
    ) -> list[Array]:
        """Take a few steps under a weaker penalty, as the full one would erase new directions."""
        weak = penalty.scaled(0.1)
        self.work += _WINDOW * step_work(self.train, rank)
        problem = self.problem(rank)._with_penalty(weak)
        return list(descend(problem, start, self._budget, _WINDOW, 0.0).point)

    def fit(
        self,
        rank: tuple[int, ...],
        penalty: Penalty,
        start: Sequence[Array],
        steps: int = 100,
        headway: float = 4e-3,
    ) -> Candidate:
        """Solve from `start`. Raises `OutOfTimeError` rather than begin too late."""
        self._budget.check()
        result = descend(
            self.problem(rank)._with_penalty(penalty), start, self._budget, steps, headway
        )
        assert result.history.training_error is not None
        ring = self.problem(rank).manifold.to_ring(result.point)
        misses = additive.minus(self._validation, ring).map(_misses).summary
        scale = self._validation.summary.rms or 1.0
        errors = misses.rms / scale, misses.mean / scale, float(result.history.training_error[-1])
        candidate = Candidate(rank, penalty, result.point, *errors)
        self.work += (result.iterations + 3) * step_work(self.train, rank)
        self.log.append((rank, penalty.regularization, candidate.error))
        if self.best is None or candidate.score < self.best.score:
            self.best = candidate
            self._budget.show(rank, candidate.error)
        return candidate
