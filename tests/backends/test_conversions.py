"""TensorLy's rings, and the sparse arrays of SciPy and pydata."""

import subprocess
import sys

import numpy as np
import pytest
import reference
import scipy.sparse
from reference import assert_close

import trmanifold as trm

INDICES, VALUES = np.array([[0, 1, 2], [1, 0, 3], [1, 2, 0]]), np.array([1.5, 0.0, -2.0])


def test_tensorly_both_ways():
    tensorly = pytest.importorskip("tensorly")
    theirs = tensorly.random.random_tr((4, 5, 3), (2, 3, 4, 2), random_state=0)
    ring = trm.TensorRing(theirs)
    assert_close(ring.full(), tensorly.tr_to_tensor(theirs))
    back = ring.to_tensorly()
    assert isinstance(back, tensorly.tr_tensor.TRTensor)
    reference.assert_same(back.factors, theirs.factors)
    back.factors[0][:] = 0
    reference.assert_same(ring.cores, theirs.factors)


def stored(name, indices, values, shape):
    if name == "scipy":
        return scipy.sparse.coo_array((values, tuple(indices.T)), shape=shape)
    # Declared canonical, which spares compiling pydata's sort.
    sparse = pytest.importorskip("sparse")
    return sparse.COO(indices.T, values, shape=shape, has_duplicates=False, sorted=True)


@pytest.mark.parametrize("name", ["scipy", "pydata"])
def test_stored_entries_are_the_observations(name):
    array = stored(name, INDICES, VALUES, (2, 3, 5))
    data = trm.Observations.from_sparse(array)
    assert data.shape == (2, 3, 5)
    reference.assert_same([data.indices, data.values], [INDICES, VALUES])
    with pytest.raises(TypeError, match=r"array is sparse\. Use Observations\.from_sparse"):
        trm.Observations.from_dense(array)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_other_formats(form):
    data = trm.Observations.from_sparse(form([[0, 3], [0, 4]]))
    assert (data.indices.tolist(), data.values.tolist()) == ([[0, 1], [1, 1]], [3, 4])


def test_entries_stored_twice_are_not_summed():
    array = stored("scipy", INDICES[[0, 0]], np.array([1.0, 3.0]), (2, 3, 5))
    with pytest.raises(ValueError, match="duplicates='mean'"):
        trm.Observations.from_sparse(array)
    assert trm.Observations.from_sparse(array, duplicates="mean").values.tolist() == [2]


@pytest.mark.parametrize(
    ("array", "error", "cause"),
    [
        (np.eye(2), TypeError, "array must be a sparse array.*from_dense"),
        (scipy.sparse.coo_array([[np.nan, 1]]), ValueError, "array must be finite"),
        (scipy.sparse.coo_array([1.0, 2]), ValueError, "at least 2 modes"),
        (scipy.sparse.coo_array((2, 2)), ValueError, "no samples"),
    ],
)
def test_bad_sparse_input(array, error, cause):
    with pytest.raises(error, match=cause):
        trm.Observations.from_sparse(array)


def test_the_other_libraries_are_optional():
    script = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in {"torch", "jax", "cupy", "sparse", "tensorly", "array_api_strict"}:
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import trmanifold as trm

assert not {"dask", "distributed"} & set(sys.modules)
ring = trm.TensorRing.random((3, 4, 5), 2, seed=0)
with trm.use_kernels("array-api"):
    manifold = trm.ProductUnfoldingManifold(ring.shape, 2)
    problem = trm.CompletionProblem(manifold, trm.Observations.from_dense(ring.full()))
    trm.LBFGS(max_iterations=2).run(problem)
ring.to_tensorly()
"""
    run = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    assert "ImportError: to_tensorly needs tensorly" in run.stderr
