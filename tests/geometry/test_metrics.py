import pickle

import numpy as np
import pytest
import reference
from reference import assert_close, flat

import trmanifold as trm

SHAPE, RANK = (3, 4, 3), (2, 1, 2)
OBSERVATIONS = reference.random_observations(SHAPE)
POINT, U, V = (reference.random_point(SHAPE, RANK, seed) for seed in range(3))


class Given(trm.Metric):
    def __init__(self, function):
        self.function = function

    def matrices(self, manifold, point):
        return [self.function(matrix) for matrix in point]


def weighted_rows(matrix):
    return (1 + matrix**2)[:, :, None] * np.eye(matrix.shape[1])


def shifted(grams, delta):
    return [gram + delta * np.eye(gram.shape[-1]) for gram in grams]


def sampled_grams():
    rate = len(OBSERVATIONS) / np.prod(SHAPE)
    return [reference.row_grams(POINT, RANK, OBSERVATIONS.indices, k) / rate for k in range(3)]


@pytest.mark.parametrize(
    ("metric", "matrices"),
    [
        (trm.EuclideanMetric(), [np.eye(matrix.shape[1]) for matrix in POINT]),
        (trm.PreconditionedMetric(0.3), shifted(reference.grams(POINT, RANK), 0.3)),
        (trm.PreconditionedMetric(), reference.grams(POINT, RANK)),
        (trm.SampledMetric(OBSERVATIONS, 0.3), shifted(sampled_grams(), 0.3)),
        (Given(weighted_rows), [weighted_rows(matrix) for matrix in POINT]),
    ],
)
def test_inner_product_and_gradient_follow_the_definition(metric, matrices):
    manifold = pickle.loads(pickle.dumps(trm.ProductUnfoldingManifold(SHAPE, RANK, metric)))
    lowered = [(h @ u[..., None])[..., 0] for h, u in zip(matrices, U, strict=True)]
    assert manifold.inner_product(POINT, U, V) == pytest.approx(flat(lowered) @ flat(V), rel=1e-7)
    assert manifold.norm(POINT, U) ** 2 == pytest.approx(flat(lowered) @ flat(U), rel=1e-7)
    assert_close(manifold.euclidean_to_riemannian_gradient(POINT, lowered), U, 1e-7)


@pytest.mark.parametrize("delta", [None, 0.3])
@pytest.mark.parametrize(
    ("shape", "rank"), [((4, 5), (1, 2)), (SHAPE, RANK), ((2, 3, 2, 2), (2, 1, 2, 2))]
)
def test_hessian_has_the_christoffel_terms_of_the_metric(shape, rank, delta):
    observations = reference.random_observations(shape)
    problem = reference.problem_on(observations, rank, trm.PreconditionedMetric(delta))
    point, u, v = (reference.random_point(shape, rank, seed) for seed in range(3))
    basis = np.eye(problem.manifold.dim)

    def unflat(vector):
        parts = np.split(vector, np.cumsum([matrix.size for matrix in point])[:-1])
        return [part.reshape(matrix.shape) for part, matrix in zip(parts, point, strict=True)]

    def metric(at):
        grams = shifted(reference.grams(at, rank), delta or 0)
        return np.array([flat(map(np.matmul, unflat(row), grams)) for row in basis])

    slopes = np.array([reference.derivative(metric, point, unflat(row)) for row in basis])
    first_kind = (slopes + slopes.transpose(1, 0, 2) - slopes.transpose(1, 2, 0)) / 2
    gradient = np.linalg.solve(metric(point), flat(problem.euclidean_gradient(point)))
    lowered = flat(problem.euclidean_hessian(point, u)) - flat(u) @ (first_kind @ gradient)
    product = problem.riemannian_hessian(point, u)
    assert_close(flat(product), np.linalg.solve(metric(point), lowered), 1e-6)
    inner = problem.manifold.inner_product
    assert inner(point, product, v) == pytest.approx(
        inner(point, u, problem.riemannian_hessian(point, v)), rel=1e-10
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scale", [0, 1e-3, 1e3])
def test_singular_gram_matrices_give_a_descent_direction(dtype, scale):
    manifold = trm.ProductUnfoldingManifold((3, 2, 2), 5)
    point = [
        (scale * matrix).astype(dtype) for matrix in reference.random_point((3, 2, 2), [5] * 3)
    ]
    vector = [np.ones_like(matrix) for matrix in point]
    assert 0 < flat(manifold.euclidean_to_riemannian_gradient(point, vector)).sum() < np.inf


def test_the_sampled_metric_is_the_papers_under_full_sampling():
    everything = trm.Observations.from_dense(np.ones(SHAPE))
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK)
    matrices = trm.SampledMetric(everything, 0.3).matrices(manifold, POINT)
    for stack, gram in zip(matrices, shifted(reference.grams(POINT, RANK), 0.3), strict=True):
        assert_close(stack, np.broadcast_to(gram, stack.shape))


def test_the_sampled_metric_pays_on_uneven_sampling():
    train, _ = reference.completion((30, 30, 30), 2, 27_000 - 1)
    rates = np.geomspace(0.01, 1, 30)[train.indices[:, 0]]
    kept = np.random.default_rng(0).random(len(train)) < rates
    train = trm.Observations(train.indices[kept], train.values[kept], train.shape)
    near = trm.LBFGS(tolerance=1e-2).run(reference.problem_on(train, 2)).point
    plain, sampled = (
        trm.ConjugateGradient().run(reference.problem_on(train, 2, metric), initial_point=near)
        for metric in (None, trm.SampledMetric(train))
    )
    assert sampled.history.training_error[-1] < 1e-11
    assert sampled.iterations < plain.iterations / 2


@pytest.mark.parametrize(
    ("metric", "cause"),
    [
        (Given(lambda matrix: -np.eye(matrix.shape[1])), "positive definite"),
        (Given(lambda matrix: -weighted_rows(matrix)), "positive definite"),
        (Given(lambda matrix: np.nan * np.eye(matrix.shape[1])), "positive definite"),
        (Given(lambda matrix: np.eye(7)), "must return arrays of shapes"),
        (trm.SampledMetric(reference.random_observations((3, 3))), "must have the shape"),
    ],
)
def test_a_bad_metric_is_named(metric, cause):
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK, metric)
    with pytest.raises(ValueError, match=cause):
        manifold.euclidean_to_riemannian_gradient(POINT, U)


@pytest.mark.parametrize("delta", [0, -1, np.nan, np.inf, "small"])
def test_bad_delta(delta):
    with pytest.raises((ValueError, TypeError), match="delta"):
        trm.PreconditionedMetric(delta)


class Scaled(trm.Metric):
    def __init__(self):
        self.factor, self.weights, self.inner = 1.0, [np.ones(3)], Given(weighted_rows)

    def matrices(self, manifold, point):
        parts = zip(self.weights[0], self.inner.matrices(manifold, point), strict=True)
        return [self.factor * weight * matrix for weight, matrix in parts]


@pytest.mark.parametrize(
    "double",
    [
        lambda metric: setattr(metric, "factor", 2.0),
        lambda metric: metric.weights[0].fill(2),
        lambda metric: setattr(metric.inner, "function", lambda w: 2 * weighted_rows(w)),
    ],
)
def test_a_changed_metric_is_noticed_at_a_known_point(double):
    problem = reference.problem_on(OBSERVATIONS, RANK, Scaled())
    square, gradient = problem.manifold.norm(POINT, U) ** 2, problem.riemannian_gradient(POINT)
    double(problem.manifold.metric)
    assert_close(problem.manifold.norm(POINT, U) ** 2, 2 * square)
    assert_close(problem.riemannian_gradient(POINT), gradient / 2)


def test_a_metric_without_a_connection_refuses_a_hessian():
    problem = reference.problem_on(OBSERVATIONS, RANK, Given(weighted_rows))
    with pytest.raises(NotImplementedError, match="connection"):
        problem.riemannian_hessian(POINT, U)
