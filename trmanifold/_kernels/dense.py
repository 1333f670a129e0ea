"""A ring's whole tensor, in little more memory than the result."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._kernels.cores import merge, permuted, reshaped

_SCRATCH_SHARE = 16  # each temporary is at most this fraction of the result, or of core size
_MAX_SCRATCH_ENTRIES = 2**20


def contract(cores: Sequence[Array]) -> Array:
    """Return the tensor as (products of the leading slices) @ (a table of the trailing ones)."""
    xp, shape = arrays.namespace(cores[0]), tuple(core.shape[1] for core in cores)
    scratch = min(max(math.prod(shape) // _SCRATCH_SHARE, 2**10), _MAX_SCRATCH_ENTRIES)
    cut, table = len(cores) - 1, cores[-1]
    while cut > 1 and math.prod((*cores[cut - 1].shape[:2], *table.shape[1:])) <= scratch:
        cut -= 1
        table = merge(cores[cut], table)
    columns = reshaped(permuted(table, 2, 0, 1), -1, table.shape[1])
    leading = [permuted(core, 1, 0, 2) for core in cores[:cut]]
    rows, widest = math.prod(shape[:cut]), max(core.shape[0] for core in cores)
    step = max(scratch // max(widest**2, table.shape[1], cut), 1)

    def pieces() -> Iterator[Array]:
        for start in range(0, rows, step):
            ids = np.unravel_index(np.arange(start, min(start + step, rows)), shape[:cut])
            factors = (
                arrays.take(slices, arrays.from_host(mode_ids, table))
                for slices, mode_ids in zip(leading, ids, strict=True)
            )
            yield reshaped(functools.reduce(operator.matmul, factors), len(ids[0]), -1) @ columns

    return xp.reshape(arrays.stack_rows(pieces(), rows), shape)
