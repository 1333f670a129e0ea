"""A problem as the solvers see it."""

import math
from dataclasses import dataclass
from typing import Any

import pymanopt

from trmanifold._base import arrays, checks
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._problem.cost import Cost
from trmanifold._problem.problem import CompletionProblem
from trmanifold._ring.ring import TensorRing

_FAR_TOO_LARGE = 10.0  # as a training error


@dataclass(frozen=True)
class Iterate:
    """A point with the cost and its derivative there."""

    point: Any
    cost: float
    differential: Any  # the derivative as a covector; see `Landscape.pair`
    gradient: Any
    gradient_norm: float
    training_error: float | None


class Landscape:
    """Any Pymanopt problem. It is also the objective that line searches are given."""

    def __init__(self, problem: pymanopt.Problem) -> None:
        self._problem, self.manifold = problem, problem.manifold
        # On our manifold covectors are Euclidean gradients, and pairing them needs no metric.
        self.flat = isinstance(self.manifold, ProductUnfoldingManifold)
        self._last: tuple[Any, float] = (None, math.nan)
        self._current: Iterate | None = None

    def __call__(self, point: Any) -> float:
        if point is not self._last[0]:
            self._last = point, float(self._problem.cost(point))
        return self._last[1]

    def start(self, point: Any) -> Any:
        """Return the solver's own copy of a starting point, or a random one for None."""
        point = self.manifold.random_point() if point is None else point
        if not self.flat:
            return self.manifold.retraction(point, self.manifold.zero_vector(point))
        if isinstance(point, TensorRing):
            point = self.manifold.from_ring(point)
        return self.manifold._snapshot(self.manifold._matrices("initial_point", point))

    def shrinking_step(self, start: Iterate) -> tuple[float, Any] | None:
        """Return a step that scales a start down to the data, if it needs one."""
        return None

    def gradient(self, point: Any) -> Any:
        """Return the Riemannian gradient."""
        if self._current and point is self._current.point:
            return self._current.gradient
        return self.manifold.to_tangent_space(point, self._problem.riemannian_gradient(point))

    def evaluate(self, point: Any) -> Iterate:
        """Move to `point`."""
        cost, gradient = self(point), self.gradient(point)
        return self._arrive(point, cost, self.lower(point, gradient), gradient, None)

    def _arrive(
        self, point: Any, cost: float, differential: Any, gradient: Any, error: float | None
    ) -> Iterate:
        norm = math.sqrt(abs(self.pair(point, differential, gradient)))
        self._current = Iterate(point, cost, differential, gradient, norm, error)
        return self._current

    def pair(self, point: Any, covector: Any, vector: Any) -> float:
        """Apply a covector to a tangent vector; for the differential, that is the slope."""
        if self.flat:
            return arrays.dot(covector, vector)
        return float(self.manifold.inner_product(point, covector, vector))

    def lower(self, point: Any, vector: Any) -> Any:
        """Turn a tangent vector into a covector, by the metric."""
        return self.manifold._lower(point, vector) if self.flat else vector

    def sharpen(self, point: Any, covector: Any) -> Any:
        """Turn a covector into a tangent vector, by the metric and then the preconditioner."""
        if self.flat:
            covector = self.manifold.euclidean_to_riemannian_gradient(point, covector)
        return self.precondition(point, covector)

    def precondition(self, point: Any, vector: Any) -> Any:
        """Apply the problem's preconditioner."""
        return self.manifold.to_tangent_space(point, self._problem.preconditioner(point, vector))


class CompletionLandscape(Landscape):
    """A `CompletionProblem`. Its preconditioner becomes part of the metric."""

    def __init__(self, problem: CompletionProblem) -> None:
        super().__init__(problem)
        self.cost: Cost = problem._objective
        self.manifold = problem.manifold._damped(self.cost)
        self.expecting_gradient = self.cost.expecting_gradient
        self.line_polynomial = self.cost.line_polynomial

    def __call__(self, point: Any) -> float:
        return self.cost(point)

    def start(self, point: Any) -> Any:
        point = super().start(self._problem.initial_point(seed=0) if point is None else point)
        return self.manifold._snapshot(self.cost.matching("initial_point", point))

    def shrinking_step(self, start: Iterate) -> tuple[float, Any] | None:
        # Descent would rather make such a ring's terms cancel than shrink them, and then stall.
        error, point = start.training_error or 0.0, start.point
        if error <= _FAR_TOO_LARGE or not self.manifold.metric._takes_damping:
            return None
        # ‖P_Ω X‖ ≤ (1 + error) ‖P_Ω A‖, so the new error is at most 2.
        factor = (1 + error) ** (-1 / len(point))
        length = (1 - factor) * float(self.manifold.norm(point, point))
        return length, Snapshot([factor * matrix for matrix in point])

    def gradient(self, point: Any) -> Any:
        return self.cost.gradient(point, self.manifold)

    def evaluate(self, point: Any) -> Iterate:
        evaluation = self.cost.evaluate(point)
        if not math.isfinite(evaluation.cost):  # say so before the metric fails on it
            return Iterate(point, math.inf, None, None, math.nan, None)
        error = self.cost.summary.relative(evaluation.squares)
        return self._arrive(
            point, evaluation.cost, evaluation.differential, self.gradient(point), error
        )

    def precondition(self, point: Any, vector: Any) -> Any:
        return vector


def landscape_of(problem: pymanopt.Problem) -> Landscape:
    """Check a problem, and wrap it for one run."""
    checks.instance("problem", problem, pymanopt.Problem, "Make a CompletionProblem.")
    # A subclass may have changed the cost, so it gets no shortcuts.
    changed = any(
        getattr(type(problem), name, None) is not getattr(CompletionProblem, name)
        for name in ("cost", "riemannian_gradient")
    )
    return Landscape(problem) if changed else CompletionLandscape(problem)


def completion_only(landscape: Landscape, solver: object) -> CompletionLandscape:
    """Check that a solver that needs the least-squares structure has it."""
    if not isinstance(landscape, CompletionLandscape):
        raise TypeError(
            f"problem must be a CompletionProblem for {type(solver).__name__}. "
            "For a cost of your own, use LBFGS or ConjugateGradient."
        )
    return landscape


def released(point: Any) -> Any:
    """Return a point that a caller may keep and edit."""
    return [arrays.copy(matrix) for matrix in point] if isinstance(point, Snapshot) else point
