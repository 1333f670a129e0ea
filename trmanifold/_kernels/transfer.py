"""The Gram recursion on transfer matrices T_k = Σ_i U_k(i) ⊗ conj U_k(i), in array-API code."""

import itertools
from collections.abc import Sequence

from trmanifold._base.arrays import Array
from trmanifold._kernels.cores import Polynomial, bonds, convolve, permuted, reshaped


def subchain_grams(squares: Sequence[Polynomial], rank: Sequence[int]) -> list[Polynomial]:
    """Return W≠kᵀ conj(W≠k) for every k, from the W_kᵀ conj(W_k) as polynomials of equal length.

    It is the cyclic product of the other transfer matrices, regrouped. Products of prefixes and
    suffixes make that linear in the order.
    """
    terms = len(squares[0])
    transfers = [
        [_transfer(square, left, right) for square in polynomial]
        for polynomial, (left, right) in zip(squares, bonds(rank), strict=True)
    ]
    before = list(itertools.accumulate(transfers[:-1], lambda p, t: convolve(p, t, terms)))
    after = list(itertools.accumulate(transfers[:0:-1], lambda p, t: convolve(t, p, terms)))[::-1]
    middle = (convolve(a, b, terms) for a, b in zip(after[1:], before[:-1], strict=True))
    return [
        [_regroup(matrix, (right, right, left, left), (0, 2, 1, 3)) for matrix in others]
        for others, (left, right) in zip([after[0], *middle, before[-1]], bonds(rank), strict=True)
    ]


def _transfer(square: Array, left: int, right: int) -> Array:
    return _regroup(square, (right, left, right, left), (1, 3, 0, 2))


def _regroup(matrix: Array, sizes: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    regrouped = permuted(reshaped(matrix, *sizes), *axes)
    return reshaped(regrouped, sizes[axes[0]] * sizes[axes[1]], -1)
