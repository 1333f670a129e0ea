"""Scatter-add, which the array API standard lacks: each library's own, and a portable one."""

import array_api_compat as compat
import numpy as np
import scipy.sparse

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._kernels.cores import reshaped


def scatter_add(sums: Array, items: Array, targets: Array) -> Array:
    """Return `sums` with item t added to ``sums[targets[t]]``, in place where a library can.

    `items` and `targets` may have any shapes that list them in the same order.
    """
    xp, targets = arrays.namespace(sums), reshaped(targets, -1)
    items = reshaped(items, targets.shape[0], -1)
    if xp is np:
        return _add_sparse_product(sums, np.ones((len(items), 1), items.dtype), items, targets)
    flat = reshaped(sums, sums.shape[0], -1)
    if compat.is_jax_array(sums):
        flat = flat.at[targets].add(items)
    elif compat.is_torch_array(sums):
        flat.index_add_(0, targets.long(), items)
    elif compat.is_cupy_array(sums):
        xp.add.at(flat.view(flat.real.dtype), targets, items.view(flat.real.dtype))  # only reals
    else:
        flat = flat + _segment_sums(items, targets, sums.shape[0])
    return reshaped(flat, *sums.shape)


def scatter_products(sums: Array, left: Array, right: Array, targets: Array) -> Array:
    """Return ``scatter_add(sums, left @ right, targets)`` for two stacks of matrices."""
    if isinstance(sums, np.ndarray) and left.shape[1:] == (targets.shape[1], 1):
        return _add_sparse_product(sums, left, right[:, 0], targets)  # forms no outer products
    return scatter_add(sums, arrays.matmul(left, right), targets)


def _add_sparse_product(
    sums: HostArray, factors: HostArray, rows: HostArray, targets: HostArray
) -> HostArray:
    """Add ``factors[t, j] * rows[t]`` to ``sums[targets[t, j]]``, far faster than ``add.at``."""
    starts = np.arange(0, factors.size + 1, factors.shape[1], dtype=targets.dtype)
    first = targets.min()
    reached = sums[first : targets.max() + 1]  # for a block's roots, a small part of the table
    entries = factors.ravel(), targets.ravel() - first, starts
    matrix = scipy.sparse.csc_array(entries, shape=(len(reached), len(rows)))
    reached += (matrix @ rows).reshape(reached.shape)
    return sums


def _segment_sums(rows: Array, targets: Array, size: int) -> Array:
    """Sort, then scan within each segment by doubling. One cumulative sum would lose precision."""
    xp = arrays.namespace(rows)
    order = xp.argsort(targets)
    rows, targets = xp.take(rows, order, axis=0), xp.take(targets, order)
    shift = 1
    while shift < rows.shape[0]:
        same = (targets[shift:] == targets[:-shift])[:, None]
        later = rows[shift:, :] + xp.where(same, rows[:-shift, :], 0.0)
        rows, shift = xp.concat([rows[:shift, :], later]), 2 * shift
    wanted = xp.arange(size, dtype=targets.dtype, device=arrays.device(targets))
    last = xp.clip(xp.searchsorted(targets, wanted, side="right") - 1, min=0)
    return xp.where((xp.take(targets, last) == wanted)[:, None], xp.take(rows, last, axis=0), 0.0)
