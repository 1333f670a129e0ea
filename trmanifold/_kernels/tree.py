"""A plan padded to a regular tree, on which every step is one batched matrix product."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._ext.walk import Plan
from trmanifold._kernels.layout import Layout

_A = TypeVar("_A")

# Rough costs in nanoseconds. Only their ratios matter.
_PER_PRODUCT = 200  # for each matrix of a batch, down and up again
_PER_SLOT = 6
_PER_MOVED_ENTRY = 2.0  # gathered, and scattered back
_PER_MULTIPLY = 0.2


class Block(NamedTuple, Generic[_A]):
    """Some roots with all that lies under them. The nodes of a level are in their parents' order.

    Attributes
    ----------
    rows : list of (groups, width) arrays
        For each level, its nodes' slices of that level's table. A group holds the children of one
        parent. Where sampling is dense the last level is a single group, the whole table, which
        all parents share.
    samples, present : (slots,) arrays
        For each node of the last level, its sample in the plan's order, and False if it is padding.
    """

    rows: list[_A]
    samples: _A
    present: _A


def chunk_entries(like: Array) -> int:
    """Return a good size for temporaries: a processor wants them in its cache, a GPU few calls."""
    return 2**18 if arrays.is_on_host(like) else 2**22


def regular_blocks(plan: Plan, layout: Layout, chunk: int) -> list[Block[HostArray]]:
    """Turn a plan of one block into blocks of one shape, with about `chunk` numbers per level.

    Every node of a level gets the same number of children: a node with more is repeated, and one
    with fewer is padded. So no parent is ever gathered or scattered, and a library that compiles
    each shape compiles one. Samples keep their order.
    """
    shapes, last = layout.shapes, len(plan.rows) - 1
    costs, sizes = _node_costs(shapes)
    # A block adds to whole tables, so it should not be smaller than they are.
    chunk = max(chunk, *(2 * left * count * right for left, count, right in shapes))

    # From the leaves up; `cost` and `size` are those of one node with all that lies under it.
    rows = [plan.rows[last]]
    families: list[HostArray] = []
    lengths, cost, size, whole_table = np.diff(plan.starts), costs[last], sizes[last], None
    count = shapes[last][1]
    dense_cost = costs[last - 1] + count * (_PER_SLOT + _PER_MULTIPLY * sizes[last])
    for level in range(last - 1, -1, -1):
        width, spent = _cheapest_width(lengths, costs[level], cost, max(chunk // size, 1))
        if level == last - 1 and len(lengths) * dense_cost < spent and _ascends_in_fibres(plan):
            whole_table = np.arange(count, dtype=np.int32)[None]
            repeats, family = np.ones_like(lengths), _by_row(lengths, rows[0], count)
            cost, size = dense_cost, max(count, sizes[level])
        else:
            repeats, family = _in_groups(lengths, width)
            cost, size = costs[level] + _PER_PRODUCT + width * cost, max(width * size, sizes[level])
        rows.insert(0, np.repeat(plan.rows[level], repeats))
        families.insert(0, family)
        if level:
            siblings = np.flatnonzero(np.diff(plan.parents[level], prepend=-1))
            lengths = np.add.reduceat(repeats, siblings)

    blocks = -(-len(rows[0]) // max(chunk // size, 1))
    _, roots = _in_groups(np.array([len(rows[0])]), -(-len(rows[0]) // blocks))
    return [_block(nodes[None], rows, families, whole_table) for nodes in roots[:-1]]


def _block(
    nodes: HostArray, rows: list[HostArray], families: list[HostArray], leaves: HostArray | None
) -> Block[HostArray]:
    picked = []
    for level_rows, family in zip(rows, families, strict=False):
        picked.append(level_rows[nodes])
        nodes = family[nodes.ravel()]
    picked.append(rows[-1][nodes] if leaves is None else leaves)
    return Block(picked, np.maximum(nodes.ravel(), 0), nodes.ravel() >= 0)


def _node_costs(shapes: tuple[tuple[int, int, int], ...]) -> tuple[list[float], list[int]]:
    """Return the cost of one node on each level, and the numbers in its slice or product."""
    closing = shapes[0][0]
    costs = [_PER_SLOT + left * right * _PER_MOVED_ENTRY for left, _, right in shapes]
    for level, (left, _, right) in enumerate(shapes[1:-1], 1):
        costs[level] += closing * left * right * _PER_MULTIPLY
    sizes = [max(left, closing) * right for left, _, right in shapes[:-1]]
    return costs, [*sizes, shapes[-1][0] * shapes[-1][2]]


def _cheapest_width(
    lengths: HostArray, parent_cost: float, child_cost: float, limit: int
) -> tuple[int, float]:
    """Weigh padding against repeated parents; return the best width and its total cost."""
    distinct, counts = np.unique(lengths, return_counts=True)
    widths = np.unique(np.rint(np.geomspace(1, min(distinct[-1], limit), 100))).astype(np.int64)
    groups = -(-distinct // widths[:, None]) @ counts
    totals = groups * (parent_cost + _PER_PRODUCT + widths * child_cost)
    return int(widths[totals.argmin()]), float(totals.min())


def _in_groups(lengths: HostArray, width: int) -> tuple[HostArray, HostArray]:
    """Cut runs of the given lengths into groups; return the groups per run, and their members.

    Padding is -1. So is one more group at the end, which makes the children of padding padding.
    """
    repeats = -(-lengths // width)
    filled = np.full(repeats.sum() + 1, width, np.int32)
    filled[np.cumsum(repeats) - 1] = lengths - (repeats - 1) * width
    filled[-1] = 0
    members = np.full((len(filled), width), -1, np.int32)
    members[np.arange(width) < filled[:, None]] = np.arange(lengths.sum(), dtype=np.int32)
    return repeats, members


def _by_row(lengths: HostArray, rows: HostArray, count: int) -> HostArray:
    """Like `_in_groups`, but each run is one group, with a place for each of `count` rows."""
    members = np.full((len(lengths) + 1, count), -1, np.int32)
    runs = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    members[runs, rows] = np.arange(len(rows), dtype=np.int32)
    return members


def _ascends_in_fibres(plan: Plan) -> bool:
    """Tell whether each fibre is sorted and without repeats; those of `at` need not be."""
    ascends = np.diff(plan.rows[-1]) > 0
    ascends[plan.starts[1:-1] - 1] = True
    return bool(ascends.all())
