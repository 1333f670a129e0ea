"""High orders, where the metric's matrices leave the range of the dtype."""

import math

import numpy as np
import pytest
import reference
from reference import assert_close, flat

import trmanifold as trm


@pytest.mark.parametrize("kind", [trm.ProductUnfoldingManifold, trm.UniformRingManifold])
@pytest.mark.parametrize(
    ("order", "rank", "norm"), [(3, 4, None), (16, 4, 1e3), (400, 4, 1e3), (400, 1, 1)]
)
def test_a_random_point_is_the_uniform_draws_at_a_moderate_norm(kind, order, rank, norm):
    manifold = kind((2,) * order, rank, seed=3)
    point, draws = manifold.random_point(), np.random.default_rng(3).random((order, 2, rank**2))
    if norm:
        assert manifold.to_ring(point).norm() == pytest.approx(norm)
    else:
        np.testing.assert_array_equal(point[0], draws[0])
    ratios = np.array(point) / (draws[0] if kind is trm.UniformRingManifold else draws)
    assert np.ptp(ratios) < 1e-14
    assert math.isfinite(manifold.typical_dist**2)


@pytest.mark.parametrize(("order", "dtype"), [(48, np.float32), (400, np.float64)])
def test_a_random_tangent_vector_has_length_one(order, dtype):
    manifold = trm.ProductUnfoldingManifold((2,) * order, 4, seed=0)
    point = list(np.random.default_rng(0).random((order, 2, 16)).astype(dtype))
    assert manifold.norm(point, manifold.random_tangent_vector(point)) == pytest.approx(1, rel=1e-3)
    size = math.sqrt(order) * float(manifold.to_ring(point).norm())
    assert manifold.norm(point, point) == pytest.approx(size, rel=1e-3)


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize(
    ("single", "power"), [(True, 16), (True, -16), (False, 125), (False, -125)]
)
@pytest.mark.parametrize(
    "kind", [trm.ProductUnfoldingManifold, trm.QuotientRingManifold, trm.UniformRingManifold]
)
def test_every_map_follows_the_scale_of_the_cores(kind, single, power, complex_valued):
    """Cores times c make H c¹⁰ times as large, which is out of range; the results are not."""
    shape, rank = (4,) * 6, (2,) * 6
    manifold = kind(shape, rank, complex_valued=complex_valued)
    dtype = np.result_type(np.float32 if single else float, 1j if complex_valued else 1)
    x, u, v, w = (
        [reference.random_point(shape, rank, seed, complex_valued)[0].astype(dtype)] * 6
        for seed in range(4)
    )
    c, half, accuracy = 2.0**power, 2.0 ** (5 * power), 2e-3 if single else 1e-7

    def times(factor, vector):
        return [factor * part for part in vector]

    far = times(c, x)
    assert manifold.norm(far, u) / half == pytest.approx(manifold.norm(x, u), rel=accuracy)
    product = manifold.inner_product(far, u, times(1 / half, v))
    assert product / half == pytest.approx(manifold.inner_product(x, u, v), rel=accuracy)
    assert_close(flat(manifold.projection(far, u)), flat(manifold.projection(x, u)), accuracy)
    gradient = manifold.euclidean_to_riemannian_gradient(far, times(half, u))
    expected = manifold.euclidean_to_riemannian_gradient(x, u)
    assert_close(half * flat(gradient), flat(expected), accuracy)
    hessian = manifold.euclidean_to_riemannian_hessian(far, times(half, u), times(half / c, v), w)
    expected = manifold.euclidean_to_riemannian_hessian(x, u, v, w)
    assert_close(c * half * flat(hessian), flat(expected), accuracy)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_an_absolute_shift_beside_gram_matrices_out_of_range(scale):
    manifold = trm.ProductUnfoldingManifold((3, 3, 3), 1, trm.PreconditionedMetric(4.0))
    point, ones = [np.full((3, 1), scale)] * 3, [np.ones((3, 1))] * 3
    assert manifold.norm(point, ones) == pytest.approx(3 * math.hypot(3 * scale**2, 2))


@pytest.mark.parametrize("value", [1e-3, 1e3, 1e9])
def test_a_problem_lets_the_random_point_be_as_large_as_its_data(value):
    manifold = trm.ProductUnfoldingManifold((2,) * 16, 4, seed=3)
    trm.CompletionProblem(manifold, trm.Observations([[0] * 16, [1] * 16], [value] * 2, (2,) * 16))
    drawn = manifold.to_ring(np.random.default_rng(3).random((16, 2, 16))).norm()
    expected = min(drawn, max(1e3, 2**8 * value))
    assert manifold.to_ring(manifold.random_point()).norm() == pytest.approx(expected)
