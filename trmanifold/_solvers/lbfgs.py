"""Limited-memory BFGS with the metric as its initial operator."""

import collections
from typing import Any, Unpack

from trmanifold._base import checks
from trmanifold._solvers.descent import Descent, checked_searcher
from trmanifold._solvers.landscape import Iterate, Landscape
from trmanifold._solvers.line_search import Armijo, Line, parabolic_step
from trmanifold._solvers.loop import Rules, Solver, Stepper


class LBFGS(Solver):
    """Limited-memory BFGS, whose estimate of the inverse Hessian starts from γ H⁻¹.

    H is the metric at the current point, and γ = ⟨s, y⟩ / ⟨y, H⁻¹ y⟩ for the last step s and change
    of the Euclidean gradient y. It usually needs the fewest passes over the samples.

    Parameters
    ----------
    line_searcher : optional
        By default ``Armijo(1.0)``.
    memory : int
        How many steps to remember. Each takes two vectors of the size of the cores.
    **rules
        The stopping rules of `Solver`.
    """

    def __init__(
        self, line_searcher: Any = None, *, memory: int = 6, **rules: Unpack[Rules]
    ) -> None:
        super().__init__(**rules)
        self._line_searcher = checked_searcher(line_searcher, Armijo(1.0))
        self._memory = checks.integer("memory", memory, 1)

    def _stepper(self, landscape: Landscape) -> Stepper:
        return _QuasiNewton(landscape, self._line_searcher, self._memory)


class _QuasiNewton(Descent):
    def __init__(self, landscape: Landscape, line_searcher: Any, memory: int) -> None:
        super().__init__(landscape, line_searcher)
        self._pairs: collections.deque[tuple[Any, Any, float]] = collections.deque(maxlen=memory)

    def direction(self, current: Iterate) -> Any:
        landscape, point = self.landscape, current.point
        self._remember(current)
        if not self._pairs:  # nothing gives the step a scale yet, so measure the curvature
            downhill = -landscape.precondition(point, current.gradient)
            slope = landscape.pair(point, current.differential, downhill)
            line = Line(landscape, self.manifold, point, downhill, current.cost, slope)
            return parabolic_step(line, line.first_guess()) * downhill
        covector, weights = current.differential, []
        for step, change, curvature in reversed(self._pairs):
            weights.append(landscape.pair(point, covector, step) / curvature)
            covector = covector - weights[-1] * change
        _, change, curvature = self._pairs[-1]
        scale = curvature / landscape.pair(point, change, landscape.sharpen(point, change))
        vector = scale * landscape.sharpen(point, covector)
        for (step, change, curvature), weight in zip(self._pairs, reversed(weights), strict=True):
            vector = vector + (weight - landscape.pair(point, change, vector) / curvature) * step
        return -vector

    def _remember(self, current: Iterate) -> None:
        if not self.last:
            self._pairs.clear()
            return
        for k, (step, change, curvature) in enumerate(list(self._pairs)):
            self._pairs[k] = (
                self.transported(current, step),
                self.transported(current, change),
                curvature,
            )
        step = self.last_step(current)
        change = current.differential - self.transported(current, self.last.differential)
        curvature = self.landscape.pair(current.point, change, step)
        if curvature > 0:  # otherwise the estimate would not stay positive definite
            self._pairs.append((step, change, curvature))
