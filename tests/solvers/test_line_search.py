import itertools
import pickle

import numpy as np
import pymanopt
import pytest
import reference
from pymanopt.optimizers.line_search import AdaptiveLineSearcher, BackTrackingLineSearcher
from reference import assert_close, flat

import trmanifold as trm

OURS = {
    "rbb2": trm.Armijo(),
    "rbb1": trm.Armijo("rbb1"),
    "fixed": trm.Armijo(1.0),
    "parabolic": trm.ParabolicLineSearch(),
    "exact": trm.ExactLineSearch(),
}
ALL = OURS | {"adaptive": AdaptiveLineSearcher(), "backtracking": BackTrackingLineSearcher()}
PLANE = pymanopt.manifolds.Euclidean(2)


def fresh(name):
    return pickle.loads(pickle.dumps(OURS[name]))


def iterates(solver, problem):
    points = []
    solver.run(problem, callback=lambda progress: points.append(progress.point))
    return points


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("solver", [trm.SteepestDescent, trm.ConjugateGradient, trm.LBFGS])
def test_any_search_serves_any_solver(name, solver):
    problem, _ = reference.small_problem()
    result = solver(ALL[name], tolerance=1e-6).run(problem)
    assert result.stopping_criterion is trm.StoppingCriterion.TOLERANCE
    assert (np.diff(result.history.cost) < 0).all()


@pytest.mark.parametrize(("shape", "rank"), reference.RINGS)
def test_the_exact_search_finds_the_lowest_point(shape, rank):
    problem = reference.problem_on(reference.random_observations(shape), rank, regularization=0.1)
    manifold, point = problem.manifold, problem.initial_point(0)
    direction = -problem.riemannian_gradient(point)
    length = manifold.norm(point, direction)
    size, moved = fresh("exact").search(
        problem.cost, manifold, point, direction, problem.cost(point), -(length**2)
    )
    assert_close(moved, manifold.retraction(point, size / length * direction))
    assert abs(flat(problem.euclidean_gradient(moved)) @ flat(direction)) < 1e-8 * length**2
    others = (manifold.retraction(point, s * direction) for s in np.geomspace(1e-3, 1e3, 40))
    assert problem.cost(moved) <= min(map(problem.cost, others))


@pytest.mark.parametrize("name", ["parabolic", "exact"])
def test_a_parabola_is_minimised_in_one_search(name):
    x, d = np.array([3.0, 4.0]), np.array([-1.0, 0.0])
    size, moved = fresh(name).search(lambda p: p @ p, PLANE, x, d, 25.0, -6.0)
    assert [size, *moved] == pytest.approx([3, 0, 4], abs=1e-3)


def test_armijo_takes_the_first_step_with_enough_decrease():
    # Along the line the cost is (1 - s)², so a = 0.5 admits s ≤ 1.
    searcher, x = trm.Armijo(10.0, contraction=0.4, sufficient_decrease=0.5), np.array([1.0, 0.0])
    assert searcher.search(lambda p: p @ p, PLANE, x, -x, 1.0, -2.0)[0] == pytest.approx(0.64)


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("slope", [2.0, 0.0, -2.0, np.nan])
def test_no_step_is_taken_uphill(name, slope):
    x = np.array([1.0, 0.0])
    size, moved = fresh(name).search(lambda p: p @ p, PLANE, x, x, 1.0, slope)
    assert size == 0
    assert moved is x


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("wall", [np.nan, np.inf])
def test_a_search_backs_away_from_a_cost_that_is_not_finite(name, wall):
    def cost(point):
        return point @ point if point[0] > 0.9 else wall

    x = np.array([1.0, 0.0])
    assert cost(fresh(name).search(cost, PLANE, x, -x, 1.0, -2.0)[1]) < 1


@pytest.mark.parametrize("rule", ["rbb1", "rbb2"])
def test_barzilai_borwein_steps_follow_the_paper(rule):
    problem, _ = reference.small_problem(trm.PreconditionedMetric(0.1))
    manifold, gradient = problem.manifold, problem.riemannian_gradient
    points = iterates(trm.SteepestDescent(OURS[rule], max_iterations=6), problem)
    for before, now, after in zip(points, points[1:], points[2:], strict=False):
        z, y = manifold.projection(now, now) - before, gradient(now) - gradient(before)
        zz, zy, yy = (abs(manifold.inner_product(now, *pair)) for pair in [(z, z), (z, y), (y, y)])
        step = zz / zy if rule == "rbb1" else zy / yy
        trials = (manifold.retraction(now, -step * 0.4**k * gradient(now)) for k in range(30))
        assert_close(after, next(x for x in trials if problem.cost(x) < problem.cost(now)), 1e-9)


def algorithm_2(train, rank, point, first_step, rbb, delta=0.1, weight=0.01, steps=25):
    """Run the paper's TR-RCG on dense formulas; return its iterates and count its restarts."""
    indices, rate, sizes = train.indices, len(train) / np.prod(train.shape), map(np.size, point)
    cuts, shapes = np.cumsum(list(sizes))[:-1], [matrix.shape for matrix in point]

    def matrices(w):
        return list(map(np.reshape, np.split(w, cuts), shapes))

    def residual(w):
        return reference.values(matrices(w), rank, indices) - train.values

    def f(w):
        return residual(w) @ residual(w) / (2 * rate) + weight / 2 * w @ w

    w, path, restarts = flat(point), [], 0
    eta, old_w, old_grad = 0 * w, None, None
    for _ in range(steps):
        h = [gram + delta * np.eye(len(gram)) for gram in reference.grams(matrices(w), rank)]
        partials = flat(reference.adjoint(matrices(w), rank, indices, residual(w))) / rate
        grad = flat(map(np.matmul, matrices(partials + weight * w), map(np.linalg.inv, h)))

        def g(a, b, h=h):
            return flat(map(np.matmul, matrices(a), h)) @ b

        s, beta = first_step, 0
        if path:
            z, y = w - old_w, grad - old_grad
            s, beta = abs(g(z, y)) / g(y, y) if rbb else s, max(g(y, grad) / g(y, eta), 0)
            if g(eta, grad) >= 0:
                beta, restarts = 0, restarts + (beta > 0)
        eta = -grad + beta * eta
        while f(w) - f(w + s * eta) < -s * 1e-5 * g(grad, eta):
            s *= 0.4
        old_w, old_grad, w = w, grad, w + s * eta
        path.append(matrices(w))
    return path, restarts


@pytest.mark.parametrize("rule", ["rbb2", 0.6])
def test_conjugate_gradients_without_a_margin_are_the_papers(rule):
    rank, metric = (2, 3, 2), trm.PreconditionedMetric(0.1)
    train, _ = reference.completion((9, 8, 7), rank, 300)
    problem = reference.problem_on(train, rank, metric, regularization=0.01)
    solver = trm.ConjugateGradient(trm.Armijo(rule), restart_margin=0.0, max_iterations=25)
    start, *points = iterates(solver, problem)
    if rule == "rbb2":
        downhill = -problem.riemannian_gradient(start)
        roots = np.polynomial.Polynomial(problem.line_polynomial(start, downhill)).deriv().roots()
        exact = min(roots.real[roots.real > 0], key=lambda s: problem.cost(s * downhill + start))
        # After that exact first step, rounding decides the sign that the restart rule looks at.
        runs = [algorithm_2(train, rank, start, exact + e, rbb=True) for e in (-1e-12, 1e-12)]
        expected, _ = min(runs, key=lambda run: abs(flat(run[0][1]) - flat(points[1])).max())
    else:
        expected, restarts = algorithm_2(train, rank, start, rule, rbb=False)
        default = iterates(trm.ConjugateGradient(trm.Armijo(rule), max_iterations=25), problem)
        assert restarts > 0
        assert not np.allclose(flat(default[-1]), flat(expected[-1]), 1e-5)
    assert_close(points, expected, 1e-6)


@pytest.mark.parametrize("solver", [trm.ConjugateGradient, trm.LBFGS])
def test_steps_are_conjugate_on_a_quadratic(solver):
    space, weights = pymanopt.manifolds.Euclidean(4), np.array([1.0, 3, 10, 30])
    function = pymanopt.function.numpy(space)
    problem = pymanopt.Problem(
        space,
        function(lambda x: x @ (weights * x) / 2),
        euclidean_gradient=function(lambda x: weights * x),
    )
    points = []
    result = solver(trm.ExactLineSearch(), max_iterations=4).run(
        problem, initial_point=1 / weights, callback=lambda progress: points.append(progress.point)
    )
    assert result.cost < 1e-12
    for u, v in itertools.combinations(np.diff(points, axis=0), 2):
        assert abs(u @ (weights * v)) < 1e-8
