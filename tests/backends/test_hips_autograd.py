"""The derivatives of HIPS autograd, which Pymanopt offers, against our own and brute force."""

import numpy as np
import pymanopt
import pytest
import reference
from reference import assert_close

import trmanifold as trm

autograd = pytest.importorskip("autograd")
anp = pytest.importorskip("autograd.numpy")

SHAPE, RANK = (4, 6, 5), (2, 4, 3)
POINT, DIRECTION = (reference.random_point(SHAPE, RANK, seed) for seed in (1, 2))
DATA = reference.random_observations(SHAPE)
MANIFOLD = trm.ProductUnfoldingManifold(SHAPE, RANK)
PROBLEM = trm.CompletionProblem(MANIFOLD, DATA)
ENTRIES = {
    "at": lambda point: MANIFOLD.to_ring(point).at(DATA.indices),
    "full": lambda point: MANIFOLD.to_ring(point).full()[tuple(DATA.indices.T)],
    "sampled_values": PROBLEM.sampled_values,
}


@pytest.fixture(params=ENTRIES)
def entries(request):
    return ENTRIES[request.param]


def test_the_costs_gradient_and_hessian_are_ours(entries):
    @pymanopt.function.autograd(MANIFOLD)
    def cost(*point):
        return anp.sum((entries(point) - DATA.values) ** 2) * np.prod(SHAPE) / (2 * len(DATA))

    theirs = pymanopt.Problem(MANIFOLD, cost)
    assert_close(list(theirs.euclidean_gradient(POINT)), list(PROBLEM.euclidean_gradient(POINT)))
    assert_close(*(list(p.euclidean_hessian(POINT, DIRECTION)) for p in (theirs, PROBLEM)))


@pytest.mark.parametrize("mode", range(3))
def test_one_traced_core_in_forward_mode(entries, mode):
    def replaced(matrix):
        return [*POINT[:mode], matrix, *POINT[mode + 1 :]]

    found = autograd.make_jvp(lambda w: entries(replaced(w)))(POINT[mode])(DIRECTION[mode])[1]
    assert_close(found, reference.values(replaced(DIRECTION[mode]), RANK, DATA.indices))


def test_the_norms_gradient_through_the_algebra():
    def squared_norm(point):
        ring = MANIFOLD.to_ring(point)
        return (2 * ring - ring).norm() ** 2 / 2

    expected = [w @ gram for w, gram in zip(POINT, reference.grams(POINT, RANK), strict=True)]
    assert_close(autograd.grad(squared_norm)(POINT), expected)
