"""The one place that chooses an implementation of the kernels."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._ext import machine
from trmanifold._kernels import threads

_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "portable": 16, "array-api": 0}
_PATHS = tuple(path for path, size in _VECTOR_BYTES.items() if size <= machine.WIDEST_VECTOR)
_path = contextvars.ContextVar("path", default=_PATHS[0])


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
    return KernelInfo(_path.get(), _PATHS, threads.available(), machine.OPENMP)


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
    token = _path.set(checks.choice("path", path, _PATHS))
    try:
        yield
    finally:
        _path.reset(token)


def vector_bytes(operands: Sequence[Array]) -> int:
    """Return the width of the compiled kernels for these arrays, or 0 for array-API code."""
    return _VECTOR_BYTES[_path.get()] if all(map(arrays.is_on_host, operands)) else 0
