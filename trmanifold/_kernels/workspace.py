"""The aligned, padded memory of a compiled walk, and its division among threads."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._ext import machine
from trmanifold._ext.walk import Job
from trmanifold._kernels import threads
from trmanifold._kernels.plan import Plan

CYCLES_PER_ROUND = 10**8  # between two looks for Ctrl-C
_ALIGNMENT = 64
_SPARE_GRADIENT_BYTES = 2**27  # what threads may add to two copies of the gradient


@dataclass(frozen=True)
class Allocator:
    """Makes zeroed stacks of matrix polynomials, as (slices, terms, rows, columns) views."""

    dtype: np.dtype[Any]
    widest: int

    def _padded(self, length: int) -> int:
        lanes = machine.vector_for(length * self.dtype.itemsize, self.widest) // self.dtype.itemsize
        return -(-length // lanes) * lanes

    def padded(self, slices: int, terms: int, rows: int, columns: int) -> HostArray:
        """Each row fills whole vectors, as matrix products need."""
        return self._stack(slices, terms, rows, columns, self._padded(columns))

    def packed(self, slices: int, terms: int, rows: int, columns: int) -> HostArray:
        """Each matrix fills whole vectors with no gap between rows, as dot products prefer."""
        return self._stack(slices, terms, rows, columns, columns)

    def dotted(self, slices: int, terms: int, rows: int, columns: int) -> HostArray:
        """Packed, unless padding takes no more vectors: then it aligns the rows for free."""
        free = self.slot(rows, columns, self._padded(columns)) == self.slot(rows, columns, columns)
        return (self.padded if free else self.packed)(slices, terms, rows, columns)

    def summed(self, slices: int, terms: int, rows: int, columns: int) -> HostArray:
        """Each row or each column fills whole vectors, whichever takes fewer."""
        lanes = self.widest // self.dtype.itemsize
        if columns * -(-rows // lanes) < rows * -(-columns // lanes):
            return self.padded(slices, terms, columns, rows).swapaxes(2, 3)
        return self.padded(slices, terms, rows, columns)

    def slot(self, rows: int, columns: int, pitch: int) -> int:
        """Return the entries of one matrix, with room for its last row's last vector."""
        return self._padded((rows - 1) * pitch + self._padded(columns))

    def _stack(self, slices: int, terms: int, rows: int, columns: int, pitch: int) -> HostArray:
        slot = self.slot(rows, columns, pitch)
        size = slices * terms * slot * self.dtype.itemsize
        memory = np.zeros(size + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        steps = [self.dtype.itemsize * step for step in (terms * slot, slot, pitch, 1)]
        return np.ndarray((slices, terms, rows, columns), self.dtype, memory, start, steps)


@dataclass(frozen=True)
class Lane:
    """One thread's blocks and private memory, listed by level."""

    blocks: range
    coefficients: HostArray
    nodes: dict[int, HostArray]
    node_sums: dict[int, HostArray]
    gradients: list[HostArray]
    firsts: list[int]  # each gradient covers only the slices that the blocks reach, from here on


def block_costs(plan: Plan) -> HostArray:
    """Return the cost in cycles of a gradient's walk up to each block, and of the whole."""
    return np.asarray(plan.bounds @ np.array(plan.layout.unit_costs()))


def thread_count(plan: Plan, cycles: float, itemsize: int) -> int:
    """Return as many threads as pay, and as the memory for their private gradients allows."""
    sizes = [left * count * right * itemsize for left, count, right in plan.layout.shapes]
    affordable = (sizes[0] + 2 * sum(sizes[1:]) + _SPARE_GRADIENT_BYTES) // sum(sizes[1:])
    return min(threads.worth_using(cycles), affordable, len(plan.bounds) - 1)


class Workspace:
    """What `Walk` needs for one job: tables that threads share, and a `Lane` for each.

    Threads take consecutive blocks of equal cost, so they reach different slices of the root.
    """

    def __init__(
        self, job: Job, plan: Plan, degrees: list[int], terms: int, new: Allocator, lanes: int
    ) -> None:
        self._plan, self._new, self._terms = plan, new, terms
        self._sum_terms = 0 if job < Job.ADJOINT else 2 if job >= Job.HESSIAN else 1
        self._node_terms = [min(terms, 1 + degree) for degree in itertools.accumulate(degrees)]
        shapes = plan.layout.shapes
        self.widest = new.widest
        hub_rows, hub_columns = shapes[0][0], shapes[-1][0]
        self.slot = new.slot(hub_rows, hub_columns, hub_columns) * new.dtype.itemsize
        self.tables = [
            self._table(level, count, 1 + degree)
            for level, ((_, count, _), degree) in enumerate(zip(shapes, degrees, strict=True))
        ]
        self.tables[-1] = self.tables[-1][:, ::-1]
        self.flipped = {
            level: new.padded(count, self._sum_terms, right, left)
            for level, (left, count, right) in enumerate(shapes[1:-1], 1)
            if self._sum_terms
        }
        costs = block_costs(plan)
        cuts = np.searchsorted(costs, costs[-1] * np.arange(lanes + 1) / lanes)
        cuts[-1] = len(costs) - 1
        self.lanes = [self._lane(range(*pair)) for pair in itertools.pairwise(np.unique(cuts))]
        self.blocks_per_round = int(CYCLES_PER_ROUND // (np.diff(costs).max() * terms)) + 1

    def _table(self, level: int, slices: int, terms: int) -> HostArray:
        shapes = self._plan.layout.shapes
        left, _, right = shapes[level]
        if level == len(shapes) - 1:  # transposed, so that a dot product with a hub is the trace
            return self._new.dotted(slices, terms, right, left)
        allocate = self._new.dotted if len(shapes) == 2 else self._new.padded
        return allocate(slices, terms, left, right)

    def _lane(self, blocks: range) -> Lane:
        plan, shapes = self._plan, self._plan.layout.shapes
        coefficients = np.empty((self._terms + 1, plan.block_samples), self._new.dtype)
        lane = Lane(blocks, coefficients, {}, {}, [], [])
        for level in range(1, len(shapes) - 1):
            allocate = self._new.dotted if level == len(shapes) - 2 else self._new.padded
            shape = shapes[0][0], shapes[level][2]
            lane.nodes[level] = allocate(plan.block_fibres, self._node_terms[level], *shape)
            if self._sum_terms:
                lane.node_sums[level] = allocate(plan.block_fibres, self._sum_terms, *shape)
        for level in range(len(shapes) if self._sum_terms else 0):
            start, stop = plan.bounds[[blocks.start, blocks.stop], level]
            reached = plan.rows[level][start:stop]
            first, last = int(reached.min()), int(reached.max())
            lane.firsts.append(first)
            size = last + 1 - first, self._sum_terms
            if 0 < level < len(shapes) - 1:
                lane.gradients.append(self._new.summed(*size, *shapes[level][::2]))
            else:
                lane.gradients.append(self._table(level, *size))
        return lane
