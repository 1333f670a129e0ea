"""A ring's whole tensor, in little more memory than the result."""

import math
from collections.abc import Iterator, Sequence

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._kernels.cores import merge, permuted, reshaped, slices_of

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

    def pieces(head: Array, rest: list[Array]) -> Iterator[Array]:
        """Multiply a few of the merged slices `head` at a time by all that follows them."""
        closing, count, _ = head.shape
        growth = cut * closing * math.prod(rest[0].shape[1:]) if rest else table.shape[1]
        for start in range(0, count, step := max(scratch // growth, 1)):
            part = head[:, start : min(start + step, count), :]
            if rest:
                yield from pieces(merge(part, rest[0]), rest[1:])
            else:
                yield reshaped(permuted(part, 1, 0, 2), part.shape[1], -1) @ columns

    rows = pieces(cores[0], [slices_of(core, 0, 1, 2) for core in cores[1:cut]])
    return xp.reshape(arrays.stack_rows(rows, math.prod(shape[:cut])), shape)
