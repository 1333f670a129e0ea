"""Linear maps from a tensor to a vector, which act on the cores of a ring."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._kernels.cores import Arc, permuted, reshaped
from trmanifold._kernels.products import Products
from trmanifold._ring.ring import TensorRing


class Measurements(abc.ABC):
    """The interface of a linear map 𝒜 from a tensor to m values. Subclass it to make your own.

    Both methods must take a ring of any rank, as derivatives pass one of twice the manifold's. They
    compute in the library of its cores, which is that of the problem's values.
    """

    @abc.abstractmethod
    def apply(self, ring: TensorRing) -> Array:
        """Measure a ring.

        Parameters
        ----------
        ring : TensorRing

        Returns
        -------
        array, shape (m,)
        """

    @abc.abstractmethod
    def adjoint(self, ring: TensorRing, weights: Array) -> Sequence[Array]:
        """Compute the gradient of ``weights @ apply(ring)`` in the ring's cores.

        For complex values it is ∂/∂Re + i ∂/∂Im of ``vdot(weights, apply(ring)).real``.

        Parameters
        ----------
        ring : TensorRing
        weights : array, shape (m,)

        Returns
        -------
        list of d arrays
            Of the shapes of ``ring.cores``.
        """

    def _gain(self) -> float | None:
        """Return √(tr(𝒜ᴴ𝒜) / N) for tensors of N entries, if that is known without probing."""
        return None


class LinearMeasurements(Measurements):
    """The values ``operator @ X.ravel()``, with the tensor X flattened in C order.

    Each evaluation forms the whole tensor, so that has to fit in memory.

    Parameters
    ----------
    operator : array_like, sparse matrix or scipy.sparse.linalg.LinearOperator, shape (m, N)
        Real or complex, with N = n_1 ⋯ n_d. A LinearOperator needs its adjoint, ``rmatvec``. An
        array may be of any library, and is not copied.
    """

    def __init__(self, operator: Any) -> None:
        self._operator, self._entries = _checked_operator(operator)
        self._converted: dict[Any, Any] = {}
        size = self._operator.shape[1]
        fix = "LinearMeasurements forms the tensor. Use ProductMeasurements, or your own subclass."
        checks.fits_in_memory(f"Measuring a tensor of {size:,} entries", 32 * size, fix)
        if self._entries is None:
            try:
                self._operator.rmatvec(np.zeros(self._operator.shape[0], self._operator.dtype))
            except NotImplementedError:
                raise TypeError(
                    "operator has no adjoint, which gradients need. Give the LinearOperator an "
                    "rmatvec too."
                ) from None

    @property
    def operator(self) -> Any:
        """The matrix or LinearOperator."""
        return self._operator

    def __repr__(self) -> str:
        return "<LinearMeasurements: {} of {} entries>".format(*self._operator.shape)

    def apply(self, ring: TensorRing) -> Array:
        """Return the m values."""
        _, rows, columns = self._factors(ring)
        return self._times(reshaped(rows @ columns, -1))

    def adjoint(self, ring: TensorRing, weights: Array) -> list[Array]:
        """Return the gradient of ``weights @ apply(ring)``, as d cores."""
        (left, right), rows, columns = self._factors(ring)
        weights = _checked_weights(weights, self._operator.shape[0], rows)
        tensor = reshaped(self._times(arrays.conj(weights), transposed=True), rows.shape[0], -1)
        tensor, rows, columns = arrays.promoted([tensor, rows, columns])
        a, _, b = left.table[0].shape
        first = permuted(reshaped(tensor @ columns.mT, -1, a, b), 1, 0, 2)
        second = permuted(reshaped(rows.mT @ tensor, a, b, -1), 1, 2, 0)
        return [arrays.conj(core) for (core,) in (*left.split([first]), *right.split([second]))]

    def _factors(self, ring: TensorRing) -> tuple[list[Arc], Array, Array]:
        """Merge the cores into two halves, and unfold those so that their product is the tensor."""
        cores, size = _cores_of(ring, self._entries), self._operator.shape[1]
        shape = ring.shape
        if math.prod(shape) != size:
            raise ValueError(
                f"operator has {size:,} columns, but a tensor of shape {shape} has "
                f"{math.prod(shape):,} entries. Give it a column per entry, in C order."
            )
        cut = min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))
        arcs = [Arc([[core] for core in half], 1) for half in (cores[:cut], cores[cut:])]
        (left,), (right,) = (arc.table for arc in arcs)
        rows = reshaped(permuted(left, 1, 0, 2), left.shape[1], -1)
        return arcs, rows, reshaped(permuted(right, 2, 0, 1), -1, right.shape[1])

    def _times(self, vector: Array, *, transposed: bool = False) -> Array:
        xp, operator = arrays.namespace(vector), self._operator
        if arrays.is_complex(vector) and not arrays.is_complex(operator):
            # A function written for real vectors might drop the imaginary part.
            x, y = (self._times(1 * p(vector), transposed=transposed) for p in (xp.real, xp.imag))
            return x + 1j * y
        dtype = xp.result_type(operator.dtype, vector.dtype)
        if self._entries is not None and operator.dtype != dtype:  # once, and not in each product
            if dtype not in self._converted:
                self._converted[dtype] = (
                    operator.astype(dtype) if xp is np else xp.astype(operator, dtype)
                )
            operator = self._converted[dtype]
        return (operator.T if transposed else operator) @ xp.astype(vector, dtype, copy=False)

    def _gain(self) -> float | None:
        if self._entries is None:
            return None
        return safe_norm(self._entries) / math.sqrt(self._operator.shape[1])


class ProductMeasurements(Measurements):
    """The values ``Σ X[j_1, ..., j_d] F_1[i, j_1] ⋯ F_d[i, j_d]``, one for each row i.

    With a basis of functions in each variable as the features, X holds the coefficients of a
    function of d variables. The tensor is never formed: an evaluation takes O(m d (n r² + r³)).

    Parameters
    ----------
    features : sequence of d array_like or sparse matrices, shapes (m, n_k)
        The matrices F_k, real or complex, which are copied as dense. They need not be orthonormal.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 50)
    >>> ProductMeasurements([np.vander(x, 3), np.vander(x[::-1], 4)]).shape
    (3, 4)
    """

    def __init__(self, features: Sequence[Array]) -> None:
        listed = checks.sequence("features", features, "matrices, one per mode")
        dense = (part.todense() if arrays.is_sparse(part) else part for part in listed)
        parts = [checks.floats(f"features[{k}]", part) for k, part in enumerate(dense)]
        shapes = [tuple(part.shape) for part in parts]
        if len(shapes) < 2 or any(len(s) != 2 or 0 in s or s[0] != shapes[0][0] for s in shapes):
            raise ValueError(
                f"features must be 2 or more matrices of shapes (m, n_k), got {str(shapes)[:200]}. "
                "Give one for each variable, with a row per sample."
            )
        checks.together("The features", parts)
        checks.finite("features", parts, "Leave those samples out.")
        self._features = [arrays.copy(arrays.detached(part)) for part in arrays.promoted(parts)]
        self._products: dict[Any, Products] = {}

    @property
    def features(self) -> list[Array]:
        """Copies of the d matrices F_k."""
        return [arrays.copy(part) for part in self._features]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that is measured."""
        return tuple(part.shape[1] for part in self._features)

    def __repr__(self) -> str:
        return f"<ProductMeasurements: {self._features[0].shape[0]} of shape {self.shape}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_products": {}}

    def apply(self, ring: TensorRing) -> Array:
        """Return the m values."""
        products, cores = self._prepared(self._cores(ring))
        return products(cores)

    def adjoint(self, ring: TensorRing, weights: Array) -> list[Array]:
        """Return the gradient of ``weights @ apply(ring)``, as d cores."""
        cores = self._cores(ring)
        weights = _checked_weights(weights, self._features[0].shape[0], cores[0])
        products, (*cores, weights) = self._prepared([*cores, weights])
        return [arrays.conj(core) for core in products(cores, arrays.conj(weights))]

    def _cores(self, ring: TensorRing) -> list[Array]:
        cores = _cores_of(ring, self._features[0])
        if ring.shape != self.shape:
            raise ValueError(
                f"features measure a tensor of shape {self.shape}, not {ring.shape}. Give the "
                "manifold or ring one mode for each matrix, as long as that has columns."
            )
        return cores

    def _prepared(self, operands: list[Array]) -> tuple[Products, list[Array]]:
        like, *_ = arrays.promoted([self._features[0][:1, :], operands[0], operands[-1][:1, ...]])
        if like.dtype not in self._products:
            self._products[like.dtype] = Products([arrays.cast(f, like) for f in self._features])
        return self._products[like.dtype], [arrays.cast(part, like) for part in operands]

    def _gain(self) -> float:
        count = self._features[0].shape[0]
        sizes = (safe_norm(part) / math.sqrt(count * part.shape[1]) for part in self._features)
        return math.sqrt(count) * math.prod(sizes)


def _checked_operator(operator: Any) -> tuple[Any, Array | None]:
    """Return the operator, and the array that stores its entries if one does."""
    if hasattr(operator, "matvec"):
        from scipy.sparse.linalg import aslinearoperator  # slow to import

        return aslinearoperator(operator), None
    if callable(operator):
        raise TypeError(
            "operator must be a matrix, not a function. Wrap that and its adjoint in "
            "scipy.sparse.linalg.LinearOperator((m, N), matvec=..., rmatvec=...)."
        )
    if "sparse" in str(getattr(operator, "layout", "")):
        raise TypeError(
            "operator is one of PyTorch's sparse tensors, which are not supported. Use its "
            "to_dense(), or a SciPy sparse matrix with NumPy values."
        )
    sparse = arrays.is_sparse(operator)
    matrix = operator if sparse else arrays.detached(checks.floats("operator", operator))
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"operator must have shape (m, N), got {tuple(matrix.shape)}. Give it a row per value "
            "and a column per entry of the tensor, as reshape(m, -1) does."
        )
    if sparse:
        matrix = scipy.sparse.csr_array(matrix.tocsr(), copy=True)
        matrix.data = checks.floats("operator", matrix.data)
        matrix.sum_duplicates()
    entries = matrix.data if sparse else matrix
    checks.finite("operator", [entries], "Leave those rows out.")
    return matrix, entries


def _cores_of(ring: TensorRing, entries: Array | None) -> list[Array]:
    checks.instance("ring", ring, TensorRing, "For a point, use manifold.to_ring.")
    cores = ring.cores
    checks.together("The measurements and the ring or values", [entries, cores[0]])
    return cores


def _checked_weights(weights: Array, count: int, like: Array) -> Array:
    weights = checks.per_sample("weights", weights, count, each="measurement")
    checks.together("weights and the ring", [weights, like])
    return weights


def safe_norm(array: Array) -> float:
    """Return the Frobenius norm by BLAS, whose squares do not overflow."""
    return float(scipy.linalg.norm(arrays.to_host(array).ravel("K"), check_finite=False))
