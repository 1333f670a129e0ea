"""PyTorch's and JAX's derivatives of a ring, against brute force and our own gradient."""

import numpy as np
import pytest
import reference
from reference import assert_close

import trmanifold as trm

pytestmark = pytest.mark.parametrize("library", ["torch", "jax"], indirect=True)

SHAPE, RANK = (4, 6, 5), (2, 4, 3)
POINT, DIRECTION = (reference.random_point(SHAPE, RANK, seed) for seed in (1, 2))
DATA = reference.random_observations(SHAPE)
MANIFOLD = trm.ProductUnfoldingManifold(SHAPE, RANK)


def transforms(library):
    """Return the module that has grad, jvp and vmap."""
    return pytest.importorskip("torch.func" if library.name == "torch" else "jax")


def gradients(library, function):
    """Differentiate at POINT in both of the library's ways."""
    yield transforms(library).grad(function)(library.arrays(POINT))
    if library.name == "jax":
        jax = transforms(library)
        yield jax.jit(jax.grad(function))(library.arrays(POINT))
    else:
        point = [matrix.requires_grad_() for matrix in library.arrays(POINT)]
        function(point).backward()
        yield [matrix.grad for matrix in point]


def entries(point):
    return MANIFOLD.to_ring(point).at(DATA.indices)


@pytest.mark.parametrize("through", ["at", "full", "sampled_values"])
def test_the_costs_gradient_is_ours(library, through):
    indices, values = library.arrays([DATA.indices, DATA.values])
    problem = trm.CompletionProblem(MANIFOLD, library.observations(DATA))

    def cost(point):
        ring = MANIFOLD.to_ring(point)
        predicted = {
            "at": lambda: ring.at(indices),
            "full": lambda: (2 * ring - ring).full()[tuple(indices.T)],
            "sampled_values": lambda: problem.sampled_values(point),
        }[through]()
        return ((predicted - values) ** 2).sum() * np.prod(SHAPE) / (2 * len(DATA))

    expected = list(trm.CompletionProblem(MANIFOLD, DATA).euclidean_gradient(POINT))
    for found in gradients(library, cost):
        assert_close(library.host(found), expected)


def test_the_norms_gradient(library):
    norm = np.linalg.norm(reference.full(POINT, RANK))
    expected = [
        w @ gram / norm for w, gram in zip(POINT, reference.grams(POINT, RANK), strict=True)
    ]
    for found in gradients(library, lambda point: MANIFOLD.to_ring(point).norm()):
        assert_close(library.host(found), expected)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")  # PyTorch's own use
def test_forward_mode(library):
    expected = reference.derivative(
        lambda point: reference.values(point, RANK, DATA.indices), POINT, DIRECTION
    )
    point, direction = library.arrays(POINT), library.arrays(DIRECTION)
    _, found = transforms(library).jvp(entries, (point,), (direction,))
    assert_close(library.host(found), expected)
    if library.name == "torch":
        from torch.autograd import forward_ad

        with forward_ad.dual_level():
            dual = entries([*map(forward_ad.make_dual, point, direction)])
            assert_close(library.host(forward_ad.unpack_dual(dual).tangent), expected)


def test_vmap(library):
    both = library.arrays(map(np.stack, zip(POINT, DIRECTION, strict=True)))
    expected = [reference.values(point, RANK, DATA.indices) for point in (POINT, DIRECTION)]
    assert_close(library.host(transforms(library).vmap(entries)(both)), np.stack(expected))


def test_traced_indices_are_refused(library):
    ring = MANIFOLD.to_ring(library.arrays(POINT))
    with pytest.raises(TypeError, match="indices are being traced"):
        transforms(library).vmap(ring.at)(library.array(DATA.indices[None]))


def test_a_constant_ring_inside_a_transform(library):
    point = library.arrays(POINT)
    transform = getattr(transforms(library), "jit", lambda function: function)
    found = transform(transforms(library).grad(lambda scale: scale * entries(point).sum()))
    expected = reference.values(POINT, RANK, DATA.indices).sum()
    assert_close(library.host(found(library.array(1.0))), expected)
