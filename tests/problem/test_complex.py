"""Completion of complex rings, against dense sums and finite differences."""

import numpy as np
import pymanopt
import pytest
import reference
from reference import assert_close, flat

import trmanifold as trm

SHAPE, RANK = (8, 7, 6), (2, 1, 2)
MANIFOLD = trm.ProductUnfoldingManifold(SHAPE, RANK, complex_valued=True)
TRUTH, POINT, DIRECTION = (reference.random_point(SHAPE, RANK, k, True) for k in range(3))
INDICES = reference.random_indices(SHAPE, 220)
VALUES = reference.values(TRUTH, RANK, INDICES)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(VALUES))
TRAIN = trm.Observations(INDICES, VALUES, SHAPE, WEIGHTS)
NEAR = [truth + 0.2 * noise for truth, noise in zip(TRUTH, POINT, strict=True)]


class Intensity(trm.Loss):
    """Phase retrieval: a loss that is no function of the error."""

    def value(self, predictions, observed):
        return (abs(predictions) ** 2 - abs(observed) ** 2) ** 2 / 4

    def derivative(self, predictions, observed):
        return (abs(predictions) ** 2 - abs(observed) ** 2) * predictions


LOSSES = {
    "squared": (None, lambda x: abs(x - VALUES) ** 2 / 2),
    "huber": (
        trm.HuberLoss(5.0),
        lambda x: np.where((e := abs(x - VALUES)) < 5, e**2 / 2, 5 * e - 12.5),
    ),
    "own": (Intensity(), lambda x: Intensity().value(x, VALUES)),
}


def slope(function):
    sides = ([x + t * v for x, v in zip(POINT, DIRECTION, strict=True)] for t in (1e-6, -1e-6))
    return np.subtract(*(flat(function(side)) for side in sides)) / 2e-6


@pytest.mark.parametrize("name", LOSSES)
def test_the_cost_and_its_derivatives(name):
    loss, terms = LOSSES[name]
    problem = trm.CompletionProblem(MANIFOLD, TRAIN, 0.3, smoothness={1: 0.7}, loss=loss)
    misfit = np.average(terms(reference.values(POINT, RANK, INDICES)), weights=WEIGHTS)
    sizes = np.linalg.norm(flat(POINT)), np.linalg.norm(np.diff(POINT[1], axis=0))
    assert isinstance(problem.cost(POINT), float)
    assert_close(problem.cost(POINT), np.prod(SHAPE) * misfit + np.square(sizes) @ [0.15, 0.35])
    gradient = np.vdot(flat(problem.euclidean_gradient(POINT)), flat(DIRECTION)).real
    assert_close(gradient, slope(lambda x: [np.array(problem.cost(x))])[0], 1e-7)
    product = flat(problem.euclidean_hessian(POINT, DIRECTION))
    assert_close(product, slope(problem.euclidean_gradient), 1e-7)


@pytest.mark.parametrize("size", [9, 420])  # the second takes the Fourier transform
def test_the_damped_metric_is_the_hessians_block_under_smoothness(size):
    shape = (size, 3, 4)
    manifold = trm.ProductUnfoldingManifold(shape, RANK, complex_valued=True)
    point, vector = (reference.random_point(shape, RANK, k, True) for k in range(2))
    whole = trm.Observations.from_dense(reference.full(point, RANK))
    problem = trm.CompletionProblem(manifold, whole, 0.5, smoothness={0: 3.0})
    vector = [vector[0], 0 * vector[1], 0 * vector[2]]
    product = [problem.euclidean_hessian(point, vector)[0], *vector[1:]]
    sharpened = manifold.euclidean_to_riemannian_gradient(point, product)
    assert_close(problem.preconditioner(point, sharpened)[0][:-5], vector[0][:-5], 1e-4)


@pytest.mark.parametrize("loss", [None, trm.HuberLoss(1.0)], ids=repr)
@pytest.mark.parametrize(
    "optimizer",
    [
        trm.GaussNewton(max_iterations=15),
        trm.AlternatingLeastSquares(max_iterations=40),
        pymanopt.optimizers.TrustRegions(verbosity=0, max_iterations=25),
    ],
    ids=lambda optimizer: type(optimizer).__name__,
)
def test_second_order_methods_recover_the_ring(optimizer, loss):
    result = optimizer.run(trm.CompletionProblem(MANIFOLD, TRAIN, loss=loss), initial_point=NEAR)
    assert_close(reference.full(result.point, RANK), reference.full(TRUTH, RANK), 1e-6)


def test_real_data_works_on_a_complex_manifold():
    train, test = reference.completion(SHAPE, RANK, 220, dtype=np.float32)
    result = trm.LBFGS().run(trm.CompletionProblem(MANIFOLD, train), test=test)
    assert result.point[0].dtype == np.complex64
    assert result.history.test_error[-1] < 1e-4


def test_single_precision_widens_without_losing_the_imaginary_part():
    huge = trm.Observations(INDICES, (1e20 * VALUES).astype("F"), SHAPE)
    problem = trm.CompletionProblem(MANIFOLD, huge)
    assert problem.cost([1e20 * TRUTH[0], *TRUTH[1:]]) < 1e-12 * problem.cost(POINT)


def test_nothing_drops_an_imaginary_part():
    real = trm.ProductUnfoldingManifold(SHAPE, RANK)
    with pytest.raises(TypeError, match="complex_valued=True"):
        trm.CompletionProblem(real, TRAIN)
    problem = trm.CompletionProblem(real, trm.Observations(INDICES, VALUES.real, SHAPE))
    with pytest.raises(TypeError, match="complex_valued=True"):
        problem.sampled_adjoint(problem.initial_point(0), VALUES)
    for_reals = type("Square", (Intensity,), {"value": lambda _, x, a: (x - a) ** 2})
    with pytest.raises(TypeError, match="real numbers"):
        trm.CompletionProblem(MANIFOLD, TRAIN, loss=for_reals()).cost(POINT)
    error = trm.LBFGS(max_iterations=0).run(problem, test=TRAIN).history.test_error[0]
    misses = reference.values(problem.initial_point(0), RANK, INDICES) - VALUES
    assert_close(error**2, WEIGHTS @ abs(misses) ** 2 / (WEIGHTS @ abs(VALUES) ** 2))
