"""Taylor tests of a problem's gradient and Hessian."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pymanopt
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import HostArray
from trmanifold._geometry.frames import AnyPoint, Vector
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._problem.problem import RingProblem
from trmanifold._solvers.objective import leaves, point_on

_ABOVE_NOISE = 30
_FITTED_STEPS = 4
_LONGEST_STEP = 2.0**40


@dataclass(frozen=True, eq=False)
class DerivativeCheck:
    """The outcome of `check_gradient` or `check_hessian`. It is true if the check passed."""

    slope: float
    passed: bool
    steps: HostArray = field(repr=False)
    errors: HostArray = field(repr=False)

    def __bool__(self) -> bool:
        return self.passed


def check_gradient(
    problem: pymanopt.Problem, point: AnyPoint = None, *, seed: checks.Seed = 0
) -> DerivativeCheck:
    """Test a problem's Riemannian gradient against its cost, along a random direction.

    The linear model's error falls as step² if the gradient is right, and as step if it is wrong.

    Parameters
    ----------
    problem : pymanopt.Problem
        On any manifold.
    point : optional
        Where to test. By default a `CompletionProblem`'s initial point, or a random one.
    seed : int or numpy.random.Generator, optional
        Fixes the direction and the default point.

    Returns
    -------
    check
        With the attributes ``steps`` and ``errors`` (the model's error, down to where rounding
        takes over), ``slope`` (of their logarithms at the shortest steps; infinite if the model is
        exact) and ``passed`` (whether the slope is above 1.5).
    """
    point, direction, _ = _draw(problem, point, seed)
    manifold = problem.manifold
    slope = manifold.inner_product(point, problem.riemannian_gradient(point), direction)
    return _taylor_test(
        problem,
        point,
        lambda step: manifold.retraction(point, step * direction),
        [(1, float(slope))],
    )


def check_hessian(
    problem: pymanopt.Problem, point: AnyPoint = None, *, seed: checks.Seed = 0
) -> DerivativeCheck:
    """Test a problem's Riemannian Hessian against its cost, along a random direction.

    The quadratic model's error falls as step³ if the gradient and the Hessian are right. On a
    `ProductUnfoldingManifold` the retraction is not a geodesic, so the model has a connection
    term. It is taken from differences of the metric, so a wrong `Metric.connection` fails too.
    Other manifolds move by ``exp``; without that, their retraction must be of second order.

    Parameters
    ----------
    problem, point, seed
        As for `check_gradient`.

    Returns
    -------
    check
        As for `check_gradient`. It passes if the slope is above 2.5 and the Hessian is symmetric.
    """
    point, direction, other = _draw(problem, point, seed)
    manifold, gradient = problem.manifold, problem.riemannian_gradient(point)

    def inner(left: Vector, right: Vector) -> float:
        return float(manifold.inner_product(point, left, right))

    product, other_product = (problem.riemannian_hessian(point, v) for v in (direction, other))
    curvatures = inner(product, direction), *_connection(manifold, point, direction, gradient)
    model = [(1, inner(gradient, direction)), *((2, part / 2) for part in curvatures)]
    check = _taylor_test(problem, point, lambda t: _move(manifold, point, t * direction), model)
    # The model sees only the Hessian's symmetric part.
    asymmetry = abs(inner(product, other) - inner(other_product, direction))
    size = math.sqrt(abs(inner(product, product))) * math.sqrt(inner(other, other))
    passed = check.passed and asymmetry <= _accuracy(point) * size
    return DerivativeCheck(check.slope, passed, check.steps, check.errors)


def _taylor_test(
    problem: pymanopt.Problem,
    point: AnyPoint,
    curve: Callable[[float], AnyPoint],
    model: list[tuple[int, float]],
) -> DerivativeCheck:
    """Halve the step until the model's error is down to rounding.

    The model lists powers and their coefficients. Those that may cancel are listed apart, as
    their rounding errors do not.
    """
    cost, epsilon = float(problem.cost(point)), _epsilon(point)
    if not math.isfinite(cost):
        raise ValueError(f"The cost is {cost} at point. Test at a point where it is finite.")

    def terms(step: float) -> list[float]:
        return [coefficient * step**power for power, coefficient in model]

    @functools.cache
    def error(step: float) -> float:
        # Both ways, as on one side terms of opposite signs can cancel and bend the slope.
        with np.errstate(all="ignore"):
            misses = [float(problem.cost(curve(t))) - cost - sum(terms(t)) for t in (step, -step)]
        return max(math.inf if math.isnan(miss) else abs(miss) for miss in misses)

    # Near a solution the cost's rounding is far above epsilon times the cost, so measure it.
    noise = _ABOVE_NOISE * max(epsilon * abs(cost), *(error(k * epsilon) for k in (2, 3, 5)))
    if not math.isfinite(noise):
        return DerivativeCheck(math.nan, False, np.empty(0), np.empty(0))

    def measured(accuracy: float) -> DerivativeCheck:
        def floor(step: float) -> float:
            return noise + accuracy * sum(map(abs, terms(step)))

        step = 1.0
        while step < _LONGEST_STEP and error(step) <= 100 * floor(step):
            step *= 16
        steps = []
        while step > epsilon and error(step) > floor(step):
            if math.isfinite(error(step)):
                steps.append(step)
            step /= 2
        errors, slope = [error(step) for step in steps], math.inf
        if len(steps) > 1:
            logs = np.log([steps, errors])[:, -_FITTED_STEPS:]
            slope = float(np.polyfit(logs[0], logs[1], 1)[0])
        return DerivativeCheck(slope, slope > model[-1][0] + 0.5, np.array(steps), np.array(errors))

    # Shorter steps give a cleaner slope, unless an ill-conditioned metric has blurred the model.
    return measured(_accuracy(point) ** 2) or measured(_accuracy(point))


def _draw(
    problem: pymanopt.Problem, point: AnyPoint, seed: checks.Seed
) -> tuple[AnyPoint, Vector, Vector]:
    """Return the point and two directions."""
    checks.instance("problem", problem, pymanopt.Problem, "Wrap the cost in pymanopt.Problem.")
    manifold, generator = problem.manifold, checks.generator(seed)
    point = None if point is None else point_on(manifold, "point", point)
    if isinstance(problem, RingProblem):
        point = problem.initial_point(generator) if point is None else point
        point = problem._function.matching("point", point)  # its dtype sets the rounding
    # Pymanopt's manifolds draw from NumPy's global generator.
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(generator.integers(2**32))  # noqa: NPY002
    try:
        point = _random_point(manifold, generator) if point is None else point
        first, second = (_direction(manifold, point, generator) for _ in range(2))
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return point, first, second


def _random_point(manifold: Manifold, generator: np.random.Generator) -> AnyPoint:
    if isinstance(manifold, Product):
        return [_random_point(factor, generator) for factor in manifold.manifolds]
    if isinstance(manifold, ProductUnfoldingManifold):
        return manifold._random_point(generator)
    return manifold.random_point()


def _direction(manifold: Manifold, point: AnyPoint, generator: np.random.Generator) -> Vector:
    """Draw a tangent vector whose parts are as large as the point's, so steps have no units."""
    if isinstance(manifold, Product):
        pairs = zip(manifold.manifolds, point, strict=True)
        return manifold.to_tangent_space(point, [_direction(*pair, generator) for pair in pairs])
    if isinstance(manifold, ProductUnfoldingManifold):
        draws = [(arrays.normal(generator, x.shape, manifold.complex_valued), x) for x in point]
        parts = [arrays.floats_like(_size(x) / _size(draw) * draw, x) for draw, x in draws]
        return manifold.projection(point, parts)
    vector = manifold.random_tangent_vector(point)
    return _size(point) / _size(vector) * vector


def _move(manifold: Manifold, point: AnyPoint, vector: Vector) -> AnyPoint:
    if isinstance(manifold, Product):
        return [_move(*part) for part in zip(manifold.manifolds, point, vector, strict=True)]
    try:
        return manifold.exp(point, vector)
    except NotImplementedError:
        return manifold.retraction(point, vector)


def _connection(
    manifold: Manifold, point: AnyPoint, direction: Vector, gradient: Vector
) -> list[float]:
    """Return the terms of g(v, Γ(ξ, ξ)) = Dg[ξ](ξ, v) - ½ Dg[v](ξ, ξ), for `_move`'s curve."""
    if isinstance(manifold, Product):
        parts = zip(manifold.manifolds, point, direction, gradient, strict=True)
        return [term for part in parts for term in _connection(*part)]
    if not isinstance(manifold, ProductUnfoldingManifold):
        return []

    def variation(along: Vector, other: Vector) -> float:
        along = manifold.to_tangent_space(point, along)
        step = _accuracy(point) / max(
            _size(part, 0.0) / _size(matrix) or _epsilon(point)
            for part, matrix in zip(along, point, strict=True)
        )
        ahead, behind = (
            manifold.inner_product(manifold.retraction(point, t * along), direction, other)
            for t in (step, -step)
        )
        return float(ahead - behind) / (2 * step)

    return [variation(direction, gradient), -variation(gradient, direction) / 2]


def _size(value: object, if_zero: float = 1.0) -> float:
    """Return the largest magnitude of an entry."""
    return max(float(np.abs(arrays.to_host(leaf)).max()) for leaf in leaves(value)) or if_zero


def _epsilon(point: AnyPoint) -> float:
    dtypes = (np.result_type(arrays.to_host(leaf), 1.0) for leaf in leaves(point))
    return max(float(np.finfo(dtype).eps) for dtype in dtypes)


def _accuracy(point: AnyPoint) -> float:
    """Return the relative error allowed to a derivative that has been through a metric."""
    return float(_epsilon(point) ** (1 / 3))
