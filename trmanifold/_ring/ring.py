"""A tensor in tensor ring format."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from trmanifold._base import arrays, boxes, checks, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._kernels.contractions import Contractions
from trmanifold._kernels.cores import bonds, fold, unfold
from trmanifold._ring import algebra, decomposition

_INDICES_AT_ONCE = 2**22  # bounds the plan that `at` builds


class TensorRing:
    """A tensor whose entries are traces of products: X[i₁, …, i_d] = tr(U₁(i₁) ⋯ U_d(i_d)).

    Rings of one shape can be added, subtracted and multiplied entry by entry, and a number scales
    one. Integers and slices, as in ``ring[3, :, 2:9]``, give that part as a dense array.

    Parameters
    ----------
    cores : sequence of d array_like, or tensorly.tr_tensor.TRTensor
        Core k has shape (r_k, n_k, r_{k+1}), where the last rank is the first again, and
        U_k(i) is ``cores[k][:, i, :]``. A first rank of 1 makes a tensor train. The cores are
        copied, in single precision if all are floats of up to 32 bits and else in double. If one
        is complex, so is the ring.

    References
    ----------
    Zhao, Zhou, Xie, Zhang and Cichocki, "Tensor ring decomposition", arXiv:1606.05535, 2016.

    Examples
    --------
    >>> ring = TensorRing.random((4, 5, 6), rank=(2, 3, 1), seed=0)
    >>> (2 * ring - ring * ring)[1, :, 2:].shape
    (5, 4)
    """

    __iter__ = None  # or indexing would make a ring pass for a list of cores
    __array_priority__ = -1.0  # NumPy's scalars leave an operation to us, and its arrays do not

    def __init__(self, cores: Sequence[Array]) -> None:
        self._cores = [arrays.copy(core) for core in checks.cores(cores)]

    @classmethod
    def random(
        cls,
        shape: Sequence[int],
        rank: checks.Rank,
        seed: checks.Seed = None,
        *,
        dtype: DTypeLike = np.float64,
        complex_valued: bool = False,
    ) -> Self:
        """Draw NumPy cores with entries uniform on [0, 1).

        Parameters
        ----------
        shape : sequence of d ints
            The tensor's shape.
        rank : int or sequence of d ints
            The ranks r_k.
        seed : int or numpy.random.Generator, optional
            Fixes the draw.
        dtype : {numpy.float64, numpy.float32, numpy.complex128, numpy.complex64}
            The type of the cores.
        complex_valued : bool
            Whether to turn each entry by a uniform random phase, at the precision of `dtype`.
            A complex `dtype` implies it.

        Returns
        -------
        TensorRing
        """
        shape, generator = checks.shape(shape), checks.generator(seed)
        sides = list(zip(shape, bonds(checks.ring_rank(rank, len(shape))), strict=True))
        size = 16 * sum(left * n * right for n, (left, right) in sides)  # drawn, then copied
        checks.fits_in_memory(f"A ring of shape {shape} and rank {rank}", size, "Lower the rank.")
        names = "float64", "float32", "complex128", "complex64"
        like = np.empty(0, checks.choice("dtype", np.dtype(dtype).name, names))
        draws = [generator.random((left, n, right)) for n, (left, right) in sides]
        if complex_valued or arrays.is_complex(like):
            draws = [core * np.exp(2j * np.pi * generator.random(core.shape)) for core in draws]
        return cls([arrays.cast(core, like) for core in draws])

    @classmethod
    def from_dense(
        cls, array: Array, rank: checks.Rank | None = None, tolerance: float | None = None
    ) -> Self:
        """Compress an array by truncated SVDs, trying each mode as the first.

        Parameters
        ----------
        array : array_like, shape (n_1, ..., n_d)
            Without gaps. For one with gaps, use `complete`.
        rank : int or sequence of d ints, optional
            Upper limits on the ranks.
        tolerance : float, optional
            The largest ‖ring - array‖ / ‖array‖. By default only rounding errors are dropped.

        Returns
        -------
        TensorRing
            The smallest found within `tolerance`. If `rank` prevents that, it is the most accurate
            found, with a warning if both were given.

        References
        ----------
        Mickelin and Karaman, "On algorithms for and computing with the tensor ring
        decomposition", arXiv:1807.02513, 2018.
        """
        array = arrays.detached(checks.floats("array", array))
        shape = checks.shape(array.shape, "array.shape")
        checks.finite("array", [array], "To fill in gaps, use complete().")
        checks.fits_in_memory("Decomposing the array", 48 * math.prod(shape), "Use a part of it.")
        method = functools.partial(decomposition.decomposed, arrays.to_host(array))
        return cls(_compressed(method, array, len(shape), rank, tolerance))

    def rounded(self, rank: checks.Rank | None = None, tolerance: float | None = None) -> Self:
        """Lower the ranks by truncated SVDs of the cores, as after a sum or a product.

        Parameters
        ----------
        rank, tolerance
            As for `from_dense`, with this ring as the array.

        Returns
        -------
        TensorRing
            With no rank above this ring's.
        """
        cores = [arrays.to_host(core) for core in self._cores]
        method = functools.partial(decomposition.rounded, cores)
        return type(self)(_compressed(method, self._cores[0], len(cores), rank, tolerance))

    @property
    def cores(self) -> list[Array]:
        """The d cores, of shapes (r_k, n_k, r_{k+1})."""
        return list(self._cores)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes n_k."""
        return tuple(core.shape[1] for core in self._cores)

    @property
    def rank(self) -> tuple[int, ...]:
        """The d ranks; r_k joins core k - 1 to core k."""
        return tuple(core.shape[0] for core in self._cores)

    def __repr__(self) -> str:
        return f"<TensorRing: shape {self.shape}, rank {self.rank}, {self._cores[0].dtype}>"

    def at(self, indices: Array) -> Array:
        """Compute some entries, without forming the tensor.

        Parameters
        ----------
        indices : array_like, shape (m, d)
            Zero-based positions, which may repeat.

        Returns
        -------
        array, shape (m,)
        """
        positions, like = checks.indices(indices, self.shape), self._cores[0]
        if arrays.is_foreign(indices):
            checks.together("indices and the cores", [indices, like])
        point = [unfold(core) for core in algebra.balanced(self._cores)]
        plain, pieces = [boxes.unboxed(matrix) for matrix in point], []
        for start in range(0, len(positions), _INDICES_AT_ONCE):
            part = positions[start : start + _INDICES_AT_ONCE]
            unused = arrays.floats_like(np.zeros(len(part)), like)
            sums = Contractions(part, unused, self.shape, self.rank, reused=False, point=plain)
            gradient = functools.partial(_gradient_of_weighted_sum, sums, unused)
            pieces.append(boxes.gradient_of_form(gradient, len(point), [*point, unused]))
        if not pieces:
            return arrays.floats_like(np.zeros(0), like)
        return arrays.namespace(pieces[0]).concat(pieces)

    def full(self) -> Array:
        """Compute every entry.

        Returns
        -------
        array, shape (n_1, ..., n_d)

        Raises
        ------
        MemoryError
            At once, if the result cannot fit in this machine's memory. It is a ValueError too.
        """
        return self[...]

    def conj(self) -> Self:
        """Conjugate every entry.

        Returns
        -------
        TensorRing
        """
        return type(self)([arrays.conj(core) for core in self._cores])

    def norm(self) -> Array:
        """Compute the Frobenius norm, √tr(T₁ ⋯ T_d) with T_k = Σᵢ conj U_k(i) ⊗ U_k(i).

        Returns
        -------
        scalar
            Real, of the library and precision of the cores.
        """
        return algebra.norm(self._cores)

    def inner(self, other: "TensorRing") -> Array:
        """Compute Σ conj(X[i]) Y[i] over all entries, as `numpy.vdot` does.

        It is tr(T₁ ⋯ T_d) with T_k = Σᵢ conj U_k(i) ⊗ V_k(i).

        Parameters
        ----------
        other : TensorRing
            Y, of the same shape and of any rank.

        Returns
        -------
        scalar
        """
        checks.instance("other", other, TensorRing, "Use TensorRing.from_dense for an array.")
        return algebra.inner(*self._paired(other))

    def __getitem__(self, key: object) -> Array:
        return algebra.indexed(self._cores, key)

    def __add__(self, other: "TensorRing") -> Self:
        if not isinstance(other, TensorRing):
            return NotImplemented
        return type(self)(algebra.added(*self._paired(other)))

    def __sub__(self, other: "TensorRing") -> Self:
        return self + -other if isinstance(other, TensorRing) else NotImplemented

    def __mul__(self, other: "TensorRing | complex") -> Self:
        if isinstance(other, TensorRing):
            return type(self)(algebra.multiplied(*self._paired(other)))
        if not _is_scalar(other):
            return NotImplemented
        first, *rest = self._cores
        factor = checks.floats("The number", float(other) if isinstance(other, int) else other)
        checks.finite("The number", [factor], "A ring holds only finite entries.")
        if arrays.is_foreign(factor) or arrays.is_traced(factor):
            checks.together("The number and the cores", [factor, first])
            return type(self)([first * arrays.cast(factor, first), *rest])
        return type(self)([first * factor.item(), *rest])

    __rmul__ = __mul__

    def __neg__(self) -> Self:
        return self * -1

    def __truediv__(self, other: complex) -> Self:
        return self * (1 / other) if _is_scalar(other) else NotImplemented

    def _paired(self, other: "TensorRing") -> tuple[list[Array], list[Array]]:
        """Return the cores of two rings that can be combined, in the wider of their dtypes."""
        if other.shape != self.shape:
            raise ValueError(f"The rings must have one shape, got {self.shape} and {other.shape}.")
        checks.together("The rings", [self._cores[0], other._cores[0]])
        cores = arrays.promoted([*self._cores, *other._cores])
        return cores[: len(self._cores)], cores[len(self._cores) :]

    def to_tensorly(self) -> Any:
        """Copy the cores into TensorLy's type; ``TensorRing(tr_tensor)`` is the way back.

        Returns
        -------
        tensorly.tr_tensor.TRTensor
            Its factors stay in the library of the cores, so set TensorLy's backend to match.
        """
        tr_tensor = optional.require("tensorly.tr_tensor", "to_tensorly").TRTensor
        return tr_tensor([arrays.copy(core) for core in self._cores])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        if copy is False:
            raise ValueError("A TensorRing holds no array of its entries. Leave out copy=False.")
        return np.asarray(arrays.to_host(self.full()), dtype)


def _is_scalar(value: object) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0


def _compressed(
    method: Callable[[Sequence[int], float], decomposition.Found],
    like: Array,
    order: int,
    rank: checks.Rank | None,
    tolerance: float | None,
) -> list[Array]:
    most = checks.ring_rank(checks.MAX_SIZE if rank is None else rank, order)
    asked = 0.0 if tolerance is None else checks.number("tolerance", tolerance, below=1)
    rounding = max(decomposition.FINEST, arrays.epsilon(like))
    cores, error = method(most, max(asked - order * arrays.epsilon(like), rounding))
    if tolerance is not None and error > max(asked, 2 * rounding):
        checks.warn(
            f"At rank {rank} the relative error is up to {error:.3g}, over the tolerance of "
            f"{asked:g}. Raise the rank, or leave it out."
        )
    return [arrays.floats_like(core, like) for core in cores]


def _gradient_of_weighted_sum(sums: Contractions, like: Array, k: int, at: list[Array]) -> Array:
    """Differentiate Σ_s c_s x_s(W_1, ..., W_d) in one W_k, or in c, which gives the entries."""
    *point, factors = (arrays.cast(array, like) for array in at)
    if k == len(point):
        return sums.values(point)
    return arrays.conj(sums.adjoint(point, arrays.conj(factors))[k])  # autograd conjugates nothing


def unfoldings(ring: TensorRing) -> list[Array]:
    """Return the matrices W_k, which may be views of the ring's cores."""
    return [unfold(core) for core in ring.cores]


def as_ring(point: Sequence[Array], rank: Sequence[int]) -> TensorRing:
    """Undo `unfoldings`, into a new ring."""
    return TensorRing([fold(*pair) for pair in zip(point, rank, strict=True)])
