import numpy as np
import pymanopt
import pytest
import reference
from pymanopt import manifolds

import trmanifold as trm

CHECKS = [(trm.check_gradient, 2), (trm.check_hessian, 3)]
METRICS = [trm.PreconditionedMetric(), trm.PreconditionedMetric(0.5), trm.EuclideanMetric()]


def distorted(problem, gradient=1.0, hessian=1.0):
    function, order = pymanopt.function.numpy(problem.manifold), len(problem.manifold.shape)
    return pymanopt.Problem(
        problem.manifold,
        function(lambda *x: problem.cost(x)),
        euclidean_gradient=function(lambda *x: gradient * problem.euclidean_gradient(x)),
        euclidean_hessian=function(
            lambda *x: hessian * problem.euclidean_hessian(x[:order], x[order:])
        ),
    )


def quadratic(manifold, matrix, hessian=None, offset=0.0):
    function, hessian = pymanopt.function.numpy(manifold), matrix if hessian is None else hessian
    return pymanopt.Problem(
        manifold,
        function(lambda x: offset + np.vdot(x, matrix @ x) / 2),
        euclidean_gradient=function(lambda x: matrix @ x),
        euclidean_hessian=function(lambda x, v: hessian @ v),
    )


MATRIX = np.diag(np.arange(1.0, 6.0))


@pytest.mark.parametrize(("check", "slope"), CHECKS)
@pytest.mark.parametrize("metric", METRICS, ids=repr)
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_right_derivatives_have_the_slope_of_theory(check, slope, metric, scale):
    result = check(reference.small_problem(metric, scale=scale)[0])
    assert result.passed
    assert result.slope == pytest.approx(slope, abs=0.15)
    assert result.steps.shape == result.errors.shape


@pytest.mark.parametrize(("shape", "rank"), reference.RINGS)
@pytest.mark.parametrize("regularization", [0, 1])
def test_rings_with_singular_gram_matrices_pass(shape, rank, regularization):
    observations = reference.random_observations(shape)
    problem = reference.problem_on(observations, rank, regularization=regularization)
    assert trm.check_gradient(problem)
    assert trm.check_hessian(problem)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("dtype", "factor"), [(np.float64, 1.01), (np.float32, 1.5)])
def test_wrong_derivatives_fail(scale, dtype, factor):
    problem, _ = reference.small_problem(scale=scale, dtype=dtype)
    point = problem.initial_point(0)
    assert trm.check_gradient(distorted(problem, hessian=factor), point)
    assert trm.check_hessian(distorted(problem), point)
    for check, wrong, slope in [
        (trm.check_gradient, distorted(problem, gradient=factor), 1),
        (trm.check_hessian, distorted(problem, hessian=factor), 2),
    ]:
        result = check(wrong, point)
        assert not result.passed
        assert result.slope == pytest.approx(slope, abs=0.4)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_at_a_solution(noise):
    problem, _ = reference.small_problem(noise=noise)
    point = trm.GaussNewton().run(problem).point
    assert trm.check_gradient(problem, point).slope == pytest.approx(2, abs=0.15)
    assert trm.check_hessian(problem, problem.manifold.to_ring(point))
    assert not trm.check_hessian(distorted(problem, hessian=1.01), point)


def test_a_wrong_connection_fails():
    class Forgetful(trm.PreconditionedMetric):
        def connection(self, manifold, point, direction, gradient):
            return manifold.zero_vector(point)

    assert not trm.check_hessian(reference.small_problem(Forgetful())[0])


@pytest.mark.parametrize("size", [0, 1e-8, 1, 1e8])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_an_exactly_quadratic_cost(size, offset):
    space, point = manifolds.Euclidean(5), np.full(5, size)
    exact = trm.check_hessian(quadratic(space, MATRIX, offset=offset), point)
    assert (exact.passed, exact.slope) == (True, np.inf)
    assert trm.check_gradient(quadratic(space, MATRIX, offset=offset), point)
    assert not trm.check_hessian(quadratic(space, MATRIX, 1.01 * MATRIX, offset), point)


def test_an_asymmetric_hessian_fails():
    skew = np.triu(np.ones((5, 5))) - np.tril(np.ones((5, 5)))
    assert not trm.check_hessian(quadratic(manifolds.Euclidean(5), MATRIX, MATRIX + skew))


@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.Sphere(5),
        manifolds.Stiefel(5, 2),
        manifolds.Grassmann(5, 2),
        manifolds.Oblique(5, 3),
    ],
    ids=str,
)
def test_pymanopts_manifolds(manifold):
    for check, slope in CHECKS:
        assert check(quadratic(manifold, MATRIX)).slope == pytest.approx(slope, abs=0.3)
    assert not trm.check_hessian(quadratic(manifold, MATRIX, 1.1 * MATRIX))


@pytest.mark.parametrize(("check", "_"), CHECKS)
def test_the_seed_alone_fixes_the_draw(check, _):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    for problem in quadratic(manifolds.Sphere(5), MATRIX), distorted(reference.small_problem()[0]):
        first, again, other = (check(problem, seed=seed).errors for seed in (1, 1, 2))
        assert np.array_equal(first, again)
        assert not np.array_equal(first, other)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_what_is_not_finite():
    space = manifolds.Euclidean(5)
    assert not trm.check_hessian(quadratic(space, MATRIX, np.nan * MATRIX))
    with pytest.raises(ValueError, match="cost is nan"):
        trm.check_gradient(quadratic(space, np.nan * MATRIX))
    with pytest.raises(TypeError, match="problem must be"):
        trm.check_gradient(lambda x: x)
