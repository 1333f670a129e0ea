"""Line searches, for our solvers and for Pymanopt's alike.

All follow Pymanopt's protocol, in which the objective is a plain function. Where it also has one
of these methods, as a `CompletionProblem`'s has, they use it:

- ``expecting_gradient(point)``: the cost at a point that will probably be accepted;
- ``gradient(point)``: the Riemannian gradient;
- ``line_polynomial(point, direction)``: the cost along a line.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import scipy.optimize

from trmanifold._base import arrays, checks

_PARABOLA_TRUST = 10.0  # how far from its trial step a parabola is believed
_PARABOLA_TRIALS = 12


class Line:
    """The cost along ``retraction(point, step * direction)``."""

    def __init__(
        self, objective: Any, manifold: Any, point: Any, direction: Any, cost: float, slope: float
    ) -> None:
        self.objective, self.manifold = objective, manifold
        self.point, self.direction = point, direction
        self.cost, self.slope = float(cost), float(slope)
        self.length = float(manifold.norm(point, direction))

    def moved(self, step: float) -> Any:
        return self.manifold.retraction(self.point, step * self.direction)

    def probe(self, step: float) -> float:
        """Return the cost at a step that will probably not be taken."""
        cost = float(self.objective(self.moved(step)))
        return math.inf if math.isnan(cost) else cost

    def first_guess(self) -> float:
        """Return the minimum of the parabola that comes down by the whole cost: it has no units."""
        return 2 * abs(self.cost) / -self.slope or 1 / self.length

    def exact_step(self) -> float | None:
        """Return the lowest point of the cost's polynomial, if the objective knows that."""
        if not hasattr(self.objective, "line_polynomial"):
            return None
        # At the length of the point, all coefficients are of one size and none overflows.
        lengths = [arrays.dot(vector, vector) for vector in (self.point, self.direction)]
        unit = math.sqrt(lengths[0] / lengths[1]) if all(lengths) else 1.0
        coefficients = self.objective.line_polynomial(self.point, unit * self.direction)
        step = _lowest_point(coefficients) if np.isfinite(coefficients).all() else None
        return None if step is None else unit * step


def parabolic_step(line: Line, trial: float) -> float:
    """Return the minimum of the parabola through the cost, the slope and a trial step."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_PARABOLA_TRIALS):
            excess = line.probe(trial) - line.cost - trial * line.slope
            share = -trial * line.slope / (2 * excess) if excess > 0 else math.inf
            if share * _PARABOLA_TRUST >= 1:
                return trial * min(share, _PARABOLA_TRUST)
            trial /= _PARABOLA_TRUST
    return trial


def _lowest_point(coefficients: Any) -> float | None:
    # Plain arrays, as numpy.polynomial takes twice as long, which a small problem notices.
    change = coefficients[1:] / (np.abs(coefficients[1:]).max() or 1)  # from the linear term up
    exponents = np.arange(1, len(change) + 1)
    slope = np.where(np.abs(change) > 1e-100, exponents * change, 0)
    with np.errstate(all="ignore"):
        steps = np.roots(slope[::-1]).real
        # Roots come with an absolute error, and near a solution the wanted one is tiny.
        powers = steps[:, None] ** (exponents - 1)
        newton = (powers @ slope) / (powers[:, :-1] @ (exponents[:-1] * slope[1:]))
        steps = np.concatenate([steps, steps - newton])
        gains = steps[:, None] ** exponents @ change
    useful = (steps > 0) & (gains < 0)
    return float(steps[useful][gains[useful].argmin()]) if useful.any() else None


class LineSearch(abc.ABC):
    """A first step, which subclasses choose, followed by Armijo backtracking."""

    def __init__(
        self,
        *,
        contraction: float = 0.4,
        sufficient_decrease: float = 1e-5,
        min_step: float = 1e-10,
    ) -> None:
        self._contraction = checks.number("contraction", contraction, positive=True, below=1)
        self._decrease = checks.number(
            "sufficient_decrease", sufficient_decrease, positive=True, below=1
        )
        self._min_step = checks.number("min_step", min_step, positive=True, below=1)
        self._last_step: float | None = None

    @abc.abstractmethod
    def _first_step(self, line: Line) -> float: ...

    def search(
        self,
        objective: Callable[[Any], float],
        manifold: Any,
        x: Any,
        d: Any,
        f0: float,
        df0: float,
    ) -> tuple[float, Any]:
        """Find a step that lowers the cost; this is Pymanopt's line search protocol.

        Parameters
        ----------
        objective : callable
            The cost.
        manifold : pymanopt.manifolds.manifold.Manifold
            Any manifold.
        x, d
            The point and a descent direction.
        f0, df0 : float
            The cost at `x`, and its slope along `d`.

        Returns
        -------
        step_size : float
            The step's length in the metric; 0 if no step lowers the cost.
        point
            The new point; `x` if no step does.
        """
        if not -math.inf < df0 < 0:
            return 0.0, x
        line = Line(objective, manifold, x, d, f0, df0)
        cost_at = getattr(objective, "expecting_gradient", objective)
        with np.errstate(over="ignore", invalid="ignore"):  # a step may be far too long
            step = self._first_step(line)
            # The floor is relative, as steps under the Euclidean metric have units.
            floor = self._min_step * min(step, line.first_guess())
            while step > floor:
                point = line.moved(step)
                gain = line.cost - float(cost_at(point))
                if gain > 0 and gain >= -self._decrease * step * line.slope:
                    self._last_step = step
                    return step * line.length, point
                step *= self._contraction
        self._last_step = None
        return 0.0, x


class Armijo(LineSearch):
    """Backtracking from a Riemannian Barzilai-Borwein step, or from a fixed one.

    It takes the first s = s₀ ρˡ with f(x) - f(x + s d) ≥ -a s g(grad f, d). With Z the last step
    and Y the change of the gradient, RBB1 is ``g(Z, Z) / |g(Z, Y)|`` and RBB2 is
    ``|g(Z, Y)| / g(Y, Y)``. Their first step is that of `ExactLineSearch`, where the cost is a
    polynomial.

    Parameters
    ----------
    initial_step : {"rbb2", "rbb1"} or float
        s₀, as a multiple of the direction.
    contraction : float
        ρ.
    sufficient_decrease : float
        The factor a.
    min_step : float
        Give up below this share of s₀.
    """

    def __init__(
        self,
        initial_step: Literal["rbb1", "rbb2"] | float = "rbb2",
        *,
        contraction: float = 0.4,
        sufficient_decrease: float = 1e-5,
        min_step: float = 1e-10,
    ) -> None:
        super().__init__(
            contraction=contraction, sufficient_decrease=sufficient_decrease, min_step=min_step
        )
        self._rule: str | float
        if isinstance(initial_step, str):
            self._rule = checks.choice("initial_step", initial_step, ("rbb1", "rbb2"))
        else:
            self._rule = checks.number("initial_step", initial_step, positive=True)
        self._last: tuple[Any, Any, Any] | None = None  # point, direction and gradient

    def _first_step(self, line: Line) -> float:
        if not isinstance(self._rule, str):
            return self._rule
        manifold, point = line.manifold, line.point
        # Without the objective's help the direction must stand in, as it may in steepest descent.
        gradient = (
            line.objective.gradient(point)
            if hasattr(line.objective, "gradient")
            else -line.direction
        )
        last, self._last = self._last, (point, line.direction, gradient)
        if last and self._last_step:
            direction, old_gradient = (manifold.transport(last[0], point, v) for v in last[1:])
            change = gradient - old_gradient
            mixed = abs(float(manifold.inner_product(point, direction, change)))
            if self._rule == "rbb1":
                above, below = float(manifold.inner_product(point, direction, direction)), mixed
            else:
                above, below = mixed, float(manifold.inner_product(point, change, change))
            if above > 0 and below > 0 and line.length > 0:
                # The quotient estimates the inverse curvature; the rest is 1 along -grad f.
                return self._last_step * above / below * -line.slope / line.length**2
        return line.exact_step() or line.first_guess()


class ParabolicLineSearch(LineSearch):
    """Try the last step, go to the minimum of the parabola that this gives, then backtrack.

    It needs only the cost, and is close enough to exact for conjugate gradients.

    Parameters
    ----------
    contraction, sufficient_decrease, min_step : float
        As for `Armijo`.
    """

    def _first_step(self, line: Line) -> float:
        return parabolic_step(line, self._last_step or line.first_guess())


class ExactLineSearch(ParabolicLineSearch):
    """Go to the lowest point on the line.

    Along a line a `CompletionProblem`'s cost is a polynomial of degree 2d, whose coefficients take
    one pass over the samples. For any other cost, Brent's method finds a minimum.

    Parameters
    ----------
    contraction, sufficient_decrease, min_step : float
        As for `Armijo`. Backtracking happens only where rounding hides the decrease.
    """

    def _first_step(self, line: Line) -> float:
        if step := line.exact_step():
            return step
        step = super()._first_step(line)
        bounds, accuracy = (0, _PARABOLA_TRUST * step), {"xatol": 1e-4 * step}
        return float(scipy.optimize.minimize_scalar(line.probe, bounds=bounds, options=accuracy).x)
