"""The paper's two solvers."""

from collections.abc import Iterator
from typing import Unpack

from trmanifold._base import checks
from trmanifold._geometry.frames import Vector, read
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
        self.line_searcher = checked_searcher(line_searcher, Armijo())

    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterate after each search along the gradient."""
        while True:
            downhill = objective._downhill(current)
            if not (found := objective._search(current, downhill, self.line_searcher, downhill)):
                return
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
        self.line_searcher = checked_searcher(line_searcher, ParabolicLineSearch())
        self.restart_margin = checks.number("restart_margin", restart_margin, below=None)

    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterate after each search along a conjugate direction."""
        direction = downhill = objective._downhill(current)
        while found := objective._search(current, direction, self.line_searcher, downhill):
            yield found
            downhill = objective._downhill(found)
            direction, current = self._direction(current, direction, found, downhill), found

    def _direction(self, last: Iterate, old: Vector, now: Iterate, downhill: Vector) -> Vector:
        frame, source, differential = now._frame, last._frame, now._differential
        old = frame.carried(source, old)
        change = frame.lower(now.gradient - frame.carried(source, last.gradient))
        overshoot, slope, below, above = read(
            frame.pair(differential, old),
            frame.pair(differential, downhill),
            frame.pair(change, old),
            frame.pair(change, downhill),
        )
        beta = -above / below if below else 0.0
        restart = overshoot >= self.restart_margin * -slope
        if restart or not beta > 0 or beta * overshoot + slope >= 0:  # the last would lead uphill
            return downhill
        return downhill + beta * old
