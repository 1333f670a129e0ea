"""Rings and observations on every back end, and what they refuse."""

import numpy as np
import pytest
import reference
from reference import assert_close

import trmanifold as trm
from trmanifold._base import arrays

SHAPE, RANK = (4, 6, 5), (2, 4, 3)
POINT = reference.random_point(SHAPE, RANK)
CORES, TENSOR = reference.cores_of(POINT, RANK), reference.full(POINT, RANK)
FOREIGN = pytest.mark.parametrize("library", ["strict", "torch", "jax", "cupy"], indirect=True)


@pytest.mark.parametrize("path", ["portable", "array-api"])
def test_ring(library, path):
    ring = trm.TensorRing(library.arrays(CORES))
    every = np.argwhere(np.ones(SHAPE))
    with trm.use_kernels(path):
        for indices in every, np.repeat(every[::-1], 2, axis=0), every[:0]:
            assert_close(library.host(ring.at(library.array(indices))), TENSOR[*indices.T])
        assert_close(library.host(ring.at([[1, 2, 3]])), TENSOR[1, 2, 3:4])
        assert_close(library.host(ring.full()), TENSOR)
        assert_close(library.host(ring.norm()), np.linalg.norm(TENSOR))
    assert_close(np.asarray(ring), TENSOR)
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK)
    reference.assert_same(library.host(manifold.from_ring(ring)), POINT)
    reference.assert_same(library.host(manifold.to_ring(library.arrays(POINT)).cores), CORES)


def test_observations(library):
    mask = np.random.default_rng(0).random(SHAPE) < 0.8
    gappy = np.where(TENSOR > 0, TENSOR, np.nan)
    data = trm.Observations.from_dense(*library.arrays([gappy, mask]))
    parts = data.split(0.25, seed=0)
    assert sum(map(len, parts)) == np.sum(mask & (TENSOR > 0))
    for part in parts:
        indices = library.host(part.indices, "int32")
        np.testing.assert_array_equal(library.host(part.values), TENSOR[*indices.T])
    twice = library.arrays([[[0, 1], [1, 0], [0, 1]], [1, 5, 2]])
    merged = trm.Observations(*twice, (2, 2), duplicates="mean")
    assert library.host(merged.values).tolist() == [1.5, 5]


def test_weights(library):
    given = library.arrays([[[0, 1], [1, 0], [0, 1], [1, 1]], [1.0, 5, 5, 7]])
    data = trm.Observations(*given, (2, 2), library.array([3, 12, 1, 0]), duplicates="mean")
    assert_close(
        library.host([data.values, data.weights]), [np.array([2, 5]), np.array([0.5, 1.5])]
    )


def test_ring_algebra(library):
    cores = reference.cores_of(reference.random_point((3, 2), (2, 2)), (2, 2))
    ring, dense = trm.TensorRing(library.arrays(cores)), trm.TensorRing(cores).full()
    combined = (ring * ring - ring / ring.norm() + ring).rounded()
    expected = dense**2 - dense / np.linalg.norm(dense) + dense
    assert_close(library.host(combined[::-2, None]), expected[::-2, None])
    assert_close(library.host(combined[1, -1]), expected[1, -1])
    assert_close(library.host(ring.inner(ring)), np.sum(dense**2))
    single = trm.TensorRing.from_dense(library.array(dense.astype(np.float32)))
    assert_close(library.host((np.float64(2) * single).full(), "float32"), 2 * dense, 1e-6)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_tensor_keeps_its_mask():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor([[1.0, -9], [3, 4]])
    data = trm.Observations.from_dense(torch.masked.masked_tensor(tensor, tensor > 0))
    assert data.values.tolist() == [1, 3, 4]


def test_only_a_failed_factorisation_gives_nan(library, monkeypatch):
    def out_of_memory(matrix):
        raise RuntimeError("out of memory")

    matrix = library.array(-np.eye(2))
    assert np.isnan(library.host(arrays.cholesky(matrix))[0, 0])
    linalg = pytest.importorskip("torch").linalg if library.name == "torch" else None
    name = "cholesky_ex" if linalg else "cholesky"
    monkeypatch.setattr(linalg or arrays.namespace(matrix).linalg, name, out_of_memory)
    with pytest.raises(RuntimeError, match="out of memory"):
        arrays.cholesky(matrix)


@pytest.mark.parametrize("library", ["torch", "jax"], indirect=True)
def test_bfloat16_becomes_float32(library):
    array = library.xp.astype(library.array([[1.5, np.nan], [2, 3]]), library.xp.bfloat16)
    values = trm.Observations.from_dense(array).values
    assert library.host(values, "float32").tolist() == [1.5, 2, 3]


@pytest.mark.parametrize(("index", "cause"), [(-1, "negative index -1"), (6, "out of range")])
def test_indices_are_checked_where_the_library_would_wrap_or_clamp(backend, index, cause):
    indices = backend.array([[0, index, 0]])
    with pytest.raises(ValueError, match=cause):
        trm.TensorRing(backend.arrays(CORES)).at(indices)
    with pytest.raises(ValueError, match=cause):
        trm.Observations(indices, backend.array([1.0]), SHAPE)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinite")])
def test_values_are_checked(backend, value, cause):
    with pytest.raises(ValueError, match=f"values must be finite, but some entries are {cause}"):
        trm.Observations([[0, 0], [1, 1]], backend.array([1.0, value]), (2, 2))


def mixtures(here, there):
    """Return calls that are each given arrays from two places."""
    data = reference.random_observations(SHAPE)
    problem = reference.problem_on(trm.Observations(data.indices, here(data.values), SHAPE), RANK)
    point, far_point = [*map(here, POINT)], [*map(there, POINT)]
    far_data = trm.Observations(data.indices, there(data.values), SHAPE)
    far_metric = trm.ProductUnfoldingManifold(SHAPE, RANK, trm.SampledMetric(far_data))
    return [
        lambda: trm.TensorRing([here(CORES[0]), *map(there, CORES[1:])]),
        lambda: trm.TensorRing([*map(there, CORES)]).at(here(data.indices)),
        lambda: trm.Observations(here(data.indices), there(data.values), SHAPE),
        lambda: trm.Observations(data.indices, there(data.values), SHAPE, here(data.values**2)),
        lambda: trm.TensorRing([*map(here, CORES)]) + trm.TensorRing([*map(there, CORES)]),
        lambda: problem.cost(far_point),
        lambda: problem.euclidean_hessian(point, far_point),
        lambda: problem.sampled_adjoint(point, there(data.values)),
        lambda: problem.manifold.retraction(point, far_point),
        lambda: problem.manifold.inner_product(point, far_point, far_point),
        lambda: far_metric.norm(point, point),
        lambda: trm.LBFGS().run(problem, initial_point=far_point),
        lambda: trm.LBFGS().run(problem, test=far_data),
    ]


@FOREIGN
def test_mixed_libraries_are_refused(library):
    for call in mixtures(library.array, np.asarray):
        with pytest.raises(TypeError, match=r"mix array libraries \(.*numpy.*Move them"):
            call()


@pytest.mark.parametrize("library", ["strict"], indirect=True)
def test_mixed_devices_are_refused(library):
    for call in mixtures(library.array, library.xp.asarray):
        with pytest.raises(TypeError, match=r"mix devices \(.*device1.*Move them"):
            call()
