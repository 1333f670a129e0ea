"""The one place that chooses an implementation of the kernels."""

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._ext import gram, lists, machine
from trmanifold._kernels import threads, transfer
from trmanifold._kernels.array_api import ArrayApiEngine, grams_and_range
from trmanifold._kernels.compiled import CompiledEngine
from trmanifold._kernels.engine import Engine

_ENGINES: dict[str, Engine] = {
    name: CompiledEngine(widest)
    for name, widest in (("avx512", 64), ("avx2", 32), ("portable", 16))
    if widest <= machine.WIDEST_VECTOR
}
_ENGINES["array-api"] = ArrayApiEngine()
_FASTEST = next(iter(_ENGINES))
_path = contextvars.ContextVar("path", default=_FASTEST)


@dataclass(frozen=True)
class KernelInfo:
    """Which kernels run; see `kernel_info`."""

    path: str
    available: tuple[str, ...]
    threads: int
    openmp: bool


def kernel_info() -> KernelInfo:
    """Report which kernels run on arrays in host memory, and on how many threads.

    Returns
    -------
    info
        With the attributes ``path`` (the kernels in use), ``available`` (every path that this
        machine can run, fastest first), ``threads`` (the limit that ``OMP_NUM_THREADS`` or
        threadpoolctl sets) and ``openmp`` (whether this build can use threads at all).
    """
    return KernelInfo(_path.get(), tuple(_ENGINES), threads.available(), machine.OPENMP)


@contextlib.contextmanager
def use_kernels(path: str) -> Iterator[None]:
    """Force a set of kernels within a ``with`` block, in the calling thread.

    A `CompletionProblem` keeps the contractions that it was created with. Arrays on a GPU, and
    arrays that automatic differentiation is tracing, always use ``"array-api"``.

    Parameters
    ----------
    path : {"avx512", "avx2", "portable", "array-api"}
        One of ``kernel_info().available``.

    Examples
    --------
    >>> with use_kernels("array-api"):
    ...     kernel_info().path
    'array-api'
    """
    token = _path.set(checks.choice("path", path, _ENGINES))
    try:
        yield
    finally:
        _path.reset(token)


def engine_for(operands: Sequence[Array]) -> Engine:
    """Return the engine that computes on these arrays."""
    return _ENGINES[_path.get() if all(map(arrays.is_on_host, operands)) else "array-api"]


def subchain_grams(point: Sequence[Array], rank: tuple[int, ...]) -> list[Array]:
    """Return W≠kᵀ conj(W≠k) for every mode k, in the library of `point`."""
    if not arrays.is_on_host(point[0]):  # to look for overflow on the way would be to wait
        return grams_and_range(point, rank)[0]
    return scaled_grams(point, rank, widest=math.inf)[0]


def scaled_grams(
    point: Sequence[Array], rank: tuple[int, ...], widest: float = 0.25
) -> tuple[list[Array], list[int]]:
    """Return matrices G_k and exponents e_k with W≠kᵀ conj(W≠k) = G_k 4^e_k.

    An exponent is 0 unless it exceeds the share `widest` of the dtype's largest binary one.
    """
    engine, exponents = engine_for(point), [0] * len(point)
    grams = engine.subchain_grams([engine.own(matrix) for matrix in point], rank)
    if grams is None:
        with np.errstate(over="ignore", invalid="ignore"):  # as a line search's trial may
            found = transfer.scaled_grams([*map(arrays.to_host, point)], rank)
            limit = widest * np.finfo(found[0][0].dtype).maxexp
            exponents = [e if abs(e) > limit else 0 for _, e in found]
            grams = [g if abs(e) > limit else transfer.times_four_to(g, e) for g, e in found]
    return [arrays.returned(matrix, like=point[0]) for matrix in grams], exponents


def factorised_grams(
    point: Sequence[Array], rank: tuple[int, ...], share: float, shifts: Sequence[float]
) -> tuple[list[Array], list[Array]] | None:
    """Return each G_k + (share × its mean eigenvalue + shifts[k]) I, and their inverses.

    This is one compiled call. Return None where that does not apply, or fails.
    """
    engine = _ENGINES[_path.get()]
    if type(point[0]) is not np.ndarray or not isinstance(engine, CompiledEngine):
        return None
    return gram.subchain_grams(engine.packed(point, rank), rank, share, shifts)


def dot(left: Sequence[Array], right: Sequence[Array]) -> float:
    """Return `arrays.dot`; by one compiled call where that applies, in a third of the time."""
    product = lists.dot(left, right)
    return arrays.dot(left, right) if product is None else product
