"""Damped, matrix-free Gauss-Newton."""

import math
from collections.abc import Iterator
from typing import Unpack

from trmanifold._base import arrays, checks
from trmanifold._geometry.tangent import TangentVector, matching_step
from trmanifold._problem.cost import Cost
from trmanifold._solvers import linear
from trmanifold._solvers.line_search import Armijo
from trmanifold._solvers.loop import Rules, Solver
from trmanifold._solvers.objective import Iterate, Objective, completion_cost

_LOOSEST, _TIGHTEST = 0.3, 1e-3  # the relative residual at which the inner iteration stops


class GaussNewton(Solver):
    """Levenberg-Marquardt for a `CompletionProblem` or `RecoveryProblem`, without a matrix.

    Each step solves (JᴴJ / p + P + μ H) η = -∇f by conjugate gradients preconditioned by the
    metric H, where J is the Jacobian of the measured values and P the penalty's Hessian. The
    damping μ follows how well the model predicted the last step's gain. Under a `Loss`, the samples
    are reweighted by its `curvature` at each step.

    Parameters
    ----------
    max_inner_iterations : int
        The most conjugate gradient steps per step. Each costs about 1.5 gradients.
    **rules
        The stopping rules of `Solver`.

    References
    ----------
    J. Nocedal and S. J. Wright, "Numerical Optimization", 2nd edition, 2006, section 10.3.
    """

    def __init__(self, *, max_inner_iterations: int = 50, **rules: Unpack[Rules]) -> None:
        super().__init__(**rules)
        self.max_inner_iterations = checks.integer("max_inner_iterations", max_inner_iterations, 1)

    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterate after each damped Gauss-Newton step."""
        cost, searcher = completion_cost(objective, self), Armijo(1.0)
        # μ is in units of the curvature along the gradient, which has those of the metric.
        damping = curvature = _gradient_curvature(cost, current) or 1.0
        accuracy = _LOOSEST
        while True:
            step = self._solve(cost, current, damping, curvature, accuracy)
            square = arrays.dot(current._frame.lower(step), step)
            slope = arrays.dot(current._differential, step)
            if not (found := objective.search(current, step, searcher)):
                return
            agreement = 2 * (current.cost - found.cost) / (damping * square - slope)
            damping *= 0.2 if agreement > 0.75 else 4 if agreement < 0.25 else 1
            progress = math.sqrt(abs(found.cost / current.cost)) if current.cost else 1.0
            accuracy = min(max(progress, _TIGHTEST), _LOOSEST)
            yield (current := found)

    def _solve(
        self, cost: Cost, current: Iterate, damping: float, curvature: float, accuracy: float
    ) -> TangentVector:
        frame = current._frame
        solved = linear.conjugate_gradients(
            lambda v: cost.hessian(current.point, v, gauss_newton=True) + damping * frame.lower(v),
            lambda covector: frame.sharpen(covector) / curvature,  # in the units of a step
            -current._differential,
            accuracy,
            self.max_inner_iterations,
        )
        return TangentVector(solved.solution)  # it leads downhill even if it did not converge


def _gradient_curvature(cost: Cost, current: Iterate) -> float:
    # A Euclidean gradient has not the units of a step, and its curvature can leave float32.
    unit = matching_step(current.point, current.gradient)
    product = cost.hessian(current.point, unit * current.gradient, gauss_newton=True)
    return arrays.dot(product, unit * current.gradient) / (unit * current.gradient_norm) ** 2
