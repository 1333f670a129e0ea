"""Costs that are no sums over samples: an energy, and a ring beside a Stiefel factor."""

import math

import numpy as np
import pymanopt
import pytest
import reference
from pymanopt.manifolds import Product, Stiefel

import trmanifold as trm

STOCK = pymanopt.optimizers.ConjugateGradient(max_iterations=3, verbosity=0)
SITES, RANK = 12, 4
GROUND = -2 / math.sin(math.pi / (2 * SITES))
SPINS = 1 - 2 * np.indices((2,) * SITES)
COUPLING = sum(SPINS[k] * SPINS[k - 1] for k in range(SITES))


def ising(seed):
    """Return the energy of the critical Ising ring, from its whole state."""
    manifold = trm.ProductUnfoldingManifold((2,) * SITES, RANK, seed=seed)
    entries = trm.CompletionProblem(manifold, trm.Observations.from_dense(np.ones(manifold.shape)))
    function = pymanopt.function.numpy(manifold)

    def energy_and_slope(point):
        state = entries.sampled_values(point).reshape(manifold.shape)
        image = -COUPLING * state - sum(np.flip(state, k) for k in range(SITES))
        energy = np.vdot(state, image) / np.vdot(state, state)
        return energy, 2 * (image - energy * state).ravel() / np.vdot(state, state)

    return pymanopt.Problem(
        manifold,
        function(lambda *x: energy_and_slope(x)[0]),
        euclidean_gradient=function(lambda *x: entries.sampled_adjoint(x, energy_and_slope(x)[1])),
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "optimizer",
    [
        trm.LBFGS(max_iterations=60),
        trm.ConjugateGradient(max_iterations=60),
        pymanopt.optimizers.ConjugateGradient(max_iterations=100, verbosity=0),
    ],
)
def test_the_ising_ring_from_the_default_start(optimizer, seed):
    assert 0 < 1 - optimizer.run(ising(seed)).cost / GROUND < 1e-5


def tucker(metric, scale):
    """Return the fit of Q ×₁ X, with orthonormal Q and a ring X, and a start near the solution."""
    rng, rank = np.random.default_rng(0), (2, 2, 2)
    ring = trm.ProductUnfoldingManifold((5, 8, 8), rank, metric)
    truth = [scale * matrix for matrix in reference.random_point(ring.shape, rank)]
    basis = np.linalg.qr(rng.standard_normal((12, 5)))[0]
    target = np.tensordot(basis, reference.full(truth, rank), 1)
    fit = reference.problem_on(trm.Observations.from_dense(target), rank)
    product = Product([ring, Stiefel(12, 5)])
    function = pymanopt.function.numpy(product)

    def gradient(first, second, third, q):
        slope, *rest = fit.euclidean_gradient([q @ first, second, third])
        return [q.T @ slope, *rest, slope @ first.T]

    cost = function(lambda *x: fit.cost([x[3] @ x[0], *x[1:3]]))
    start = [
        [matrix + 0.3 * scale * rng.standard_normal(matrix.shape) for matrix in truth],
        np.linalg.qr(rng.standard_normal((12, 5)))[0],
    ]
    return pymanopt.Problem(product, cost, euclidean_gradient=function(gradient)), start


@pytest.mark.parametrize("scale", [1e-2, 1e2])
@pytest.mark.parametrize("solver", [trm.LBFGS, trm.ConjugateGradient, trm.SteepestDescent])
def test_a_ring_beside_a_stiefel_factor_at_any_scale(solver, scale):
    def share_left(optimizer, metric=None):
        problem, start = tucker(metric, scale)
        return optimizer.run(problem, initial_point=start).cost / problem.cost(start)

    ours = solver(max_iterations=40)
    theirs = pymanopt.optimizers.ConjugateGradient(max_iterations=40, verbosity=0)
    assert share_left(ours) < min(share_left(ours, trm.EuclideanMetric()), share_left(theirs))


def test_appending_a_factors_gradient_says_how():
    problem, _ = reference.small_problem()
    adjoint = problem.sampled_adjoint(problem.initial_point(0), np.ones(1800))
    with pytest.raises(ValueError, match=r"\[\*vector, extra\]"):
        adjoint + [np.ones(3)]  # noqa: RUF005


def test_a_complex_cost_is_refused():
    manifold = trm.ProductUnfoldingManifold((2, 2), 1, complex_valued=True)
    problem = pymanopt.Problem(manifold, pymanopt.function.numpy(manifold)(lambda a, b: a.sum()))
    with pytest.raises(TypeError, match="must be real"):
        trm.LBFGS().run(problem)


def test_a_subclass_that_turns_damping_off_gets_none():
    class Doubled(trm.CompletionProblem):
        def cost(self, point):
            return 2 * super().cost(point)

        def euclidean_gradient(self, point):
            return 2 * super().euclidean_gradient(point)

    train, _ = reference.completion((9, 8, 7), 2, 300)
    problem = Doubled(trm.ProductUnfoldingManifold(train.shape, 2), train, damping=False)
    start = problem.initial_point(0)
    moved = trm.SteepestDescent(max_iterations=1).run(problem, initial_point=start).point
    step, gradient = (
        reference.flat(moved) - reference.flat(start),
        problem.riemannian_gradient(start),
    )
    assert np.corrcoef(step, reference.flat(gradient))[0, 1] == pytest.approx(-1)


@pytest.mark.parametrize(
    "run",
    [
        lambda problem, x: trm.LBFGS(max_iterations=2).run(problem, initial_point=x).cost,
        lambda problem, x: trm.record(STOCK, problem, initial_point=x).cost,
        lambda problem, x: trm.check_gradient(problem, x).slope,
    ],
)
def test_a_point_of_a_product_may_hold_a_ring_and_must_have_every_factor(run):
    problem, (point, basis) = tucker(None, 1)
    ring = problem.manifold.manifolds[0].to_ring(point)
    assert run(problem, [ring, basis]) == pytest.approx(run(problem, [point, basis]))
    with pytest.raises(ValueError, match="each of 2 factors, got 4"):
        run(problem, [*point, basis])
    with pytest.raises(TypeError, match=r"point\[1\] is a TensorRing"):
        run(problem, [ring, ring])
