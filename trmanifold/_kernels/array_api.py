"""The kernel interface in array-API code, for any library and device."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext.walk import Plan
from trmanifold._kernels import transfer, tree
from trmanifold._kernels.batched import BatchedWalker
from trmanifold._kernels.cores import reshaped, slices_of
from trmanifold._kernels.engine import RowGrams, Walker
from trmanifold._kernels.layout import Layout
from trmanifold._kernels.scatter import scatter_products

_GRAM_GROUP = 32  # samples of one slice that share a matrix product


def _chunk_entries(like: Array) -> int:
    # A processor is fastest while a chunk stays in its cache; a GPU, with few calls.
    return 2**18 if arrays.is_on_host(like) else 2**22


@dataclass(frozen=True)
class ArrayApiEngine:
    """The `Engine` that computes in the namespace of its arguments."""

    merge_cycles = 60_000

    def own(self, array: Array) -> Array:
        return array

    def walker(
        self, positions: HostArray, shape: Sequence[int], layout: Layout, like: Array, sort: bool
    ) -> Walker:
        # No tiles, which would shorten the fibres, and one block, which is cut after padding.
        plan = Plan(positions, shape, layout.arcs, (), checks.MAX_SIZE, checks.MAX_SIZE, sort=sort)
        blocks = tree.regular_blocks(plan, layout, _chunk_entries(like))
        return BatchedWalker(plan, layout, blocks, like)

    @np.errstate(over="ignore", invalid="ignore")
    def subchain_grams(self, point: Point, rank: tuple[int, ...]) -> list[Array] | None:
        grams, moderate = grams_and_range(point, rank)
        return grams if any(map(arrays.is_traced, grams)) or moderate else None

    def row_grams(
        self, positions: HostArray, shape: Sequence[int], mode: int, like: Array
    ) -> RowGrams:
        # Each slice's samples are padded to whole groups; padding has weight 0.
        counts = np.bincount(positions[:, mode], minlength=shape[mode])
        groups = -(-counts // _GRAM_GROUP)
        first_group = np.r_[0, np.cumsum(groups)]
        shift = first_group[:-1] * _GRAM_GROUP - (np.cumsum(counts) - counts)
        places = np.arange(len(positions)) + np.repeat(shift, counts)
        padded = np.zeros((positions.shape[1], first_group[-1] * _GRAM_GROUP), np.int32)
        members = np.zeros(padded.shape[1], np.int32)
        members[places] = np.argsort(positions[:, mode], kind="stable")
        padded[:, places] = positions[members[places]].T
        present = np.zeros(padded.shape[1])
        present[places] = 1
        columns, samples = arrays.from_host(padded, like), arrays.from_host(members, like)
        ones = arrays.floats_like(present, arrays.real(like))
        xp, add = arrays.namespace(like), arrays.fused(_add_grams, like)

        def compute(cores: list[Array], rows: range, weights: Array | None) -> Array:
            length = cores[mode].shape[0] * cores[mode].shape[2]
            others = [(mode + k) % len(cores) for k in range(1, len(cores))]
            tables = [slices_of(cores[k], 1, 0, 2) for k in others]
            grams = xp.zeros(
                (len(rows), length, length), dtype=like.dtype, device=arrays.device(like)
            )
            per_group = max(length**2, _GRAM_GROUP * max(core.shape[0] for core in cores) ** 2)
            step = max(_chunk_entries(like), len(rows) * length**2, per_group) // per_group
            start, stop = int(first_group[rows.start]), int(first_group[rows.stop])
            for first in range(start, stop, step):
                begin, end = first * _GRAM_GROUP, min(first + step, stop) * _GRAM_GROUP
                ids = [columns[k, begin:end] for k in others]
                targets = columns[mode, begin:end:_GRAM_GROUP] - rows.start
                roots = ones[begin:end]
                if weights is not None:
                    roots = roots * xp.sqrt(xp.take(weights, samples[begin:end]))
                grams = add(grams, tables, ids, roots, targets)
            return grams

        return compute


def grams_and_range(point: Point, rank: tuple[int, ...]) -> tuple[list[Array], Array]:
    """Return the Gram matrices, and a flag on their device: whether all are well within range."""
    return arrays.fused(_subchain_grams, point[0], fixed=1)(rank, list(point))


def _subchain_grams(rank: tuple[int, ...], point: list[Array]) -> tuple[list[Array], Array]:
    xp = arrays.namespace(point[0])
    squares = [[matrix.mT @ arrays.conj(matrix)] for matrix in point]
    grams = [gram for (gram,) in transfer.subchain_grams(squares, rank)]
    sizes = xp.stack([abs(xp.linalg.trace(gram)) for gram in grams])
    limit = float(xp.finfo(sizes.dtype).max) ** 0.5
    return grams, xp.all((sizes < limit) & (sizes > 1 / limit))


def _add_grams(
    grams: Array, tables: list[Array], ids: list[Array], roots: Array, targets: Array
) -> Array:
    xp = arrays.namespace(grams)
    factors = (xp.take(table, rows, axis=0) for table, rows in zip(tables, ids, strict=True))
    product = functools.reduce(operator.matmul, factors) * roots[:, None, None]
    grouped = reshaped(product, targets.shape[0], _GRAM_GROUP, -1)
    return scatter_products(grams, grouped.mT, arrays.conj(grouped), targets[:, None])
