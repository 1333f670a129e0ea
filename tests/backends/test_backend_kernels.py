"""The array-API kernels against brute force."""

import numpy as np
import pytest
import reference
from reference import assert_close

import trmanifold as trm
from trmanifold._kernels import array_api, batched, tree
from trmanifold._kernels.contractions import Contractions
from trmanifold._kernels.scatter import scatter_add


def check_every_job(backend, indices, shape, rank):
    point, direction = (reference.random_point(shape, rank, seed) for seed in (1, 2))
    observed = np.random.default_rng(3).standard_normal(len(indices))
    sums = Contractions(indices.astype(np.int32), backend.array(observed), shape, rank)
    x, v = backend.arrays(point), backend.arrays(direction)

    def values(at):
        return reference.values(at, rank, indices)

    def gradient(at):
        return reference.adjoint(at, rank, indices, 2 * (values(at) - observed))

    slopes = reference.derivative(values, point, direction)
    squares, found = sums.squares_and_gradient(x, 2.0)
    assert_close(squares, np.sum((values(point) - observed) ** 2))
    assert_close(backend.host(found), gradient(point))
    assert_close(backend.host(sums.values(x)), values(point))
    for found, expected in [
        (sums.adjoint(x, backend.array(slopes)), reference.adjoint(point, rank, indices, slopes)),
        (sums.gauss_newton(x, v, 2.0), reference.adjoint(point, rank, indices, 2 * slopes)),
        (sums.hessian(x, v, 2.0), reference.derivative(gradient, point, direction)),
    ]:
        assert_close(backend.host(found), expected)
    expected = reference.line_polynomial(point, direction, rank, indices, observed)
    assert_close(sums.line_polynomial(x, v), expected)
    expected = reference.row_grams(point, rank, indices, 1)
    assert_close(backend.host(sums.row_grams(x, 1, range(1, shape[1]))), expected[1:])


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(array_api, "_chunk_entries", lambda like: 1)


def uneven_indices(shape, count):
    """Draw fibres of very different lengths, so that nodes are both repeated and padded."""
    draws = np.random.default_rng(0).random((count, len(shape))) ** 3
    return np.random.default_rng(1).permutation(np.unique((draws * shape).astype(int), axis=0))


@pytest.mark.usefixtures("small_chunks")
def test_every_job_over_several_blocks(backend, monkeypatch):
    monkeypatch.setattr(tree, "_ascends_in_fibres", lambda plan: False)
    shape = 30, 25, 20
    check_every_job(backend, uneven_indices(shape, 900), shape, (2, 4, 3))


@pytest.mark.parametrize("library", ["numpy", "strict", "torch"], indirect=True)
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
    shape, rank, count = (size,) * 3, (6, 6, 6), 400_000
    data = trm.Observations(reference.random_indices(shape, count), np.ones(count), shape)
    with trm.use_kernels("array-api"):
        problem = reference.problem_on(data, rank)
    _, peak = reference.traced(
        lambda: problem.cost_and_gradient(reference.random_point(shape, rank))
    )
    assert peak < count * 36 * 8 / 5  # a fifth of one slice per sample
