"""A Gram matrix for each slice of a mode: Σ w p pᴴ over its samples, with p their rows of W≠k."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext import gram
from trmanifold._kernels import threads, tree
from trmanifold._kernels.compiled import CYCLES_PER_ROUND, own, reserve
from trmanifold._kernels.cores import fold, reshaped, slices_of
from trmanifold._kernels.scatter import scatter_products

RowGrams: TypeAlias = Callable[[Point, range, Array | None], Array]  # of some slices, with weights

_BATCH = 256  # products that each thread holds for each mode
_GROUP = 32  # samples of one slice that share a matrix product


def compiled(
    positions: HostArray, shape: Sequence[int], rank: Sequence[int], mode: int, widest: int
) -> RowGrams:
    """Prepare them for arrays in host memory."""
    grams = gram.RowGrams(positions, shape, mode)

    def compute(point: Point, rows: range, weights: Array | None) -> HostArray:
        cores = list(map(fold, map(own, point), rank))
        left, _, right = cores[mode].shape
        cycles_per_sample = 50 * len(cores) + (left * right) ** 2 // 16
        workers = threads.worth_using(cycles := len(positions) * cycles_per_sample)
        workers = 1 if threads.better_alone(workers, cycles) else workers  # a slice has one anyway
        batches = workers * _BATCH * right * sum(rank)
        entries = len(rows) * (left * right) ** 2 + batches + sum(core.size for core in cores)
        reserve(f"A Gram matrix for each of {len(rows)} slices", entries * cores[0].itemsize)
        per_round = CYCLES_PER_ROUND // cycles_per_sample + 1
        weights = None if weights is None else own(weights)
        return grams(cores, rows.start, rows.stop, weights, widest, workers, per_round)

    return compute


def batched(
    positions: HostArray, shape: Sequence[int], rank: Sequence[int], mode: int, like: Array
) -> RowGrams:
    """Prepare them in array-API code, on the device of `like`."""
    # Each slice's samples are padded to whole groups; padding has weight 0.
    counts = np.bincount(positions[:, mode], minlength=shape[mode])
    groups = -(-counts // _GROUP)
    first_group = np.r_[0, np.cumsum(groups)]
    shift = first_group[:-1] * _GROUP - (np.cumsum(counts) - counts)
    places = np.arange(len(positions)) + np.repeat(shift, counts)
    padded = np.zeros((positions.shape[1], first_group[-1] * _GROUP), np.int32)
    members = np.zeros(padded.shape[1], np.int32)
    members[places] = np.argsort(positions[:, mode], kind="stable")
    padded[:, places] = positions[members[places]].T
    present = np.zeros(padded.shape[1])
    present[places] = 1
    columns, samples = arrays.from_host(padded, like), arrays.from_host(members, like)
    ones = arrays.floats_like(present, arrays.real(like))
    xp, add = arrays.namespace(like), arrays.fused(_add_grams, like)

    def compute(point: Point, rows: range, weights: Array | None) -> Array:
        cores = list(map(fold, point, rank))
        length = cores[mode].shape[0] * cores[mode].shape[2]
        others = [(mode + k) % len(cores) for k in range(1, len(cores))]
        tables = [slices_of(cores[k], 1, 0, 2) for k in others]
        grams = xp.zeros((len(rows), length, length), dtype=like.dtype, device=arrays.device(like))
        per_group = max(length**2, _GROUP * max(rank) ** 2)
        step = max(tree.chunk_entries(like), len(rows) * length**2, per_group) // per_group
        start, stop = int(first_group[rows.start]), int(first_group[rows.stop])
        for first in range(start, stop, step):
            begin, end = first * _GROUP, min(first + step, stop) * _GROUP
            ids = [columns[k, begin:end] for k in others]
            targets = columns[mode, begin:end:_GROUP] - rows.start
            roots = ones[begin:end]
            if weights is not None:
                roots = roots * xp.sqrt(xp.take(weights, samples[begin:end]))
            grams = add(grams, tables, ids, roots, targets)
        return grams

    return compute


def _add_grams(
    grams: Array, tables: list[Array], ids: list[Array], roots: Array, targets: Array
) -> Array:
    xp = arrays.namespace(grams)
    factors = (xp.take(table, rows, axis=0) for table, rows in zip(tables, ids, strict=True))
    product = functools.reduce(operator.matmul, factors) * roots[:, None, None]
    grouped = reshaped(product, targets.shape[0], _GROUP, -1)
    return scatter_products(grams, grouped.mT, arrays.conj(grouped), targets[:, None])
