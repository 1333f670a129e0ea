"""Complex rings, against dense tensors and finite differences."""

import pickle

import numpy as np
import pymanopt
import pytest
import reference
from reference import assert_close, flat

import trmanifold as trm

SHAPE, RANK = (5, 5, 5), (2, 2, 2)
POINT, U, V = (reference.random_point(SHAPE, RANK, seed, complex_valued=True) for seed in range(3))
MANIFOLDS = [trm.ProductUnfoldingManifold, trm.QuotientRingManifold, trm.UniformRingManifold]


def replaced(mode, matrix):
    return reference.full([*POINT[:mode], matrix, *POINT[mode + 1 :]], RANK)


@pytest.mark.parametrize(
    "metric", [None, trm.SampledMetric(trm.Observations.from_dense(np.ones(SHAPE)), 1e-9)]
)
def test_the_metric_is_that_of_the_tensors_with_one_core_replaced(metric):
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK, metric, complex_valued=True)
    dense = sum(np.vdot(replaced(k, U[k]), replaced(k, V[k])).real for k in range(3))
    assert manifold.inner_product(POINT, U, V) == pytest.approx(dense, rel=1e-7)
    gradient = manifold.euclidean_to_riemannian_gradient(POINT, U)
    assert manifold.inner_product(POINT, gradient, V) == pytest.approx(
        np.vdot(flat(U), flat(V)).real
    )


def test_horizontal_vectors_are_orthogonal_to_the_complex_gauge():
    manifold = trm.QuotientRingManifold(SHAPE, RANK, complex_valued=True)
    gauges = reference.random_point((1,) * 3, RANK, 4, complex_valued=True)
    gauges = [gauge.reshape(2, 2) for gauge in gauges]
    vertical = manifold.from_ring(
        trm.TensorRing(
            [
                np.tensordot(gauges[k], core, 1) - core @ gauges[(k + 1) % 3]
                for k, core in enumerate(manifold.to_ring(POINT).cores)
            ]
        )
    )
    horizontal = manifold.projection(POINT, U)
    assert np.abs(flat(manifold.projection(POINT, vertical))).max() < 1e-9
    assert abs(manifold.inner_product(POINT, horizontal, vertical)) < 1e-8
    assert_close(*(reference.variation(tensor, POINT, v) for v in (horizontal, U)))


def tensor(point):
    return reference.full(point, RANK)


@pytest.mark.parametrize("kind", MANIFOLDS)
def test_a_complex_manifold_has_twice_the_dimension(kind):
    manifold = pickle.loads(pickle.dumps(kind(SHAPE, RANK, seed=0, complex_valued=True)))
    point = manifold.random_point()
    vectors = [flat(manifold.random_tangent_vector(point)).view(float) for _ in range(130)]
    assert np.linalg.matrix_rank(vectors, 1e-8) == manifold.dim == 2 * kind(SHAPE, RANK).dim
    assert "complex" in str(manifold)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_tangent_vectors_take_complex_factors(dtype):
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK, complex_valued=True)
    vector = manifold.random_tangent_vector([matrix.astype(dtype) for matrix in POINT])
    turned = np.complex128(2j) * vector / 2
    assert flat(turned).dtype == dtype
    assert_close(flat(turned), 1j * flat(vector))


def test_no_imaginary_part_is_dropped():
    real, both = (
        trm.ProductUnfoldingManifold(SHAPE, RANK, complex_valued=c) for c in (False, True)
    )
    point = real.random_point()
    for refused in (
        lambda: real.norm(POINT, point),
        lambda: real.retraction(point, both.zero_vector(point)),
        lambda: real.euclidean_to_riemannian_gradient(point, U),
        lambda: real.from_ring(both.to_ring(POINT)),
    ):
        with pytest.raises(TypeError, match="complex_valued=True"):
            refused()
    assert both.norm(point, point) == pytest.approx(real.norm(point, point))
    assert flat(both.from_ring(real.to_ring(point))).dtype == complex
    with pytest.raises(TypeError, match="True or False"):
        trm.ProductUnfoldingManifold(SHAPE, RANK, complex_valued="no")


def least_squares(kind, library):
    xp = pytest.importorskip({"pytorch": "torch"}.get(library, f"{library}.numpy"))
    target = tensor([POINT[0]] * 3)
    goal = target if library == "autograd" else xp.asarray(target)

    def cost(*point):
        misfit = xp.einsum("iba,jcb,kac->ijk", *(x.reshape(-1, 2, 2) for x in point)) - goal
        return xp.sum(xp.real(misfit * xp.conj(misfit))) / 2

    cost = pytest.importorskip("jax").jit(cost) if library == "jax" else cost
    manifold = kind(SHAPE, RANK, complex_valued=True)
    return pymanopt.Problem(manifold, getattr(pymanopt.function, library)(manifold)(cost))


@pytest.mark.parametrize(
    ("kind", "library"),
    [*((kind, "autograd") for kind in MANIFOLDS), (MANIFOLDS[0], "pytorch"), (MANIFOLDS[0], "jax")],
)
def test_a_cost_of_ones_own_under_each_convention_for_gradients(kind, library):
    problem, start = least_squares(kind, library), [POINT[0] + 0.1 * U[0]] * 3
    manifold = problem.manifold
    vector = manifold.projection(start, V)
    ahead, behind = (problem.cost(manifold.retraction(start, t * vector)) for t in (1e-6, -1e-6))
    slope = manifold.inner_product(start, problem.riemannian_gradient(start), vector)
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-6)
    assert trm.check_gradient(problem)
    assert trm.check_hessian(problem)
    for optimizer in (
        trm.SteepestDescent(max_iterations=60),
        trm.ConjugateGradient(max_iterations=40),
        trm.LBFGS(max_iterations=40),
        pymanopt.optimizers.SteepestDescent(max_iterations=100, verbosity=0),
        pymanopt.optimizers.ConjugateGradient(max_iterations=60, verbosity=0),
        pymanopt.optimizers.TrustRegions(max_iterations=6, verbosity=0),
    ):
        assert optimizer.run(problem, initial_point=start).cost < 1e-5 * problem.cost(start)
