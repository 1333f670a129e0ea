"""What every solver must achieve."""

import numpy as np
import pytest
import reference
from reference import assert_close, error_on, flat

import trmanifold as trm

SOLVERS = {
    "rgd": trm.SteepestDescent,
    "rcg": trm.ConjugateGradient,
    "lbfgs": trm.LBFGS,
    "gauss-newton": trm.GaussNewton,
    "als": trm.AlternatingLeastSquares,
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize("name", SOLVERS)
def test_the_papers_noiseless_problem(name):
    seed = list(SOLVERS).index(name)
    problem, test = reference.paper_problem(seed)
    if name == "als":  # whose sweeps take too long at that size
        train, test = reference.completion((40, 40, 40), 4, 19_200)
        problem = reference.problem_on(train, 4)
    result = SOLVERS[name](tolerance=1e-10).run(problem, initial_point=problem.initial_point(seed))
    assert result.stopping_criterion is trm.StoppingCriterion.TOLERANCE
    assert error_on(test, problem, result.point) < 1e-9
    assert name != "gauss-newton" or result.iterations <= 25


def test_exact_conjugate_gradients_take_at_most_60_iterations():
    solver = trm.ConjugateGradient(trm.ExactLineSearch(), tolerance=1e-10, max_iterations=60)
    assert solver.run(reference.paper_problem(0)[0]).history.training_error[-1] <= 1e-10


def test_the_metric_saves_four_fifths_of_the_iterations():
    train, _ = reference.completion((40, 40, 40), 4, 19_200)
    problem = reference.problem_on(train, 4)
    budget = 5 * trm.SteepestDescent(tolerance=1e-10).run(problem).iterations
    euclidean = reference.problem_on(train, 4, trm.EuclideanMetric())
    result = trm.SteepestDescent(tolerance=1e-10, max_iterations=budget).run(euclidean)
    assert result.stopping_criterion is trm.StoppingCriterion.MAX_ITERATIONS


@pytest.mark.parametrize(
    ("shape", "rank", "count"),
    [((10, 9, 10, 8, 9), (2, 3, 2, 1, 3), 12_000), ((30, 25), (1, 3), 600)],
)
def test_other_orders_with_unequal_ranks(solver, shape, rank, count):
    train, test = reference.completion(shape, rank, count)
    problem = reference.problem_on(train, rank)
    assert error_on(test, problem, solver().run(problem).point) < 1e-9


@pytest.mark.parametrize("noise", [1e-3, 1e-8])
def test_noise_leaves_the_training_error_of_theory(solver, noise):
    train, _ = reference.completion((100, 100, 100), 3, 50_000, noise=noise)
    result = solver().run(reference.problem_on(train, 3))
    assert result.converged
    assert result.history.training_error[-1] == pytest.approx(0.973 * noise, rel=0.03)


@pytest.mark.parametrize("scale", [1e-4, 1e-20])
def test_a_start_far_larger_than_the_data_is_no_obstacle(solver, scale):
    problem, test = reference.small_problem(scale=scale)
    start = reference.small_problem()[0].initial_point(1)
    result = solver().run(problem, initial_point=start)
    assert result.history.training_error[0] > 0.05 / scale
    assert result.history.training_error[1] <= 2
    assert error_on(test, problem, result.point) < 1e-9


def test_the_papers_method_follows_the_gradient_from_any_start():
    problem, _ = reference.small_problem(trm.PreconditionedMetric(delta=1e-3), scale=1e-4)
    start = reference.small_problem()[0].initial_point(1)
    moved = trm.SteepestDescent(max_iterations=1).run(problem, initial_point=start).point
    step, gradient = flat(start) - flat(moved), flat(problem.riemannian_gradient(start))
    np.testing.assert_allclose(step / np.linalg.norm(step), gradient / np.linalg.norm(gradient))


@pytest.mark.parametrize("metric", [None, trm.EuclideanMetric()], ids=repr)
def test_units_do_not_matter(solver, metric):
    plain = solver(max_iterations=5).run(reference.small_problem(metric)[0]).history
    for scale in 1e-8, 1e8:
        problem, _ = reference.small_problem(metric, scale=scale)
        errors = (
            solver(tolerance=1e-12 if metric is None else 1e-4).run(problem).history.training_error
        )
        np.testing.assert_allclose(errors[:6], plain.training_error, rtol=1e-5)
        assert errors[-1] < (1e-11 if metric is None else 1e-4)


@pytest.mark.parametrize(
    ("scale", "metric"),
    [(scale, None) for scale in (1e-30, 1e-8, 1e8, 1e30)]
    + [(scale, trm.EuclideanMetric()) for scale in (1e-11, 1e8)],
)
def test_float32_reaches_its_precision_and_stops_cleanly(solver, scale, metric):
    problem, test = reference.small_problem(metric, dtype=np.float32, scale=scale)
    result = solver(tolerance=0 if metric is None else 3e-6, max_iterations=3000).run(problem)
    assert result.converged
    assert flat(result.point).dtype == (np.float32 if 1e-12 < scale < 1e12 else np.float64)
    assert error_on(test, problem, result.point) < 1e-5


@pytest.mark.parametrize(
    "penalty", [{"regularization": 0.5}, {"smoothness": {1: 0.5}, "regularization": 0.5}]
)
def test_a_penalised_cost_ends_at_a_stationary_point(solver, penalty):
    train, _ = reference.completion((8, 7, 6), 2, 250)
    problem = reference.problem_on(train, 2, **penalty)
    result = solver(max_iterations=400).run(problem)
    before, after = (
        np.linalg.norm(flat(problem.euclidean_gradient(point)))
        for point in (problem.initial_point(0), result.point)
    )
    assert after < 1e-3 * before
    assert (np.diff(result.history.cost) < 0).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("regularization", [0, 1e-3])
@pytest.mark.parametrize("count", [1, 25])
def test_slices_with_few_or_no_samples(solver, dtype, regularization, count):
    train, _ = reference.completion((30, 6, 5), 3, count, dtype=dtype)
    with pytest.warns(UserWarning, match="no samples"):
        problem = reference.problem_on(train, 3, regularization=regularization)
    result = solver(max_iterations=40).run(problem)
    assert np.isfinite(problem.manifold.to_ring(result.point).full()).all()
    assert result.history.training_error[-1] < 0.01


@pytest.mark.parametrize("value", [0, -3])
@pytest.mark.parametrize("regularization", [0, 1e-6])
@pytest.mark.parametrize("shape", [(4, 3, 5), (1, 1), (1, 5, 1)])
def test_constant_data(solver, value, regularization, shape):
    train = trm.Observations.from_dense(np.full(shape, value))
    problem = reference.problem_on(train, 2, regularization=regularization)
    result = solver(max_iterations=60).run(problem)
    np.testing.assert_allclose(problem.manifold.to_ring(result.point).full(), value, atol=1e-3)


@pytest.mark.parametrize("tolerance", [0, 1e-12])
def test_an_exact_solution_is_returned(solver, tolerance):
    ring = trm.TensorRing(
        [np.round(4 * core) for core in trm.TensorRing.random((4, 5, 6), 2, 0).cores]
    )
    problem = reference.problem_on(trm.Observations.from_dense(ring.full()), 2)
    result = solver(tolerance=tolerance).run(problem, initial_point=ring)
    assert (result.converged, result.iterations) == (True, 0)
    reference.assert_same(result.point, problem.manifold.from_ring(ring))


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_start_at_the_wrong_scale_ends_better_than_zero(solver, factor):
    problem, _ = reference.small_problem()
    start = [factor * matrix for matrix in problem.initial_point(0)]
    result = solver(max_iterations=300).run(problem, initial_point=start)
    assert result.history.training_error[-1] < 1


def test_a_huge_regularization_collapses_to_zero(solver):
    train, _ = reference.completion((8, 7, 6), 2, 250)
    result = solver().run(reference.problem_on(train, 2, regularization=1e6))
    assert result.converged
    assert result.history.training_error[-1] == pytest.approx(1)


@pytest.mark.parametrize("regularization", [0, 0.5])
@pytest.mark.parametrize("entries_at_once", [2**22, 100])
def test_an_als_step_solves_each_row_in_turn(regularization, entries_at_once, monkeypatch):
    monkeypatch.setattr("trmanifold._solvers.als._ENTRIES_AT_ONCE", entries_at_once)
    shape, rank = (7, 6, 8), (2, 3, 2)
    train = reference.random_observations(shape)
    problem = reference.problem_on(train, rank, regularization=regularization)
    point = reference.random_point(shape, rank)
    result = trm.AlternatingLeastSquares(damped=False, max_iterations=1).run(
        problem, initial_point=point
    )
    ridge = regularization * len(train) / np.prod(shape)
    for mode, matrix in enumerate(point):
        rows = reference.sampled_rows(point, rank, train.indices, mode)
        for i in range(len(matrix)):
            a, b = (part[train.indices[:, mode] == i] for part in (rows, train.values))
            matrix[i] = np.linalg.solve(a.T @ a + ridge * np.eye(a.shape[1]), a.T @ b)
    assert_close(result.point, point, 1e-6)
