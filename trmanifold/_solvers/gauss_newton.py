"""Damped, matrix-free Gauss-Newton."""

import math
from typing import Any, Unpack

from trmanifold._base import arrays, checks
from trmanifold._solvers import linear
from trmanifold._solvers.descent import Descent
from trmanifold._solvers.landscape import CompletionLandscape, Iterate, Landscape, completion_only
from trmanifold._solvers.line_search import Armijo
from trmanifold._solvers.loop import Rules, Solver, Stepper

_INITIAL_DAMPING = 1.0
_LOOSEST, _TIGHTEST = 0.3, 1e-3  # the relative residual at which the inner iteration stops


class GaussNewton(Solver):
    """Levenberg-Marquardt for a `CompletionProblem`, without forming a matrix.

    Each step solves (JᵀJ / p + P + μ H) η = -∇f by conjugate gradients preconditioned by the
    metric H, where J is the Jacobian of the sampled values and P the penalty's Hessian. The damping
    μ follows how well the model predicted the last step's gain.

    Parameters
    ----------
    max_inner_iterations : int
        The most conjugate gradient steps per step. Each costs about 1.5 gradients.
    **rules
        The stopping rules of `Solver`.
    """

    def __init__(self, *, max_inner_iterations: int = 50, **rules: Unpack[Rules]) -> None:
        super().__init__(**rules)
        self._max_inner = checks.integer("max_inner_iterations", max_inner_iterations, 1)

    def _stepper(self, landscape: Landscape) -> Stepper:
        return _Damped(completion_only(landscape, self), self._max_inner)


class _Damped(Descent):
    def __init__(self, landscape: CompletionLandscape, max_inner: int) -> None:
        super().__init__(landscape, Armijo(1.0))
        self._cost, self._max_inner = landscape.cost, max_inner
        self._damping = self._predicted_gain = self._curvature = 0.0

    def direction(self, current: Iterate) -> Any:
        if self.last:
            agreement = (self.last.cost - current.cost) / self._predicted_gain
            self._damping *= 0.2 if agreement > 0.75 else 4 if agreement < 0.25 else 1
            progress = math.sqrt(current.cost / self.last.cost)
        else:  # in units of the curvature along the gradient, which has those of the metric
            self._curvature = self._gradient_curvature(current)
            self._damping, progress = _INITIAL_DAMPING * self._curvature, 1
        return self._solve(current, min(max(progress, _TIGHTEST), _LOOSEST))

    def _gradient_curvature(self, current: Iterate) -> float:
        # A Euclidean gradient has not the units of a step, and its curvature can leave float32.
        point, gradient = current.point, current.gradient
        lengths = arrays.dot(point, point), arrays.dot(gradient, gradient)
        unit = math.sqrt(lengths[0] / lengths[1]) if all(lengths) else 1.0
        product = self._cost.hessian(point, unit * gradient, gauss_newton=True)
        curvature = self.landscape.pair(point, product, unit * gradient)
        return curvature / (unit * current.gradient_norm) ** 2

    def _solve(self, current: Iterate, accuracy: float) -> Any:
        point, pair = current.point, self.landscape.pair
        unit = 1 / (self._curvature or 1.0)  # gives the search directions the units of a step

        def apply(vector: Any) -> Any:
            product = self._cost.hessian(point, vector, gauss_newton=True)
            return product + self._damping * self.landscape.lower(point, vector)

        def sharpen(covector: Any) -> Any:
            return unit * self.landscape.sharpen(point, covector)

        solution = linear.solve(apply, sharpen, -current.differential, accuracy, self._max_inner)
        damped = self._damping * pair(point, self.landscape.lower(point, solution), solution)
        self._predicted_gain = (
            damped - pair(point, current.differential, solution)
        ) / 2 or math.inf
        return solution
