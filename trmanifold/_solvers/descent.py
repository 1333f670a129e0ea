"""The paper's two solvers."""

from collections.abc import Iterator
from typing import Unpack

from trmanifold._base import checks
from trmanifold._geometry.frames import Vector, read
from trmanifold._problem.cost import Cost
from trmanifold._solvers.line_search import (
    Armijo,
    LineSearcher,
    ParabolicLineSearch,
    checked_searcher,
)
from trmanifold._solvers.loop import Rules, Solver
from trmanifold._solvers.objective import Iterate, Objective


class SteepestDescent(Solver):
    """Riemannian gradient descent, TR-RGD: steps along -grad f.

    Parameters
    ----------
    line_searcher : optional
        By default ``Armijo()``, from the RBB2 step. Pymanopt's work too.
    **rules
        The stopping rules of `Solver`.

    References
    ----------
    Algorithm 1 of B. Gao, R. Peng and Y. Yuan, "Riemannian preconditioned algorithms for tensor
    completion via tensor ring decomposition", Computational Optimization and Applications 88, 2024.
    """

    def __init__(self, line_searcher: LineSearcher | None = None, **rules: Unpack[Rules]) -> None:
        super().__init__(**rules)
        self.line_searcher = checked_searcher(Armijo() if line_searcher is None else line_searcher)

    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterate after each search along the gradient."""
        while found := objective.search(current, objective._downhill(current), self.line_searcher):
            yield (current := found)


class ConjugateGradient(Solver):
    """Riemannian conjugate gradients, TR-RCG: steps along η = -grad f + β η_old.

    With Y the change of the gradient, β = max(g(Y, grad f) / g(Y, η_old), 0), the rule HS+.

    Parameters
    ----------
    line_searcher : optional
        By default ``ParabolicLineSearch()``. Pymanopt's work too.
    restart_margin : float
        Take β = 0 after a step that overshot: when g(η_old, grad f) is at least this share of
        ‖grad f‖². The paper's rule is 0. After a good line search that product is close to 0 and
        its sign is chance, so that rule throws away every other direction.
    **rules
        The stopping rules of `Solver`.

    References
    ----------
    Algorithm 2 of B. Gao, R. Peng and Y. Yuan, "Riemannian preconditioned algorithms for tensor
    completion via tensor ring decomposition", Computational Optimization and Applications 88, 2024.
    """

    def __init__(
        self,
        line_searcher: LineSearcher | None = None,
        *,
        restart_margin: float = 0.1,
        **rules: Unpack[Rules],
    ) -> None:
        super().__init__(**rules)
        searcher = ParabolicLineSearch() if line_searcher is None else line_searcher
        self.line_searcher = checked_searcher(searcher)
        self.restart_margin = checks.number("restart_margin", restart_margin, below=None)

    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterate after each search along a conjugate direction."""
        objective._conjugate = isinstance(objective.cost, Cost)  # others may be preconditioned
        direction = objective._downhill(current)
        while found := objective.search(current, direction, self.line_searcher):
            yield found
            direction, current = self._direction(objective, current, direction, found), found

    def _direction(self, objective: Objective, last: Iterate, old: Vector, now: Iterate) -> Vector:
        transport, downhill = objective.manifold.transport, objective._downhill(now)
        old, old_gradient = (transport(last.point, now.point, v) for v in (old, last.gradient))
        change = now._frame.lower(now.gradient - old_gradient)
        overshoot, slope, below, above = read(
            *(now._frame.pair(c, v) for c in (now._differential, change) for v in (old, downhill))
        )
        beta = -above / below if below else 0.0
        restart = overshoot >= self.restart_margin * now.gradient_norm**2
        if restart or not beta > 0 or beta * overshoot + slope >= 0:  # the last would lead uphill
            return downhill
        return downhill + beta * old
