"""A subclass that adds a ridge by hand, against the built-in one."""

import copy
import pickle

import pymanopt
import pytest
import reference
from reference import assert_close, assert_same, flat

import trmanifold as trm

RANK, WEIGHT = (2, 2, 2), 0.5
TRAIN, _ = reference.completion((8, 7, 6), RANK, 250)
EXPECTED = reference.problem_on(TRAIN, RANK, regularization=WEIGHT)
POINT, DIRECTION = (reference.random_point(TRAIN.shape, RANK, seed) for seed in range(2))


class Ridge(trm.CompletionProblem):
    def __init__(self, observations, weight):
        super().__init__(trm.ProductUnfoldingManifold(observations.shape, RANK), observations)
        self.weight = self.loss = self._penalty = weight  # names that must stay a user's to take

    def cost(self, point):
        return super().cost(point) + self.weight / 2 * flat(point) @ flat(point)

    def euclidean_gradient(self, point):
        return super().euclidean_gradient(point) + [self.weight * matrix for matrix in point]


@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_every_derivative_follows_the_subclass_and_its_copies(clone):
    problem = clone(Ridge(TRAIN, WEIGHT))
    assert (type(problem), problem.weight) == (Ridge, WEIGHT)
    assert_close(problem.riemannian_gradient(POINT), EXPECTED.riemannian_gradient(POINT))
    assert_close(list(problem.cost_and_gradient(POINT)), list(EXPECTED.cost_and_gradient(POINT)))
    hessians = (each.riemannian_hessian(POINT, DIRECTION) for each in (problem, EXPECTED))
    assert_close(*hessians, 1e-7)
    with pytest.raises(NotImplementedError, match="line_polynomial"):
        problem.line_polynomial(POINT, DIRECTION)


def test_a_hessian_of_its_own_may_build_on_ours():
    class Exact(Ridge):
        def euclidean_hessian(self, point, vector):
            return super().euclidean_hessian(point, vector) + [self.weight * v for v in vector]

    problem = Exact(TRAIN, WEIGHT)
    assert_close(*(each.riemannian_hessian(POINT, DIRECTION) for each in (problem, EXPECTED)))


def test_the_default_start_is_the_problems():
    start = trm.LBFGS(max_iterations=0).run(Ridge(TRAIN, WEIGHT)).point
    assert_same(start, EXPECTED.initial_point(seed=0))


@pytest.mark.parametrize(
    "optimizer",
    [
        trm.LBFGS(),
        trm.ConjugateGradient(trm.ExactLineSearch()),
        pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-4),
    ],
)
def test_optimizers_minimise_the_subclasss_cost(optimizer):
    least = trm.LBFGS().run(EXPECTED)
    start = [1.1 * matrix for matrix in least.point]
    found = optimizer.run(Ridge(TRAIN, WEIGHT), initial_point=start)
    assert EXPECTED.cost(found.point) == pytest.approx(least.cost, rel=1e-4)


@pytest.mark.parametrize("solver", [trm.GaussNewton, trm.AlternatingLeastSquares])
def test_solvers_for_least_squares_refuse_it(solver):
    with pytest.raises(TypeError, match="Loss"):
        solver().run(Ridge(TRAIN, WEIGHT))
