"""Solvers that choose a direction and search along it."""

import copy
from typing import Any, Unpack

from trmanifold._geometry.tangent import TangentVector
from trmanifold._solvers.landscape import Iterate, Landscape
from trmanifold._solvers.line_search import Armijo, ParabolicLineSearch
from trmanifold._solvers.loop import Rules, Solver, Stepper

# After a good line search g(η_old, grad f) is close to 0, and its sign is chance. Restarting on the
# sign alone would throw away every other direction.
_RESTART_MARGIN = 0.1


class Descent:
    """A stepper that searches along `direction`, and along the gradient where that fails."""

    def __init__(self, landscape: Landscape, line_searcher: Any) -> None:
        self.landscape, self.manifold = landscape, landscape.manifold
        self._pristine, self._searcher = line_searcher, copy.deepcopy(line_searcher)
        self.last: Iterate | None = None
        self.last_direction: Any = None
        self._last_size = 0.0

    def direction(self, current: Iterate) -> Any | None:
        """Return a search direction, or None for the preconditioned negative gradient."""
        return None

    def __call__(self, current: Iterate) -> tuple[float, Any]:
        step_size, point = self._search(current, self.direction(current))
        if not step_size > 0 and self.last:  # forget the past before giving up
            self.last, self._searcher = None, copy.deepcopy(self._pristine)
            step_size, point = self._search(current, self.direction(current))
        self.last, self._last_size = current, step_size
        return step_size, point

    def _search(self, current: Iterate, direction: Any | None) -> tuple[float, Any]:
        landscape, point = self.landscape, current.point
        slope = 0.0 if direction is None else landscape.pair(point, current.differential, direction)
        if not slope < 0:
            direction = -landscape.precondition(point, current.gradient)
            slope = landscape.pair(point, current.differential, direction)
        self.last_direction = direction
        size, moved = self._searcher.search(
            landscape, self.manifold, point, direction, current.cost, slope
        )
        return float(size), moved

    def last_step(self, current: Iterate) -> Any:
        """Return the step that led here, as a tangent vector."""
        assert self.last
        if self.landscape.flat:
            return TangentVector(current.point) - self.last.point
        multiple = self._last_size / float(self.manifold.norm(self.last.point, self.last_direction))
        return multiple * self.transported(current, self.last_direction)

    def transported(self, current: Iterate, vector: Any) -> Any:
        """Bring a vector from the last iterate to this one."""
        assert self.last
        return self.manifold.transport(self.last.point, current.point, vector)


def checked_searcher(line_searcher: Any, default: Any) -> Any:
    """Check for an object that follows Pymanopt's line search protocol."""
    if line_searcher is None:
        return default
    if isinstance(line_searcher, type) or not hasattr(line_searcher, "search"):
        raise TypeError(
            "line_searcher must be an object with a search method, such as Armijo(), "
            f"got {line_searcher!r}."
        )
    return line_searcher


class SteepestDescent(Solver):
    """Riemannian gradient descent, TR-RGD: steps along -grad f.

    Parameters
    ----------
    line_searcher : optional
        By default ``Armijo()``, from the RBB2 step. Pymanopt's work too.
    **rules
        The stopping rules of `Solver`.
    """

    def __init__(self, line_searcher: Any = None, **rules: Unpack[Rules]) -> None:
        super().__init__(**rules)
        self._line_searcher = checked_searcher(line_searcher, Armijo())

    def _stepper(self, landscape: Landscape) -> Stepper:
        return Descent(landscape, self._line_searcher)


class ConjugateGradient(Solver):
    """Riemannian conjugate gradients, TR-RCG: steps along η = -grad f + β η_old.

    With Y the change of the gradient, β = max(g(Y, grad f) / g(Y, η_old), 0), the rule HS+. It has
    the paper's restart after a step that overshot, with a margin: when g(η_old, grad f) ≥
    0.1 ‖grad f‖², or η is no descent direction.

    Parameters
    ----------
    line_searcher : optional
        By default ``ParabolicLineSearch()``. Pymanopt's work too.
    **rules
        The stopping rules of `Solver`.
    """

    def __init__(self, line_searcher: Any = None, **rules: Unpack[Rules]) -> None:
        super().__init__(**rules)
        self._line_searcher = checked_searcher(line_searcher, ParabolicLineSearch())

    def _stepper(self, landscape: Landscape) -> Stepper:
        return _Conjugate(landscape, self._line_searcher)


class _Conjugate(Descent):
    def direction(self, current: Iterate) -> Any | None:
        if not self.last:
            return None
        point, old = current.point, self.transported(current, self.last_direction)
        if (
            self.landscape.pair(point, current.differential, old)
            >= _RESTART_MARGIN * current.gradient_norm**2
        ):
            return None
        gradient = self.landscape.precondition(point, current.gradient)
        change = self.landscape.lower(
            point, current.gradient - self.transported(current, self.last.gradient)
        )
        above, below = (self.landscape.pair(point, change, vector) for vector in (gradient, old))
        return above / below * old - gradient if below and above / below > 0 else None
