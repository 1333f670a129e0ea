"""The Gram recursion on transfer matrices T_k = Σ_i U_k(i) ⊗ conj U_k(i), in array-API code."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from trmanifold._base.arrays import Array, HostArray
from trmanifold._kernels.cores import Polynomial, bonds, convolve, permuted, reshaped

_T = TypeVar("_T")


def subchain_grams(squares: Sequence[Polynomial], rank: Sequence[int]) -> list[Polynomial]:
    """Return W≠kᵀ conj(W≠k) for every k, from the W_kᵀ conj(W_k) as polynomials of equal length.

    It is the cyclic product of the other transfer matrices, regrouped.
    """
    pairs = zip(squares, bonds(rank), strict=True)
    transfers = [[_transfer(term, *sides) for term in square] for square, sides in pairs]
    others = _all_but_one(transfers, lambda a, b: convolve(a, b, len(squares[0])))
    pairs = zip(others, bonds(rank), strict=True)
    return [[_gram(term, *sides) for term in product] for product, sides in pairs]


def scaled_grams(point: Sequence[HostArray], rank: Sequence[int]) -> list[tuple[HostArray, int]]:
    """Return each Gram matrix as G and e in G 4^e, without leaving the range of floats."""
    transfers = []
    for (matrix, exponent), sides in zip(map(_scaled, point), bonds(rank), strict=True):
        transfers.append(_scaled(_transfer(matrix.T @ matrix.conj(), *sides), 2 * exponent))
    others = _all_but_one(transfers, lambda a, b: _scaled(a[0] @ b[0], a[1] + b[1]))
    return [(_gram(m, *sides), e) for (m, e), sides in zip(others, bonds(rank), strict=True)]


def times_four_to(matrix: HostArray, exponent: int) -> HostArray:
    """Multiply by a power of 4 that may itself be out of range."""
    parts = np.ascontiguousarray(matrix).view(matrix.real.dtype)
    return np.ldexp(parts, 2 * exponent).view(matrix.dtype)  # type: ignore[no-any-return]


def _scaled(matrix: HostArray, exponent: int = 0) -> tuple[HostArray, int]:
    shift = math.frexp(np.abs(matrix).max())[1] // 2
    return times_four_to(matrix, -shift), exponent + shift if matrix.any() else 0


def _all_but_one(factors: list[_T], times: Callable[[_T, _T], _T]) -> list[_T]:
    """Return the cyclic product of the other factors for each, in time linear in their number."""
    before = list(itertools.accumulate(factors[:-1], times))
    after = list(itertools.accumulate(factors[:0:-1], lambda p, t: times(t, p)))[::-1]
    return [after[0], *map(times, after[1:], before[:-1]), before[-1]]


def _gram(product: Array, left: int, right: int) -> Array:
    return _regroup(product, (right, right, left, left), (0, 2, 1, 3))


def _transfer(square: Array, left: int, right: int) -> Array:
    return _regroup(square, (right, left, right, left), (1, 3, 0, 2))


def _regroup(matrix: Array, sizes: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    regrouped = permuted(reshaped(matrix, *sizes), *axes)
    return reshaped(regrouped, sizes[axes[0]] * sizes[axes[1]], -1)
