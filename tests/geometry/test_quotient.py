import pickle

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close, error_on, flat

import trmanifold as trm

SHAPE, RANK = (7, 8, 5), (2, 3, 2)
DATA = reference.random_observations(SHAPE)
POINT, U, V = (reference.random_point(SHAPE, RANK, seed) for seed in range(3))
METRICS = {
    "default": None,
    "shifted": trm.PreconditionedMetric(30.0),
    "euclidean": trm.EuclideanMetric(),
    "sampled": trm.SampledMetric(DATA),
}


def acted(point, rank, action, generator):
    """Apply `action(left, slices, right)` to each core, with a random matrix on each bond."""
    matrices = [generator.standard_normal((r, r)) for r in rank]
    cores = reference.cores_of(point, rank)
    sides = zip(matrices, cores, matrices[1:] + matrices[:1], strict=True)
    moved = (action(left, core.transpose(1, 0, 2), right) for left, core, right in sides)
    return [slices.transpose(0, 2, 1).reshape(len(slices), -1) for slices in moved]


def vertical(point, rank, seed=0):
    return acted(point, rank, lambda a, u, b: a @ u - u @ b, np.random.default_rng(seed))


def regauged(point):
    return acted(point, RANK, lambda a, u, b: a @ u @ np.linalg.inv(b), np.random.default_rng(0))


@pytest.mark.parametrize("name", METRICS)
def test_the_projection_is_orthogonal_and_removes_the_gauge(name):
    manifold = pickle.loads(pickle.dumps(trm.QuotientRingManifold(SHAPE, RANK, METRICS[name])))
    gauge, inner = vertical(POINT, RANK), manifold.inner_product
    u, v = (manifold.projection(POINT, vector) for vector in (U, V))
    assert abs(flat(manifold.projection(POINT, gauge))).max() < 1e-11
    assert_close(manifold.projection(POINT, u), u)
    assert_close(inner(POINT, u, V), inner(POINT, U, v))
    for vector in u, manifold.random_tangent_vector(POINT), manifold.transport(V, POINT, U):
        sizes = manifold.norm(POINT, vector) * manifold.norm(POINT, gauge)
        assert abs(inner(POINT, vector, gauge)) < 1e-12 * sizes
    changes = (reference.derivative(lambda x: reference.full(x, RANK), POINT, w) for w in (u, U))
    assert_close(*changes)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 2), min_size=3, max_size=4) | st.just([1, 3]), st.integers(0, 1))
def test_the_dimension_is_the_rank_of_the_jacobian(rank, spare):
    shape = np.multiply(rank, np.roll(rank, -1)) + spare
    manifold, point = trm.QuotientRingManifold(shape, rank), reference.random_point(shape, rank)
    directions = [reference.random_point(shape, rank, s) for s in range(1, flat(point).size + 3)]
    slopes = [reference.derivative(lambda x: reference.full(x, rank), point, v) for v in directions]
    assert np.linalg.matrix_rank([slope.ravel() for slope in slopes], 1e-8) == manifold.dim
    projected = [flat(manifold.projection(point, v)) for v in directions]
    assert np.linalg.matrix_rank(projected, 1e-6) == manifold.dim


def test_the_default_geometry_does_not_depend_on_the_gauge():
    problem = trm.CompletionProblem(trm.QuotientRingManifold(SHAPE, RANK), DATA)
    u, moved = problem.manifold.projection(POINT, U), regauged(POINT)
    assert_close(problem.manifold.projection(moved, regauged(U)), regauged(u), 1e-4)
    product = problem.riemannian_hessian(POINT, u)
    assert_close(problem.riemannian_hessian(moved, regauged(u)), regauged(product), 1e-4)


@pytest.mark.parametrize("name", ["default", "shifted", "euclidean"])
@pytest.mark.parametrize("regularization", [0, 1])
def test_the_derivatives_pass_their_checks(name, regularization):
    manifold = trm.QuotientRingManifold(SHAPE, RANK, METRICS[name])
    problem = trm.CompletionProblem(manifold, DATA, regularization)
    assert trm.check_gradient(problem).slope == pytest.approx(2, abs=0.2)
    assert trm.check_hessian(problem).passed
    product = problem.riemannian_hessian(POINT, manifold.projection(POINT, U))
    assert_close(manifold.projection(POINT, product), product)


@pytest.mark.parametrize("optimizer", reference.OPTIMIZERS.values(), ids=reference.OPTIMIZERS)
def test_every_optimizer_completes_a_ring(optimizer):
    train, test = reference.completion((12, 11, 10), 2, 800)
    problem = trm.CompletionProblem(trm.QuotientRingManifold(train.shape, 2), train)
    point = optimizer.run(problem, initial_point=problem.initial_point(0)).point
    assert error_on(test, problem, point) < 1e-5


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1), (float, 1e-9), (float, 1e9)])
def test_any_precision_and_units(dtype, scale):
    train, test = reference.completion((12, 11, 10), 2, 800, dtype=dtype, scale=scale)
    problem = trm.CompletionProblem(trm.QuotientRingManifold(train.shape, 2), train)
    result = trm.LBFGS().run(problem)
    assert (result.converged, flat(result.point).dtype) == (True, dtype)
    assert error_on(test, problem, result.point) < 1e-5


@pytest.mark.parametrize("point", [[0 * m for m in POINT], [1 + 0 * m for m in POINT]])
def test_a_point_without_full_rank_still_has_a_projection(point):
    manifold = trm.QuotientRingManifold(SHAPE, RANK, trm.EuclideanMetric())
    assert abs(flat(manifold.projection(point, vertical(point, RANK)))).max() < 1e-9
    assert 0 < manifold.norm(point, manifold.projection(point, U)) <= manifold.norm(point, U)


def test_ranks_with_more_freedom_than_the_gauge_are_refused():
    with pytest.raises(ValueError, match="mode 2 has 6 columns and only 5 rows"):
        trm.QuotientRingManifold(SHAPE, (2, 2, 3))
    with pytest.raises(ValueError, match=r"\(1, 6\)"):
        trm.QuotientRingManifold((9, 9), (2, 3))
