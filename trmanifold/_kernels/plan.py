"""The samples as a prefix tree over a layout's arcs, cut into blocks of bounded size."""

import math
from collections.abc import Sequence

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._ext import ordering
from trmanifold._kernels.layout import Layout


class Plan:
    """Samples sorted so that those with a common prefix of arcs share that prefix's product.

    Level j of the tree has a node for each distinct prefix of j + 1 arcs, and its last level is
    the samples. The samples under one node are a fibre. Blocks share no nodes, so they can be
    walked in any order. Every array is int32.

    Attributes
    ----------
    order : (m,) array
        The caller's number of each sorted sample.
    rows : list of arrays
        For each level and node, the slice of that level's table.
    parents : list of arrays
        For each level between the first and last, each node's parent, counted within its block.
        On level 1 it is the root's slice instead, as the root's nodes need no computing.
    starts : (fibres + 1,) array
        The first sample of each fibre.
    bounds : (blocks + 1, levels) array
        The first node of each block on each level.
    """

    def __init__(
        self,
        positions: HostArray,
        shape: Sequence[int],
        layout: Layout,
        block_fibres: int,
        block_samples: int,
        *,
        sort: bool,
    ) -> None:
        self.layout, self.block_fibres, self.block_samples = layout, block_fibres, block_samples
        count = len(positions)
        self.order = np.arange(count, dtype=np.int32)
        keys = [_table_rows(positions, shape, arc) for arc in layout.arcs]
        if sort:
            for key, (_, size, _) in zip(keys[::-1], layout.shapes[::-1], strict=True):
                self.order, _ = ordering.stable_sort(self.order, key, size)
            if layout.tiles:
                self.order, _ = ordering.stable_sort(self.order, *_cells(keys, layout))

        opens_fibre = np.zeros(count + 1, bool)
        opens_fibre[::block_samples] = opens_fibre[count] = True
        for key in keys[:-1]:
            opens_fibre[:count] |= _changes(key[self.order])
        self.starts = np.flatnonzero(opens_fibre).astype(np.int32)
        del opens_fibre

        fibres = np.arange(len(self.starts) - 1, dtype=np.int32)
        opens_node = _changes(fibres // block_fibres + self.starts[:-1] // block_samples)
        blocks = np.append(np.flatnonzero(opens_node), len(fibres))
        block_sizes = np.diff(blocks)
        leaders = self.order[self.starts[:-1]]
        self.rows: list[HostArray] = []
        self.parents: list[HostArray] = []
        self.bounds = np.empty((len(blocks), len(keys)), np.int32)
        parents = fibres[:0]
        for level, key in enumerate(keys[:-1]):
            rows = key[leaders]
            opens_node |= _changes(rows) if level < len(keys) - 2 else True
            self.rows.append(rows[opens_node])
            self.parents.append(parents[opens_node] if level else parents)
            node = np.cumsum(opens_node, dtype=np.int32) - 1
            self.bounds[:, level] = np.append(node[blocks[:-1]], len(self.rows[-1]))
            parents = node - np.repeat(node[blocks[:-1]], block_sizes) if level else rows
        self.rows.append(keys[-1][self.order])
        self.bounds[:, -1] = self.starts[blocks]


def _table_rows(positions: HostArray, shape: Sequence[int], arc: Sequence[int]) -> HostArray:
    rows = positions[:, arc[0]]
    for mode in arc[1:]:
        rows = rows * shape[mode] + positions[:, mode]  # merged tables are small: no overflow
    return rows


def _cells(keys: list[HostArray], layout: Layout) -> tuple[HostArray, int]:
    """Return the number of the combination of tiles that each sample falls in, and their count."""
    cells = np.zeros(len(keys[0]), np.int32)
    for key, tiles, (_, size, _) in zip(keys, layout.tiles, layout.shapes, strict=True):
        cells *= tiles
        cells += key // -(-size // tiles)
    return cells, math.prod(layout.tiles)


def _changes(values: HostArray) -> HostArray:
    flags = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=flags[1:])
    return flags
