"""The Gram matrices W≠kᵀ conj(W≠k), from the transfer matrices T_k = Σ_i U_k(i) ⊗ conj U_k(i)."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext import gram
from trmanifold._kernels.choice import vector_bytes
from trmanifold._kernels.compiled import own, reserve
from trmanifold._kernels.cores import Polynomial, bonds, convolve, permuted, reshaped

_T = TypeVar("_T")


def subchain_grams(point: Point, rank: tuple[int, ...]) -> list[Array]:
    """Return the matrix of every mode, in the library of `point`."""
    if not arrays.is_on_host(point[0]):  # to look for overflow on the way would be to wait
        return arrays.fused(_plain, point[0], fixed=1)(rank, list(point))[0]
    return scaled_grams(point, rank, widest=math.inf)[0]


@np.errstate(over="ignore", invalid="ignore")  # a line search's trial may overflow
def scaled_grams(
    point: Point, rank: tuple[int, ...], widest: float = 0.25
) -> tuple[list[Array], list[int]]:
    """Return matrices G_k and exponents e_k with W≠kᵀ conj(W≠k) = G_k 4^e_k.

    An exponent is 0 unless it exceeds the share `widest` of the dtype's largest binary one.
    """
    if vector_bytes(point):
        grams = gram.subchain_grams(_packed(point, rank), rank)
    else:
        plain, moderate = arrays.fused(_plain, point[0], fixed=1)(rank, list(point))
        grams = plain if any(map(arrays.is_traced, plain)) or moderate else None
    exponents = [0] * len(point)
    if grams is None:  # near the ends of the dtype's range
        found = _rescaling([*map(arrays.to_host, point)], rank)
        limit = widest * np.finfo(found[0][0].dtype).maxexp
        exponents = [e if abs(e) > limit else 0 for _, e in found]
        grams = [g if abs(e) > limit else arrays.doubled(g, 2 * e) for g, e in found]
    return [arrays.from_host(matrix, like=point[0]) for matrix in grams], exponents


def factorised_grams(
    point: Point, rank: tuple[int, ...], share: float, shifts: Sequence[float]
) -> tuple[list[Array], list[Array]] | None:
    """Return each G_k + (share × its mean eigenvalue + shifts[k]) I, and their inverses.

    This is one compiled call. Return None where that does not apply, or fails.
    """
    if type(point[0]) is not np.ndarray or not vector_bytes(point[:1]):
        return None
    return gram.subchain_grams(_packed(point, rank), rank, share, shifts)


def of_squares(squares: Sequence[Polynomial], rank: Sequence[int]) -> list[Polynomial]:
    """Return the matrices from the W_kᵀ conj(W_k) as polynomials of equal length.

    It is the cyclic product of the other transfer matrices, regrouped.
    """
    pairs = zip(squares, bonds(rank), strict=True)
    transfers = [[_transfer(term, *sides) for term in square] for square, sides in pairs]
    others = _all_but_one(transfers, lambda a, b: convolve(a, b, len(squares[0])))
    pairs = zip(others, bonds(rank), strict=True)
    return [[_gram(term, *sides) for term in product] for product, sides in pairs]


def _packed(point: Point, rank: tuple[int, ...]) -> list[HostArray]:
    """Return a point as the compiled recursion takes it, if there is memory for that."""
    packed, (what, entries) = [np.ascontiguousarray(own(x)) for x in point], _metric_size(rank)
    reserve(what, entries * packed[0].itemsize)
    return packed


@functools.lru_cache(16)
def _metric_size(rank: tuple[int, ...]) -> tuple[str, int]:
    # For each mode a square, a transfer matrix, a Gram matrix and three products.
    entries = 3 * sum(left**2 * (right**2 + rank[0] ** 2) for left, right in bonds(rank))
    return f"The metric at rank {rank}", entries


def _plain(rank: tuple[int, ...], point: list[Array]) -> tuple[list[Array], Array]:
    """Return the matrices, and a flag on their device: whether all are well within range."""
    xp = arrays.namespace(point[0])
    grams = [matrix for (matrix,) in of_squares([[x.mT @ arrays.conj(x)] for x in point], rank)]
    sizes = xp.stack([abs(xp.linalg.trace(matrix)) for matrix in grams])
    limit = float(xp.finfo(sizes.dtype).max) ** 0.5
    return grams, xp.all((sizes < limit) & (sizes > 1 / limit))


def _rescaling(point: Sequence[HostArray], rank: Sequence[int]) -> list[tuple[HostArray, int]]:
    """Return each Gram matrix as G and e in G 4^e, without leaving the range of floats."""
    transfers = []
    for (matrix, exponent), sides in zip(map(_scaled, point), bonds(rank), strict=True):
        transfers.append(_scaled(_transfer(matrix.T @ matrix.conj(), *sides), 2 * exponent))
    others = _all_but_one(transfers, lambda a, b: _scaled(a[0] @ b[0], a[1] + b[1]))
    return [(_gram(m, *sides), e) for (m, e), sides in zip(others, bonds(rank), strict=True)]


def _scaled(matrix: HostArray, exponent: int = 0) -> tuple[HostArray, int]:
    shift = math.frexp(np.abs(matrix).max())[1] // 2
    return arrays.doubled(matrix, -2 * shift), exponent + shift if matrix.any() else 0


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
