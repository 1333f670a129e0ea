"""Line searches, for our solvers and for Pymanopt's alike."""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.settings import Settings
from trmanifold._geometry.frames import AnyPoint, Vector
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.tangent import matching_step
from trmanifold._problem.cost import Cost

_PARABOLA_TRUST = 10.0  # how far from its trial step a parabola is believed
_PARABOLA_TRIALS = 12


class LineSearcher(Protocol):
    """Pymanopt's protocol; see `LineSearch.search`."""

    @property
    def search(self) -> Callable[..., tuple[float, AnyPoint]]: ...


@dataclass
class Line:
    """The cost along ``retraction(point, step * direction)``. A `Cost` allows shortcuts."""

    function: Callable[[AnyPoint], float]
    manifold: Manifold
    point: AnyPoint
    direction: Vector
    cost: float
    slope: float
    known_gradient: Vector | None = None
    downhill: Vector | None = None  # the preconditioned -grad f, if the direction is that + β η_old

    @functools.cached_property
    def length(self) -> float:
        return float(self.manifold.norm(self.point, self.direction))

    def gradient(self) -> Vector:
        """Return the Riemannian gradient, or else what it would be in steepest descent."""
        if self.known_gradient is not None:
            return self.known_gradient
        if isinstance(self.function, Cost):
            differential = self.function.differential(self.point)
            return self.manifold.euclidean_to_riemannian_gradient(self.point, differential)
        return -self.direction

    def moved(self, step: float) -> AnyPoint:
        return self.manifold.retraction(self.point, step * self.direction)

    def probe(self, step: float) -> float:
        """Return the cost at a step that will probably not be taken."""
        cost = float(self.function(self.moved(step)))
        return math.inf if math.isnan(cost) else cost

    def attempt(self, point: AnyPoint) -> float:
        """Return the cost at a likely next point. Its gradient comes from the same pass."""
        if isinstance(self.function, Cost):
            return self.function.evaluate(point).cost
        return float(self.function(point))

    def first_guess(self) -> float:
        """Return the minimum of the parabola that comes down by the whole cost: it has no units."""
        step = 2 * abs(self.cost) / -self.slope or 1 / self.length
        if isinstance(self.function, Cost):
            return step
        # Another cost may have any offset, and cores that grow manyfold come to cancel each other.
        return min(step, _doubling_step(self.manifold, self.point, self.direction))

    def exact_step(self) -> float | None:
        """Return the lowest point of the cost's polynomial, if it is known to be one."""
        if not isinstance(self.function, Cost) or self.function.loss is not None:
            return None
        # At the length of the point, all coefficients are of one size and none overflows.
        unit = matching_step(self.point, self.direction)
        coefficients = self.function.line_polynomial(self.point, unit * self.direction)
        step = _lowest_point(coefficients) if np.isfinite(coefficients).all() else None
        return None if step is None else unit * step


def _doubling_step(manifold: Manifold, point: AnyPoint, direction: Vector) -> float:
    """Return the step that is as long as a ring's cores."""
    if isinstance(manifold, Product):
        return min(map(_doubling_step, manifold.manifolds, point, direction))
    moves = isinstance(manifold, ProductUnfoldingManifold) and arrays.dot(direction, direction)
    return matching_step(point, direction) if moves else math.inf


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


def _lowest_point(coefficients: HostArray) -> float | None:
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


class LineSearch(Settings, abc.ABC):
    """A first step, which subclasses choose, followed by Armijo backtracking."""

    def __init__(
        self,
        *,
        contraction: float = 0.4,
        sufficient_decrease: float = 1e-5,
        min_step: float = 1e-10,
    ) -> None:
        self.contraction = checks.number("contraction", contraction, positive=True, below=1)
        self.sufficient_decrease = checks.number(
            "sufficient_decrease", sufficient_decrease, positive=True, below=1
        )
        self.min_step = checks.number("min_step", min_step, positive=True, below=1)
        self._last_step: float | None = None

    @abc.abstractmethod
    def _first_step(self, line: Line) -> float: ...

    def search(
        self,
        objective: Callable[[AnyPoint], float],
        manifold: Manifold,
        x: AnyPoint,
        d: Vector,
        f0: float,
        df0: float,
    ) -> tuple[float, AnyPoint]:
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
        line = Line(objective, manifold, x, d, float(f0), float(df0))
        step, point = self._along(line)
        return step and step * line.length, point

    def _along(self, line: Line) -> tuple[float, AnyPoint]:
        with np.errstate(over="ignore", invalid="ignore"):  # a step may be far too long
            step = self._first_step(line)
            # The floor is relative, as steps under the Euclidean metric have units.
            floor = self.min_step * min(step, line.first_guess())
            while step > floor:
                point = line.moved(step)
                gain = line.cost - line.attempt(point)
                if gain > 0 and gain >= -self.sufficient_decrease * step * line.slope:
                    self._last_step = step
                    return step, point
                step *= self.contraction
        self._last_step = None
        return 0.0, line.point


def checked_searcher(line_searcher: object, default: object = None) -> LineSearcher:
    """Check for an object that follows Pymanopt's line search protocol."""
    line_searcher = default if line_searcher is None else line_searcher
    if isinstance(line_searcher, type) or not hasattr(line_searcher, "search"):
        raise TypeError(
            "line_searcher must be an object with a search method, such as Armijo(), "
            f"got {line_searcher!r}."
        )
    return line_searcher


def searched(searcher: LineSearcher, line: Line) -> tuple[float, AnyPoint]:
    """Return the multiple of the direction that a search takes, or 0, and the point there."""
    if isinstance(searcher, LineSearch) and type(searcher).search is LineSearch.search:
        return searcher._along(line)  # which knows the gradient, and measures no length
    size, point = searcher.search(
        line.function, line.manifold, line.point, line.direction, line.cost, line.slope
    )
    return float(size) and float(size) / line.length, point


class Armijo(LineSearch):
    """Backtracking from a Riemannian Barzilai-Borwein step, or from a fixed one.

    It takes the first s = s₀ ρˡ with f(x) - f(x + s d) ≥ -a s g(grad f, d). With Z the last step
    and Y the change of the gradient, RBB1 is ``g(Z, Z) / |g(Z, Y)|`` and RBB2 is
    ``|g(Z, Y)| / g(Y, P Y)``, with P our solvers' preconditioner. Their first step is that of
    `ExactLineSearch`, where the cost is a polynomial.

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

    References
    ----------
    B. Iannazzo and M. Porcelli, "The Riemannian Barzilai-Borwein method with nonmonotone line
    search and the matrix geometric mean computation", IMA Journal of Numerical Analysis 38, 2018.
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
        self.initial_step: str | float
        if isinstance(initial_step, str):
            self.initial_step = checks.choice("initial_step", initial_step, ("rbb1", "rbb2"))
        else:
            self.initial_step = checks.number("initial_step", initial_step, positive=True)
        self._last: tuple[AnyPoint, ...] | None = None  # point, direction, gradient and downhill

    def _first_step(self, line: Line) -> float:
        if not isinstance(self.initial_step, str):
            return self.initial_step
        manifold, point, gradient = line.manifold, line.point, line.gradient()
        downhill = -gradient if line.downhill is None else line.downhill
        last, self._last = self._last, (point, line.direction, gradient, downhill)

        def inner(first: Vector, second: Vector) -> float:
            return abs(float(manifold.inner_product(point, first, second)))

        if last and self._last_step:
            old, *before = (manifold.transport(last[0], point, v) for v in last[1:])
            change, rbb1 = gradient - before[0], self.initial_step == "rbb1"
            mixed = inner(old, change)
            above = inner(old, old) if rbb1 else mixed
            below = mixed if rbb1 else inner(change, downhill - before[-1])
            # That estimates an inverse curvature; the rest is the step's scale along the direction.
            along = line.direction if line.downhill is None else downhill
            rest = 1.0
            if rbb1 or line.downhill is None:
                rest = inner(gradient, along) / (inner(along, along) or math.inf)
            if above > 0 and below > 0 and rest > 0:
                return self._last_step * above / below * rest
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

    Along a line a `CompletionProblem`'s squared error is a polynomial of degree 2d, whose
    coefficients take one pass over the samples. For any other cost, Brent's method finds a minimum.

    Parameters
    ----------
    contraction, sufficient_decrease, min_step : float
        As for `Armijo`. Backtracking happens only where rounding hides the decrease.
    """

    def _first_step(self, line: Line) -> float:
        if step := line.exact_step():
            return step
        import scipy.optimize  # slow to import, and seldom needed

        step = super()._first_step(line)
        bounds, accuracy = (0, _PARABOLA_TRUST * step), {"xatol": 1e-4 * step}
        return float(scipy.optimize.minimize_scalar(line.probe, bounds=bounds, options=accuracy).x)
