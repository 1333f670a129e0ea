import copy
import gc
import pickle
import weakref

import numpy as np
import pymanopt
import pytest
import reference
from numpy.polynomial import polynomial
from reference import assert_close, assert_same, flat

import trmanifold as trm
from trmanifold._problem.smoothing import Spectrum

SHAPE, RANK = (4, 6, 5), (2, 4, 3)
OBSERVATIONS = reference.random_observations(SHAPE)


@pytest.fixture
def problem():
    return reference.problem_on(OBSERVATIONS, RANK)


@pytest.mark.parametrize(("shape", "rank"), reference.RINGS)
@pytest.mark.parametrize(("size", "rough", "degree"), [(0, 0, 1), (0.3, 0.7, 1), (0.3, 0.7, 2)])
def test_the_cost_and_its_derivatives_match_the_dense_definition(shape, rank, size, rough, degree):
    observations = reference.random_observations(shape)
    problem = reference.problem_on(
        observations, rank, regularization=size, smoothness={-1: rough}, smoothness_order=degree
    )
    point, direction = (reference.random_point(shape, rank, seed) for seed in range(2))
    where, order = tuple(observations.indices.T), len(shape)
    rate, differences = (
        len(observations) / np.prod(shape),
        np.diff(np.eye(shape[-1]), degree, axis=0),
    )

    def residual(x):
        dense = np.zeros(shape, x[0].dtype)
        dense[where] = reference.full(x, rank)[where] - observations.values
        return dense

    def cost(x):
        penalty = size * np.sum(flat(x) ** 2) + rough * np.sum((differences @ x[-1]) ** 2)
        return (np.sum(residual(x) ** 2) / rate + penalty) / 2

    def gradient(x):
        turned = (residual(x).transpose(np.roll(range(order), -k)) for k in range(order))
        parts = [
            s.reshape(len(s), -1) @ reference.subchain(x, rank, k) / rate + size * x[k]
            for k, s in enumerate(turned)
        ]
        return [*parts[:-1], parts[-1] + rough * differences.T @ differences @ x[-1]]

    assert isinstance(problem, pymanopt.Problem)
    assert_close(
        flat(gradient(point)) @ flat(direction), reference.derivative(cost, point, direction)
    )
    assert_close(problem.cost(point), cost(point))
    assert_close(problem.euclidean_gradient(point), gradient(point))
    assert_close(list(problem.cost_and_gradient(point)), [cost(point), gradient(point)])
    assert_close(
        problem.euclidean_hessian(point, direction),
        reference.derivative(gradient, point, direction),
    )
    coefficients = problem.line_polynomial(point, direction)
    assert len(coefficients) == 2 * order + 1
    for step in np.linspace(-1, 1, 2 * order + 1):
        moved = [x + step * v for x, v in zip(point, direction, strict=True)]
        assert_close(polynomial.polyval(step, coefficients), cost(moved))


@pytest.mark.parametrize("name", ["cost", "euclidean_gradient", "riemannian_gradient"])
def test_editing_a_point_in_place_leaves_nothing_stale(problem, name):
    point = problem.initial_point(0)
    for mode, entry in (0, (0, 0)), (2, (-1, -1)), (1, (2, 3)):
        getattr(problem, name)(point)
        point[mode][entry] += 1
        fresh = reference.problem_on(OBSERVATIONS, RANK)
        assert_close(getattr(problem, name)(point), getattr(fresh, name)(point))


@pytest.mark.parametrize("metric", [None, trm.EuclideanMetric()])
@pytest.mark.parametrize("name", ["euclidean_gradient", "riemannian_gradient"])
def test_editing_a_result_leaves_nothing_stale(metric, name):
    problem = reference.problem_on(OBSERVATIONS, RANK, metric)
    point = problem.initial_point(0)
    first = getattr(problem, name)(point)
    expected = copy.deepcopy(first)
    first[0][:] = 0
    assert_same(getattr(problem, name)(point), expected)


def test_problems_that_share_a_manifold_keep_apart(problem):
    other = trm.CompletionProblem(problem.manifold, OBSERVATIONS, regularization=2.0)
    point = problem.initial_point(0)
    assert other.cost(point) - problem.cost(point) == pytest.approx(np.sum(flat(point) ** 2))


def test_a_manifold_does_not_keep_a_problems_samples_alive():
    observations = reference.random_observations(SHAPE)
    problem, alive = reference.problem_on(observations, RANK), weakref.ref(observations.values)
    manifold = problem.manifold
    trm.LBFGS(max_iterations=2).run(problem)
    del problem, observations
    gc.collect()
    assert alive() is None, manifold


@pytest.mark.parametrize("form", reference.ARRAY_FORMS)
def test_any_form_of_point(problem, form):
    point, convert = problem.initial_point(0), reference.ARRAY_FORMS[form]
    odd, fresh = [convert(matrix) for matrix in point], reference.problem_on(OBSERVATIONS, RANK)
    assert_close(list(fresh.cost_and_gradient(odd)), list(problem.cost_and_gradient(point)))
    assert_close(fresh.riemannian_hessian(odd, odd), problem.riemannian_hessian(point, point))
    weights = OBSERVATIONS.values
    assert_close(
        fresh.sampled_adjoint(odd, convert(weights)), problem.sampled_adjoint(point, weights)
    )


@pytest.mark.parametrize(
    ("length", "smoothness", "degree"),
    [(5, 0, 1), (5, 0.01, 1), (5, 0.01, 2), (5, 700, 1), (5, 700, 2), (450, 1e4, 1)],
)
def test_the_preconditioner_adds_the_training_error_and_the_penalty(length, smoothness, degree):
    shape = (4, 6, length)  # a long mode is solved by Fourier transform
    observations = reference.random_observations(shape)
    problem = reference.problem_on(
        observations, RANK, regularization=0.3, smoothness=smoothness, smoothness_order=degree
    )
    point = trm.LBFGS(max_iterations=10).run(problem).point
    vector = problem.manifold.projection(point, reference.random_point(shape, RANK))
    error = reference.error_on(observations, problem, point)
    solved = problem.preconditioner(point, vector)
    for gram, z, v in zip(reference.grams(point, RANK), solved, vector, strict=True):
        differences = np.diff(np.eye(len(z)), degree, axis=0)
        shift = min(error, 1) * np.trace(gram) / len(gram) + 0.3
        roughness = differences.T @ differences
        if smoothness < 1:  # far below the shift, it counts by its diagonal
            roughness = {1: 2, 2: 6}[degree] * np.eye(len(z))
        assert_close(z @ gram + shift * z + smoothness * roughness @ z, v @ gram, 1e-7)


@pytest.mark.parametrize("smoothness", [0, 1e-6])
def test_the_preconditioner_refuses_an_indefinite_metric(smoothness):
    class Indefinite(trm.PreconditionedMetric):
        def matrices(self, manifold, point):
            return [np.diag([-100.0] + [25.0] * (matrix.shape[1] - 1)) for matrix in point]

    problem = reference.problem_on(OBSERVATIONS, RANK, Indefinite(), smoothness=smoothness)
    point = problem.initial_point(0)
    with pytest.raises(ValueError, match="not positive definite"):
        problem.preconditioner(point, point)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("weight", [0.1, 1e2, 1e6])
def test_a_long_smooth_mode_of_prime_length_is_preconditioned_well(degree, weight):
    size, shift = 409, np.ones(1)
    differences = np.diff(np.eye(size), degree, axis=0)
    exact = weight * differences.T @ differences + np.eye(size)
    basis = Spectrum(size, degree, shift)
    inverse = basis.filtered(np.eye(size), 1 / (weight * basis.values + shift))
    assert_close(inverse, inverse.T)
    spectrum = np.sort(np.linalg.eigvals(inverse @ exact).real)
    assert spectrum[0] > 0
    np.testing.assert_allclose(spectrum[2 * degree : -2 * degree], 1, 1e-6)  # all but the ends


@pytest.mark.parametrize("scale", [1e-8, -1, 1e8])
@pytest.mark.parametrize("normal", [False, True])
def test_the_start_has_the_scale_and_sign_of_the_data(scale, normal):
    train, _ = reference.completion((9, 8, 7), 2, 300, scale=scale, normal=normal)
    problem = reference.problem_on(train, 2)
    point = problem.initial_point(seed=3)
    dense = reference.full(point, (2, 2, 2))
    assert_close(np.mean(dense**2), np.mean(train.values**2) * (1 if normal else 0.01))
    assert np.std([np.linalg.norm(matrix) for matrix in point]) < 1e-9 * np.linalg.norm(point[0])
    assert (dense * scale > 0).all() != normal
    assert_same(problem.initial_point(seed=3), point)
    assert not np.array_equal(problem.initial_point(seed=4)[0], point[0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_order_30_does_not_overflow(dtype):
    shape, rank, rng = (20,) * 30, (2,) * 30, np.random.default_rng(0)
    observations = trm.Observations(rng.integers(20, size=(500, 30)), rng.random(500, dtype), shape)
    problem = reference.problem_on(observations, 2)
    point = problem.initial_point(0)
    residual = reference.values(point, rank, observations.indices) - observations.values
    scale = 20**30 / 500
    assert_close(problem.cost(point), scale * residual @ residual / 2)
    expected = reference.adjoint(point, rank, observations.indices, scale * residual)
    assert_close(problem.euclidean_gradient(point), expected)
    for solver in trm.SteepestDescent, trm.ConjugateGradient, trm.GaussNewton:
        assert solver(max_iterations=3).run(problem).cost < problem.cost(point)


def test_a_problem_pickles():
    problem = reference.problem_on(
        OBSERVATIONS,
        RANK,
        trm.SampledMetric(OBSERVATIONS),
        regularization=0.1,
        smoothness=[0, 1, 0],
        smoothness_order=2,
    )
    point = problem.initial_point(0)
    gradient = problem.riemannian_gradient(point)
    other = pickle.loads(pickle.dumps(problem))
    assert (other.regularization, other.smoothness, other.smoothness_order) == (0.1, (0, 1, 0), 2)
    assert_same(other.riemannian_gradient(point), gradient)


@pytest.mark.parametrize(
    "method",
    ["cost", "euclidean_gradient", "riemannian_gradient", "cost_and_gradient", "sampled_values"],
)
@pytest.mark.parametrize(
    ("spoil", "error", "cause"),
    [
        (lambda point: point[:2], ValueError, "shapes"),
        (lambda point: [matrix.T for matrix in point], ValueError, "shapes"),
        (lambda point: [matrix * 1j for matrix in point], TypeError, "complex"),
        (lambda point: [matrix * np.nan for matrix in point], ValueError, "NaN"),
        (lambda point: trm.TensorRing.random(SHAPE, RANK), TypeError, "from_ring"),
    ],
)
def test_bad_points(problem, method, spoil, error, cause):
    with pytest.raises(error, match=cause):
        getattr(problem, method)(spoil(problem.initial_point(0)))


def test_a_tangent_vector_of_another_manifold_is_refused(problem):
    other = trm.ProductUnfoldingManifold(SHAPE, 1)
    point, vector = problem.initial_point(0), other.zero_vector(other.random_point())
    for method in problem.euclidean_hessian, problem.line_polynomial, problem.manifold.retraction:
        with pytest.raises(ValueError, match="shapes"):
            method(point, vector)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"manifold": pymanopt.manifolds.Sphere(3)}, TypeError, "manifold"),
        ({"manifold": trm.ProductUnfoldingManifold((4, 6, 6), 2)}, ValueError, "shape"),
        ({"observations": np.ones(SHAPE)}, TypeError, "from_dense"),
        (
            {"observations": trm.Observations.from_dense(np.full(SHAPE, 1e200))},
            ValueError,
            "Rescale",
        ),
        ({"regularization": -1}, ValueError, "regularization"),
        ({"regularization": np.nan}, ValueError, "regularization"),
        ({"smoothness": [1, 2]}, ValueError, "2 weights"),
        ({"smoothness": {3: 1}}, ValueError, "mode 3"),
        ({"smoothness_order": 3}, ValueError, "smoothness_order"),
    ],
)
def test_bad_arguments(problem, change, error, cause):
    with pytest.raises(error, match=cause):
        trm.CompletionProblem(
            **{"manifold": problem.manifold, "observations": OBSERVATIONS} | change
        )


@pytest.mark.parametrize(
    ("weights", "cause"), [([1.0], "lengths"), (OBSERVATIONS.values * np.nan, "NaN")]
)
def test_bad_weights(problem, weights, cause):
    with pytest.raises(ValueError, match=cause):
        problem.sampled_adjoint(problem.initial_point(0), weights)
