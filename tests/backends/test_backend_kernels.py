"""The array-API kernels against brute force."""

import numpy as np
import pytest
import reference
from reference import assert_close

import trmanifold as trm
from trmanifold._kernels import batched, tree
from trmanifold._kernels.contractions import Contractions
from trmanifold._kernels.scatter import scatter_add


def check_every_job(backend, indices, shape, rank, weighted=False):
    point, direction = (reference.random_point(shape, rank, seed) for seed in (1, 2))
    observed, draws = np.random.default_rng(3).standard_normal((2, len(indices)))
    weights = np.maximum(draws + 1, 0) if weighted else np.ones(len(indices))
    given = backend.array(observed), shape, rank, backend.array(weights) if weighted else None
    sums = Contractions(indices.astype(np.int32), *given)
    x, v = backend.arrays(point), backend.arrays(direction)

    def values(at):
        return reference.values(at, rank, indices)

    def adjoint(slopes, at=point):
        return reference.adjoint(at, rank, indices, slopes)

    def gradient(at):
        return adjoint(2 * weights * (values(at) - observed), at)

    def squares(step):
        moved = [a + step * b for a, b in zip(point, direction, strict=True)]
        return weights @ (values(moved) - observed) ** 2

    slopes = reference.derivative(values, point, direction)
    found, parts = sums.squares_and_gradient(x, 2.0)
    assert_close(found, squares(0))
    assert_close(backend.host(parts), gradient(point))
    assert_close(backend.host(sums.values(x)), values(point))
    for found, expected in [
        (sums.adjoint(x, backend.array(slopes)), adjoint(slopes)),
        (sums.gauss_newton(x, v, 2.0), adjoint(2 * weights * slopes)),
        (sums.hessian(x, v, 2.0), reference.derivative(gradient, point, direction)),
    ]:
        assert_close(backend.host(found), expected)
    steps = np.linspace(-1, 1, 2 * len(shape) + 1)
    found = np.polynomial.polynomial.polyval(steps, sums.line_polynomial(x, v))
    assert_close(found, np.array([squares(step) for step in steps]))
    rows = reference.sampled_rows(point, rank, indices, 1)
    chosen = (indices[:, 1] == i for i in range(1, shape[1]))
    expected = np.stack([rows[each].T * weights[each] @ rows[each] for each in chosen])
    assert_close(backend.host(sums.row_grams(x, 1, range(1, shape[1]))), expected)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(tree, "chunk_entries", lambda like: 1)


def uneven_indices(shape, count):
    """Draw fibres of very different lengths, so that nodes are both repeated and padded."""
    draws = np.random.default_rng(0).random((count, len(shape))) ** 3
    return np.random.default_rng(1).permutation(np.unique((draws * shape).astype(int), axis=0))


@pytest.mark.usefixtures("small_chunks")
def test_every_job_over_several_blocks(backend, monkeypatch):
    monkeypatch.setattr(tree, "_ascends_in_fibres", lambda plan: False)
    shape = 15, 12, 10
    check_every_job(backend, uneven_indices(shape, 250), shape, (2, 4, 3), weighted=True)


@pytest.mark.parametrize("library", ["numpy", "torch"], indirect=True)
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(("shape", "rank"), reference.RINGS)
@pytest.mark.usefixtures("small_chunks")
def test_every_job_on_every_ring(backend, monkeypatch, shape, rank, dense):
    if dense:
        monkeypatch.setattr(tree, "_PER_MOVED_ENTRY", 1e6)
    else:
        monkeypatch.setattr(tree, "_ascends_in_fibres", lambda plan: False)
    check_every_job(backend, reference.random_observations(shape).indices, shape, rank)


@pytest.mark.parametrize("library", ["numpy"], indirect=True)
@pytest.mark.parametrize("count", [1, 2, 40, 3000])
@pytest.mark.parametrize("shape", [(300, 200), (90, 80, 70), (40, 30, 50, 20, 35)])
@pytest.mark.usefixtures("small_chunks")
def test_every_job_on_sparse_samples(backend, shape, count):
    check_every_job(backend, uneven_indices(shape, count), shape, (3, 2, 4, 2, 3)[: len(shape)])


def test_a_complex_ring_and_its_gradient(backend):
    shape, rank = (6, 5, 4), (2, 3, 2)
    point, indices = reference.random_point(shape, rank, 0, True), uneven_indices(shape, 60)
    tensor, zeros = reference.full(point, rank), backend.array(np.zeros(len(indices), complex))
    ring = trm.TensorRing(backend.arrays(reference.cores_of(point, rank)))
    values = tensor[tuple(indices.T)]
    assert_close(backend.host(ring.conj().at(indices), "complex128"), values.conj())
    assert_close(backend.host(ring.inner(2j * ring), "complex128"), 2j * np.vdot(tensor, tensor))
    assert_close(backend.host(ring.rounded().norm()), np.linalg.norm(tensor))
    sums = Contractions(indices.astype(np.int32), zeros, shape, rank)
    _, gradient = sums.squares_and_gradient(backend.arrays(point), 1.0)
    expected = [part.conj() for part in reference.adjoint(point, rank, indices, values.conj())]
    assert_close(backend.host(gradient, "complex128"), expected)


@pytest.mark.parametrize("library", ["jax"], indirect=True)
@pytest.mark.usefixtures("small_chunks")
def test_jax_compiles_one_step_for_all_blocks(backend, monkeypatch):
    traces, step = [], batched._step
    monkeypatch.setattr(batched, "_step", lambda *given: traces.append(1) or step(*given))
    shape, rank = (30, 25, 20), (2, 4, 3)
    indices = uneven_indices(shape, 900).astype(np.int32)
    sums = Contractions(indices, backend.array(np.ones(len(indices))), shape, rank)
    for seed in range(2):
        sums.squares(backend.arrays(reference.random_point(shape, rank, seed)))
    assert len(sums.walker._blocks) > 3
    assert len(traces) == 1


@pytest.mark.parametrize("library", ["strict"], indirect=True)
def test_a_walk_uploads_nothing_and_waits_only_for_the_squares(backend, monkeypatch):
    shape, rank = (6, 5, 4), (2, 3, 2)
    indices = reference.random_indices(shape, 50).astype(np.int32)
    ones, x = backend.array(np.ones(50)), backend.arrays(reference.random_point(shape, rank))
    sums = Contractions(indices, ones, shape, rank, ones)
    sums.values(x), sums.row_grams(x, 0, range(6))  # each uploads its indices once
    crossings = []

    def counted(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *a, **k: crossings.append(name) or original(*a, **k)
        )

    for name in "to_device", "__bool__", "__int__", "__float__", "__index__":
        counted(type(ones), name)
    counted(ones.__array_namespace__(), "asarray")
    sums.with_samples(sums.values(x), ones + 1).curvature(x, x, ones, 2.0)
    sums.adjoint(x, ones), sums.gauss_newton(x, x, 2.0), sums.hessian(x, x, 2.0)
    sums.row_grams(x, 0, range(6))
    assert crossings == []
    sums.squares(x), sums.squares_and_gradient(x, 2.0), sums.line_polynomial(x, x)
    assert crossings == ["to_device"] * 3


def test_scatter_add_keeps_repeats_and_float32_precision(backend):
    rng = np.random.default_rng(0)
    targets = rng.choice([0, 2, 3, 6], 500).astype(np.int32)
    items = (rng.random((500, 3)) * np.where(targets == 0, 1e8, 1)[:, None]).astype(np.float32)
    start = np.ones((8, 3), np.float32)
    expected = start + (np.arange(8)[:, None] == targets) @ items.astype(float)
    found = scatter_add(*backend.arrays([start, items, targets]))
    np.testing.assert_allclose(backend.host(found, "float32"), expected, rtol=1e-5)


@pytest.mark.parametrize("size", [100, 1000])
def test_memory_is_bounded_by_chunks(size):
    shape, rank, count = (size,) * 3, (6, 6, 6), 300_000
    data = trm.Observations(reference.random_indices(shape, count), np.ones(count), shape)
    with trm.use_kernels("array-api"):
        problem = reference.problem_on(data, rank)
    _, peak = reference.traced(
        lambda: problem.cost_and_gradient(reference.random_point(shape, rank))
    )
    assert peak < count * 36 * 8 / 5  # a fifth of one slice per sample
