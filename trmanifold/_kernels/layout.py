"""Where to cut the ring open and which cores to merge, chosen from the samples by a cost model."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from trmanifold._base.arrays import HostArray
from trmanifold._ext.walk import count_distinct
from trmanifold._kernels.cores import bonds

_MAX_MERGED_ENTRIES = 2**18
_TILE_ENTRIES = 2**16  # a few tiles fit in a second-level cache together
_ROOT_TILE_ENTRIES = 2**17
_MOST_CUTS = 16  # of the 2d, for which merging is worked out
_FEW_SAMPLES = 2**11  # a look at them would cost more than many gradients
_SAMPLES_PER_CELL = 2**11  # fewer would not pay for loading their tiles

# Rough costs in processor cycles. Only their ratios matter.
_LANES = 8
_PER_TABLE_ENTRY = 3
_PER_FIBRE = 15
# Of one vector, by the most entries that its table has: three levels of cache, then main memory.
_PER_FETCH = ((2**12 - 1, 0), (2**16, 1.5), (2**21, 2), (math.inf, 16))


@dataclass(frozen=True)
class Layout:
    """The ring as a chain of arcs: the root of a prefix tree first, and its leaves last.

    An arc is a run of neighbouring modes whose cores are merged into one table of slices.
    """

    arcs: tuple[tuple[int, ...], ...]  # the modes of each arc
    backwards: bool  # against the order of the modes, so with every slice transposed
    shapes: tuple[tuple[int, int, int], ...]  # of each table, as a core
    rank: tuple[int, ...]  # of the ring
    fibres: float = math.inf  # an estimate of their number

    @classmethod
    def of(
        cls,
        arcs: Sequence[Sequence[int]],
        backwards: bool,
        shape: Sequence[int],
        rank: Sequence[int],
    ) -> "Layout":
        """Work out the shapes of the tables."""
        sides = _sides(rank, backwards)
        shapes = tuple(_table_shape(arc, shape, sides) for arc in arcs)
        return cls(tuple(map(tuple, arcs)), backwards, shapes, tuple(rank))

    def in_real_form(self, parts: int) -> "Layout":
        """Return the shapes that the compiled walk holds, if each number has so many parts."""
        if parts == 1:
            return self
        (closing, first, second), *inner, (left, last, _) = self.shapes
        middle = ((parts * left, count, parts * right) for left, count, right in inner)
        shapes = (closing, first, parts * second), *middle, (parts * left, parts * last, closing)
        return dataclasses.replace(self, shapes=shapes)

    def table_entries(self) -> list[int]:
        """Return the size of each table."""
        return [math.prod(table) for table in self.shapes]

    def node_entries(self) -> int:
        """Return the size of the products on the way from the root down to one fibre."""
        return self.shapes[0][0] * sum(right for _, _, right in self.shapes[1:-1])

    @functools.cached_property
    def unit_costs(self) -> list[float]:
        """The cost of one node on each level of the tree; the last level is the samples."""
        closing = self.shapes[0][0]
        inner = [_node_cost(closing, table) for table in self.shapes[1:-1]]
        costs = [0.0, *inner, _sample_cost(self.shapes[-1])]
        costs[-2] += _PER_FIBRE
        return costs


def cheapest_layout(
    positions: HostArray, shape: Sequence[int], rank: Sequence[int], merge_cycles: int
) -> Layout:
    """Return the layout with the cheapest gradient, over cuts, directions and mergings."""
    if len(positions) <= _FEW_SAMPLES:
        return _cheapest_if_uniform(len(positions), tuple(shape), tuple(rank), merge_cycles)
    count = functools.partial(count_distinct, positions)
    return _cheapest(count, len(positions), shape, rank, merge_cycles)


@functools.lru_cache(64)
def _cheapest_if_uniform(
    samples: int, shape: tuple[int, ...], rank: tuple[int, ...], merge_cycles: int
) -> Layout:
    def expected(start: int, length: int) -> float:
        cells = math.prod((2 * shape)[start : start + length])
        return -cells * math.expm1(-samples / cells)

    return _cheapest(expected, samples, shape, rank, merge_cycles)


def _cheapest(
    count: Callable[[int, int], float],
    samples: int,
    shape: Sequence[int],
    rank: Sequence[int],
    merge_cycles: int,
) -> Layout:
    order = len(shape)

    @functools.cache
    def distinct(start: int, length: int) -> float:
        """Count the distinct indices of `length` modes from `start` on."""
        if length == 1:
            return min(shape[start], samples)
        shorter = distinct(start, length - 1)
        if shorter > 0.8 * samples or length == order:  # nothing is left to share
            return samples
        return min(count(start, length), samples)

    counts = tuple(tuple(distinct(start, k + 1) for k in range(order)) for start in range(order))
    return _cheapest_for_counts(counts, tuple(shape), tuple(rank), merge_cycles)


@functools.lru_cache(64)  # at high orders it costs many gradients, and a race asks it often
def _cheapest_for_counts(
    counts: tuple[tuple[float, ...], ...],
    shape: tuple[int, ...],
    rank: tuple[int, ...],
    merge_cycles: int,
) -> Layout:
    """`counts[start][k]` is the number of distinct indices of k + 1 modes from `start` on."""
    order, cuts, candidates = len(shape), [], []
    for backwards, root in itertools.product((False, True), range(order)):
        modes = [(root - k if backwards else root + k) % order for k in range(order)]
        prefixes = [counts[modes[k] if backwards else root][k] for k in range(order)]
        cuts.append((rank[(root + backwards) % order] * sum(prefixes), backwards, modes, prefixes))
    for _, backwards, modes, prefixes in sorted(cuts)[:_MOST_CUTS]:
        cost, arcs = _cheapest_arcs(modes, prefixes, shape, _sides(rank, backwards), merge_cycles)
        candidates.append((cost, backwards, arcs))
    _, backwards, arcs = min(candidates)
    layout = Layout.of(arcs, backwards, shape, rank)
    hub_modes = [mode for arc in arcs[:-1] for mode in arc]
    fibres = counts[hub_modes[-1 if backwards else 0]][len(hub_modes) - 1]
    return dataclasses.replace(layout, fibres=max(fibres, 1))


def tiles(layout: Layout, samples: int) -> tuple[int, ...]:
    """Return in how many pieces to visit each table, so that the pieces stay in the cache."""
    if samples < 2 * _SAMPLES_PER_CELL:
        return ()
    (root, *inner, leaf), fibres = layout.table_entries(), min(layout.fibres, samples)
    # Inner tables are kept transposed and padded too, and splitting them costs no shared work.
    tiles = [1, *(-(-8 * entries // _TILE_ENTRIES) for entries in inner), -(-leaf // _TILE_ENTRIES)]
    root_tiles = -(-root // _ROOT_TILE_ENTRIES)
    costs, leaf_table = layout.unit_costs, layout.shapes[-1]
    cached_leaf = leaf_table[0], _TILE_ENTRIES // (leaf_table[0] * leaf_table[2]), leaf_table[2]
    split_fibres = min(samples, fibres * tiles[-1]) - fibres
    saved = samples * (costs[-1] - _sample_cost(cached_leaf))
    # Every leaf is loaded again for each tile of the other tables, which only reuse can pay for.
    loads = root_tiles * math.prod(tiles[:-1]) * leaf_table[1]
    if split_fibres * sum(costs[:-1]) > saved or loads > samples:
        tiles[-1] = 1
    while math.prod(tiles) * _SAMPLES_PER_CELL > samples and max(tiles) > 1:
        tiles[tiles.index(max(tiles))] = max(tiles) // 2
    if max(tiles) == 1:
        return ()
    tiles[0] = root_tiles  # so that threads still share out the root
    return tuple(min(count, table[1]) for count, table in zip(tiles, layout.shapes, strict=True))


def _cheapest_arcs(
    modes: list[int],
    prefixes: list[float],
    shape: Sequence[int],
    sides: list[tuple[int, int]],
    merge_cycles: int,
) -> tuple[float, list[list[int]]]:
    """Group `modes` into arcs by dynamic programming; `prefixes` counts the nodes per depth."""
    order, closing = len(modes), sides[modes[0]][0]
    best: list[tuple[float, list[list[int]]]] = [(math.inf, [])] * (order + 1)
    best[0] = 0.0, []
    for start in range(order):
        merging = 0.0
        for stop in range(start + 1, order + 1 if start else order):
            table = _table_shape(modes[start:stop], shape, sides)
            if stop > start + 1:
                if math.prod(table) > _MAX_MERGED_ENTRIES:
                    break
                merging += merge_cycles + math.prod(table) * (2 + sides[modes[stop - 1]][0] / 2)
            # Each thread has its own gradient of every table but the root's.
            cost = merging + math.prod(table) * _PER_TABLE_ENTRY * (2 if start else 1)
            if stop == order:
                cost += prefixes[-1] * _sample_cost(table) + prefixes[start - 1] * _PER_FIBRE
            elif start:
                cost += prefixes[stop - 1] * _node_cost(closing, table)
            spent, arcs = best[start]
            best[stop] = min(best[stop], (spent + cost, [*arcs, modes[start:stop]]))
    return best[order]


def _sides(rank: Sequence[int], backwards: bool) -> list[tuple[int, int]]:
    return [(right, left) if backwards else (left, right) for left, right in bonds(rank)]


def _table_shape(
    arc: Sequence[int], shape: Sequence[int], sides: list[tuple[int, int]]
) -> tuple[int, int, int]:
    return sides[arc[0]][0], math.prod(shape[mode] for mode in arc), sides[arc[-1]][1]


def _vectors(length: int) -> int:
    return -(-length // _LANES)


def _fetch_cost(table: tuple[int, int, int]) -> float:
    """Cost of reaching one slice at random: it grows as the table leaves each cache."""
    entries = math.prod(table)
    return _vectors(table[0] * table[2]) * next(c for most, c in _PER_FETCH if entries <= most)


def _node_cost(closing: int, table: tuple[int, int, int]) -> float:
    """Cost of one product on the way down and two on the way up."""
    left, _, right = table
    by_rows, by_columns = left * _vectors(right), right * _vectors(left)
    multiplies = closing * (by_rows + by_columns + min(by_rows, by_columns))
    return 30 + 0.7 * multiplies + 3 * _fetch_cost(table)


def _sample_cost(table: tuple[int, int, int]) -> float:
    return 5 + 2 * _vectors(table[0] * table[2]) + 2 * _fetch_cost(table)
