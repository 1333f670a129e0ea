"""Weights and losses, against the dense definitions."""

import pickle

import numpy as np
import pymanopt
import pytest
import reference
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import polynomial
from reference import assert_close, error_on, flat

import trmanifold as trm

SHAPE, RANK = (7, 6, 8), (2, 3, 2)
PLAIN = reference.random_observations(SHAPE)
WEIGHTS = np.random.default_rng(1).uniform(0.1, 9, len(PLAIN))
WEIGHTED = trm.Observations(PLAIN.indices, PLAIN.values, SHAPE, WEIGHTS)
POINT, DIRECTION = ([m / 2 for m in reference.random_point(SHAPE, RANK, s)] for s in range(2))
SOLVERS = [
    trm.SteepestDescent,
    trm.ConjugateGradient,
    trm.LBFGS,
    trm.GaussNewton,
    trm.AlternatingLeastSquares,
]


class Poisson(trm.Loss):
    def value(self, predictions, observed):
        return np.exp(predictions) - observed * predictions

    def derivative(self, predictions, observed):
        return np.exp(predictions) - observed

    def second_derivative(self, predictions, observed):
        return np.exp(predictions)


class Cauchy(trm.Loss):
    def value(self, predictions, observed):
        return np.log(1 + (predictions - observed) ** 2) / 2

    def derivative(self, predictions, observed):
        return (predictions - observed) / (1 + (predictions - observed) ** 2)

    def second_derivative(self, predictions, observed):
        squares = (predictions - observed) ** 2
        return (1 - squares) / (1 + squares) ** 2


def huber_slope(x, a):
    return np.where(abs((x - a).real) <= 0.7, x - a, 0.7 * np.sign((x - a).real))


# A loss, with its value, slope and reweighting written out for complex steps.
LOSSES = {
    "squared": (None, lambda x, a: (x - a) ** 2 / 2, np.subtract, lambda x, a: 1),
    "huber": (
        trm.HuberLoss(0.7),
        lambda x, a: scipy.special.huber(0.7, x - a),
        huber_slope,
        lambda x, a: huber_slope(x, a) / (x - a),
    ),
    "poisson": (Poisson(), Poisson().value, Poisson().derivative, lambda x, a: np.exp(x)),
    "cauchy": (
        Cauchy(),
        Cauchy().value,
        Cauchy().derivative,
        lambda x, a: Cauchy().second_derivative(x, a).clip(0),
    ),
}


def sampled(point):
    return reference.values(point, RANK, PLAIN.indices)


def pulled(point, slopes):
    return reference.adjoint(point, RANK, PLAIN.indices, slopes)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("weighted", [False, True])
def test_every_sum_matches_the_definition(name, weighted):
    loss, value, slope, curvature = LOSSES[name]
    data, weights = (WEIGHTED, WEIGHTS) if weighted else (PLAIN, np.ones(len(PLAIN)))
    problem = pickle.loads(pickle.dumps(reference.problem_on(data, RANK, loss=loss)))
    w, x, a = weights / weights.sum() * np.prod(SHAPE), sampled(POINT), PLAIN.values

    def gradient(point):
        return pulled(point, w * slope(sampled(point), a))

    assert_close(problem.cost(POINT), w @ value(x, a))
    assert_close(problem.sampled_values(POINT), x)
    assert_close(problem.euclidean_gradient(POINT), gradient(POINT))
    hessian = reference.derivative(gradient, POINT, DIRECTION)
    assert_close(problem.euclidean_hessian(POINT, DIRECTION), hessian)
    normal = pulled(POINT, w * curvature(x, a) * reference.derivative(sampled, POINT, DIRECTION))
    assert_close(problem.cost.hessian(POINT, DIRECTION, gauss_newton=True), normal)
    error = trm.LBFGS(max_iterations=0).run(problem, initial_point=POINT).history.training_error
    assert_close(error[0] ** 2, w @ (x - a) ** 2 / (w @ a**2))


def test_the_exact_line_search_is_weighted():
    problem = reference.problem_on(WEIGHTED, RANK)
    coefficients = problem.line_polynomial(POINT, DIRECTION)
    for step in np.linspace(-1, 1, 7):
        moved = [x + step * v for x, v in zip(POINT, DIRECTION, strict=True)]
        assert_close(polynomial.polyval(step, coefficients), problem.cost(moved))
    solver = trm.SteepestDescent(trm.ExactLineSearch(), max_iterations=1)
    found = solver.run(problem, initial_point=POINT).point
    slopes = [
        flat(problem.euclidean_gradient(x)) @ (flat(found) - flat(POINT)) for x in (found, POINT)
    ]
    assert abs(slopes[0]) < 1e-9 * abs(slopes[1])


@pytest.mark.parametrize("name", ["squared", "huber"])
def test_an_als_step_solves_each_reweighted_row(name):
    loss, *_, curvature = LOSSES[name]
    solver, point = (
        trm.AlternatingLeastSquares(damped=False, max_iterations=1),
        list(map(np.copy, POINT)),
    )
    result = solver.run(reference.problem_on(WEIGHTED, RANK, loss=loss), initial_point=point)
    for mode, matrix in enumerate(point):
        roots = np.sqrt(WEIGHTS * curvature(sampled(point), PLAIN.values))
        rows = roots[:, None] * reference.sampled_rows(point, RANK, PLAIN.indices, mode)
        for i in range(len(matrix)):
            own = PLAIN.indices[:, mode] == i
            matrix[i] = np.linalg.lstsq(rows[own], (roots * PLAIN.values)[own])[0]
    assert_close(result.point, point, 1e-6)


def with_outliers(scale=1.0):
    train, test = reference.completion((16, 15, 14), 2, 1800, scale=scale)
    wild = np.random.default_rng(0).random(len(train)) < 0.05
    return train.indices, train.values + 20 * train.values.std() * wild, test, wild


@pytest.mark.parametrize("solver", SOLVERS)
def test_small_weights_silence_outliers(solver):
    indices, values, test, wild = with_outliers()
    data = trm.Observations(indices, values, test.shape, np.where(wild, 1e-6, 1))
    problem = reference.problem_on(data, 2)
    assert error_on(test, problem, solver().run(problem).point) < 1e-5


@pytest.mark.parametrize(
    "solver", [*SOLVERS, lambda **rules: trm.ConjugateGradient(trm.ExactLineSearch(), **rules)]
)
def test_hubers_loss_withstands_outliers_in_any_units(solver):
    scale = 1e8 if solver in SOLVERS[::2] else 1e-8
    indices, values, test, _ = with_outliers(scale)
    data = trm.Observations(indices, values, test.shape)
    problem = reference.problem_on(data, 2, loss=trm.HuberLoss(0.05 * scale))
    result = solver(min_relative_change=1e-6).run(problem)
    assert result.converged
    assert error_on(test, problem, result.point) < 0.01


@pytest.mark.parametrize(
    "optimizer",
    [
        *(solver() for solver in SOLVERS),
        pymanopt.optimizers.TrustRegions(verbosity=0),
        pymanopt.optimizers.ConjugateGradient(line_searcher=trm.ExactLineSearch(), verbosity=0),
    ],
    ids=lambda optimizer: type(optimizer).__name__,
)
def test_a_poisson_fit_finds_the_logarithms(optimizer):
    train, test = reference.completion((9, 8, 7), (1, 2, 1), 300)
    rates = trm.Observations(train.indices, np.exp(train.values), train.shape)
    problem = reference.problem_on(rates, (1, 2, 1), loss=Poisson())
    point = optimizer.run(problem, initial_point=problem.initial_point(0)).point
    assert error_on(test, problem, point) < 5e-3


def test_the_start_suits_a_loss_of_logarithms():
    train, test = reference.completion((9, 8, 7), (1, 2, 1), 300, scale=10)
    rates = trm.Observations(train.indices, np.exp(train.values), train.shape)
    problem = reference.problem_on(rates, (1, 2, 1), loss=Poisson())
    assert problem.cost(reference.problem_on(rates, (1, 2, 1)).initial_point(0)) == np.inf
    assert error_on(test, problem, trm.GaussNewton(max_iterations=200).run(problem).point) < 0.05


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(1e-6, 1e6), st.floats(-1e6, 1e6), st.floats(-1e6, 1e6))
def test_hubers_parabola_touches_the_loss_from_above(threshold, error, other):
    loss, x, zero = trm.HuberLoss(threshold), np.array([error, other]), np.zeros(2)
    values, bend = loss.value(x, zero), loss.curvature(x, zero)[0]
    assert values == pytest.approx(scipy.special.huber(threshold, x))
    assert bend * error == pytest.approx(loss.derivative(x, zero)[0])
    assert values[0] + bend * (other**2 - error**2) / 2 >= values[1] - 1e-9 * values.max()


def test_a_loss_works_on_shards():
    distributed, da = pytest.importorskip("dask.distributed"), pytest.importorskip("dask.array")
    options = {"processes": False, "dashboard_address": None, "set_as_default": False}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}  # or it takes port 8787
    with distributed.Client(n_workers=1, **options) as client, client.as_current():
        indices, values, weights = (
            da.from_array(array, 100) for array in (PLAIN.indices, PLAIN.values, WEIGHTS)
        )
        sharded, local = (
            reference.problem_on(data, RANK, loss=trm.HuberLoss(0.7))
            for data in (trm.ShardedObservations(indices, values, SHAPE, weights), WEIGHTED)
        )
        assert_close(*(each.euclidean_hessian(POINT, DIRECTION) for each in (sharded, local)))
        for solver in (
            trm.ConjugateGradient(trm.Armijo(), max_iterations=1),
            trm.GaussNewton(max_inner_iterations=1, max_iterations=1),
            trm.AlternatingLeastSquares(max_iterations=1),
        ):
            assert_close(solver.run(sharded).point, solver.run(local).point, 1e-9)


def test_what_a_loss_lacks_is_named():
    class Bare(trm.Loss):
        value, derivative = Cauchy.value, Cauchy.derivative

    class Summed(Bare):
        def value(self, predictions, observed):
            return super().value(predictions, observed).sum()

    problem = reference.problem_on(PLAIN, RANK, loss=Bare())
    assert trm.check_gradient(problem)
    for call in trm.check_hessian, trm.GaussNewton().run, trm.AlternatingLeastSquares().run:
        with pytest.raises(NotImplementedError, match="second_derivative"):
            call(problem)
    with pytest.raises(TypeError, match="no polynomial"):
        problem.line_polynomial(POINT, DIRECTION)
    with pytest.raises(ValueError, match="one number per sample"):
        reference.problem_on(PLAIN, RANK, loss=Summed()).cost(POINT)
    with pytest.raises(TypeError, match="HuberLoss"):
        reference.problem_on(PLAIN, RANK, loss="huber")


@pytest.mark.parametrize("threshold", [0, -1, np.nan, np.inf, "auto"])
def test_a_bad_threshold(threshold):
    with pytest.raises((ValueError, TypeError), match="threshold"):
        trm.HuberLoss(threshold)
