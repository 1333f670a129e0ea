import copy
import pickle

import numpy as np
import pytest
import reference
from pymanopt.manifolds.manifold import Manifold
from reference import assert_close, assert_same, flat

import trmanifold as trm

SHAPE, RANK = (4, 6, 5), (2, 4, 3)


@pytest.fixture
def manifold():
    return trm.ProductUnfoldingManifold(SHAPE, RANK, seed=0)


def test_a_point_is_the_mode_2_unfoldings(manifold):
    ring = trm.TensorRing.random(SHAPE, RANK, seed=0)
    point = manifold.from_ring(ring)
    assert isinstance(manifold, Manifold)
    assert (manifold.dim, manifold.point_layout) == (flat(point).size, 3)
    for matrix, core in zip(point, ring.cores, strict=True):
        for a, i, b in np.ndindex(core.shape):
            assert matrix[i, a + b * len(core)] == core[a, i, b]
    back = manifold.to_ring(point)
    point[0][:] = 0
    assert_same(back.cores, ring.cores)


def test_retraction_adds_and_transport_keeps(manifold):
    point, vector = (reference.random_point(SHAPE, RANK, seed) for seed in range(2))
    moved = manifold.retraction(point, vector)
    assert_close(flat(moved), flat(point) + flat(vector))
    assert_same(manifold.transport(point, moved, vector), vector)
    assert_same(manifold.projection(point, vector), vector)
    assert_same(manifold.retraction(point, manifold.zero_vector(point)), point)


@pytest.mark.parametrize("name", ["exp", "log", "dist"])
def test_flat_maps_are_not_passed_off_as_the_metrics(manifold, name):
    with pytest.raises(NotImplementedError):
        getattr(manifold, name)(manifold.random_point(), manifold.random_point())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_tangent_arithmetic(dtype):
    manifold = trm.ProductUnfoldingManifold((3, 3, 3), 2, seed=0)  # blocks of one shape
    point = [matrix.astype(dtype) for matrix in manifold.random_point()]
    u, v = (manifold.random_tangent_vector(point) for _ in range(2))
    a, b, total = flat(u), flat(v), u
    total += v
    two = np.float64(2)
    for actual, expected in [
        (total, a + b),
        (u, a),
        (u - v, a - b),
        (list(u) + v, a + b),
        (list(u) - v, a - b),
        (-u, -a),
        (two * u, 2 * a),
        (u * 2, 2 * a),
        (u / two, a / 2),
    ]:
        assert type(actual) is type(u)
        assert flat(actual).dtype == dtype
        assert_close(flat(actual), expected)
    assert manifold.norm(point, u) == pytest.approx(1, rel=1e-5)
    assert type(manifold.norm(point, u)) is type(manifold.inner_product(point, u, v)) is np.float64


def test_editing_arguments_and_results_leaves_no_stale_state(manifold):
    point = manifold.random_point()
    manifold.gram_matrices(point)[0][:] = 0
    assert_close(manifold.gram_matrices(point), reference.grams(point, RANK))
    point[2][-1, -1] += 1
    assert_close(manifold.gram_matrices(point), reference.grams(point, RANK))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_work_alike(manifold, clone):
    point = manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    other = clone(manifold)
    assert other.norm(point, 2 * clone(vector)) == pytest.approx(2)
    assert_same(other.random_point(), manifold.random_point())


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ([(2, 2)], ValueError, "2 entries"),
        ([(2, 2, 2, 3)], ValueError, "last equal to the first"),
        ([0], ValueError, "at least 1"),
        ([2.5], TypeError, "integer"),
        ([True], TypeError, "integer"),
        ([None], TypeError, "integer"),
        ([10**4], ValueError, "Lower the rank"),
        ([2, "euclidean"], TypeError, "metric"),
        ([2, trm.EuclideanMetric], TypeError, "the class EuclideanMetric"),
    ],
)
def test_bad_arguments(arguments, error, cause):
    with pytest.raises(error, match=cause):
        trm.ProductUnfoldingManifold(SHAPE, *arguments)


def test_bad_points_and_vectors(manifold):
    point, ring = manifold.random_point(), trm.TensorRing.random(SHAPE, 2)
    with pytest.raises(ValueError, match="ring has shape"):
        manifold.from_ring(ring)
    with pytest.raises(TypeError, match="TensorRing"):
        manifold.from_ring(ring.cores)
    with pytest.raises(ValueError, match="shapes"):
        manifold.to_ring(point[:2])
    with pytest.raises(ValueError, match="tangent_vector must"):
        manifold.norm(point, point[::-1])
    with pytest.raises(ValueError, match="NaN"):
        manifold.norm([matrix * np.nan for matrix in point], point)
