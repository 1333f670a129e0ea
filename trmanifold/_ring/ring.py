"""A tensor in tensor ring format."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from trmanifold._base import arrays, boxes, checks, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._kernels import dense, transfer
from trmanifold._kernels.contractions import Contractions
from trmanifold._kernels.cores import bonds, unfold

_INDICES_AT_ONCE = 2**22  # bounds the plan that `at` builds


class TensorRing:
    """A tensor whose entries are traces of products: X[i₁, …, i_d] = tr(U₁(i₁) ⋯ U_d(i_d)).

    Parameters
    ----------
    cores : sequence of d array_like, or tensorly.tr_tensor.TRTensor
        Core k has shape (r_k, n_k, r_{k+1}), where the last rank is the first again, and
        U_k(i) is ``cores[k][:, i, :]``. A first rank of 1 makes a tensor train. The cores are
        copied, as float32 if all are floats of up to 32 bits and else as float64.

    Examples
    --------
    >>> ring = TensorRing.random((4, 5, 6), rank=(2, 3, 1), seed=0)
    >>> ring.full().shape
    (4, 5, 6)
    """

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
        dtype : {numpy.float64, numpy.float32}
            The type of the cores.

        Returns
        -------
        TensorRing
        """
        shape, generator = checks.shape(shape), checks.generator(seed)
        sides = list(zip(shape, bonds(checks.ring_rank(rank, len(shape))), strict=True))
        size = 16 * sum(left * n * right for n, (left, right) in sides)  # drawn, then copied
        checks.fits_in_memory(f"A ring of shape {shape} and rank {rank}", size, "Lower the rank.")
        dtype = checks.choice("dtype", np.dtype(dtype).name, ("float64", "float32"))
        draws = (generator.random((left, n, right)) for n, (left, right) in sides)
        return cls([core.astype(dtype, copy=False) for core in draws])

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
        point = unfoldings(self)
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
        like = self._cores[0]
        size = math.prod(self.shape) * arrays.namespace(like).finfo(like.dtype).bits // 8
        fix = "Compute only the entries that you need, with at() or predict()."
        checks.fits_in_memory(f"The full tensor of shape {self.shape}", size, fix)
        return dense.contract(self._cores)

    def norm(self) -> Array:
        """Compute the Frobenius norm, √tr(T₁ ⋯ T_d) with T_k = Σᵢ U_k(i) ⊗ U_k(i).

        Returns
        -------
        scalar
            Of the library and dtype of the cores.
        """
        return transfer.norm(unfoldings(self), self.rank)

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


def _gradient_of_weighted_sum(sums: Contractions, like: Array, k: int, at: list[Array]) -> Array:
    """Differentiate Σ_s c_s x_s(W_1, ..., W_d) in one W_k, or in c, which gives the entries."""
    *point, factors = (arrays.cast(array, like) for array in at)
    return sums.values(point) if k == len(point) else sums.adjoint(point, factors)[k]


def unfoldings(ring: TensorRing) -> list[Array]:
    """Return the matrices W_k, which may be views of the ring's cores."""
    return [unfold(core) for core in ring.cores]
