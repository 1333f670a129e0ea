"""How our solvers precondition a cost of the user's own, of which they know only the values."""

import math

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from trmanifold._geometry.frames import AnyPoint, Vector
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.metrics import gram_operator, has_default_shift, is_the_papers
from trmanifold._geometry.operators import Operator
from trmanifold._solvers.line_search import Line, parabolic_step

_DRIFT = 1.5  # a smaller change of the scales is not worth disturbing a solver's memory
_LONGEST_PAUSE = 8  # in steps
_ABOVE_ROUNDING = 1e3


def damped(
    manifold: Manifold, point: AnyPoint, step: Vector, vector: Vector, run: object
) -> Vector:
    """Damp a gradient under the default metric, as our problems do by their training error.

    In that error's place stands the square of the last step's share of the tensor. The damped
    metric is kept with the point, under the key `run`.
    """
    if isinstance(manifold, Product):
        parts = zip(manifold.manifolds, point, step, vector, strict=True)
        return type(vector)(damped(*part, run) for part in parts)
    metric = manifold.metric if isinstance(manifold, ProductUnfoldingManifold) else None
    if not (metric and is_the_papers(metric) and has_default_shift(metric)):
        return vector

    def operator() -> Operator:
        length, size = manifold.norm(at, step), manifold.norm(at, at) / math.sqrt(len(at))
        return gram_operator(manifold, at, float(length / size) ** 2 if 0 < length < size else 1)

    at = manifold._snapshot(point)
    return manifold._converted(at, vector, at.cached(run, operator, metric))


class Balance:
    """Scales for the factors of a product: the inverse of the cost's curvature in each.

    The factors' metrics share no unit. Under the default metric a ring's curvature is about 1, and
    that of a Stiefel factor beside it about the ring's squared norm: no one step suits both.
    """

    def __init__(self, product: Product) -> None:
        self._factors = product.manifolds
        self._scales, self._steps = [1.0] * len(self._factors), [0.0] * len(self._factors)
        self._pause = self._waited = 0
        self.point: AnyPoint = None  # where `measure` was last called

    def scaled(self, vector: Vector) -> Vector:
        """Scale each factor's part of a tangent vector."""
        return type(vector)(scale * part for scale, part in zip(self._scales, vector, strict=True))

    def measure(self, line: Line, epsilon: float) -> None:
        """Find each factor's own best step along a line, less often while that changes little."""
        self.point, self._waited = line.point, self._waited + 1
        if self._waited < self._pause:
            return
        for k in range(len(self._factors)):
            part = self._part(line, k)
            trial = part.slope < 0 and (self._steps[k] or part.first_guess())
            if -trial * part.slope > _ABOVE_ROUNDING * epsilon * abs(line.cost):
                self._steps[k] = parabolic_step(part, trial)
        unit = next(filter(None, self._steps), 1.0)
        scales = [step / unit or 1.0 for step in self._steps]
        changes = (abs(math.log(new / old)) for new, old in zip(scales, self._scales, strict=True))
        if max(changes) > math.log(_DRIFT):
            self._scales, self._pause = scales, 0
        self._waited, self._pause = 0, min(2 * self._pause or 1, _LONGEST_PAUSE)

    def _part(self, line: Line, k: int) -> Line:
        factor, point, direction = self._factors[k], line.point, line.direction[k]
        slope = float(factor.inner_product(point[k], line.gradient()[k], direction))

        def cost(part: AnyPoint) -> float:
            return line.function([*point[:k], part, *point[k + 1 :]])

        return Line(cost, factor, point[k], direction, line.cost, slope)
