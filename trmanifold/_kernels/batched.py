"""Every job on the blocks of a regular tree, in array-API code.

Products are kept transposed. The slices of a node's children then stack into one tall matrix, and
its product with the node is the children's products, stacked likewise.
"""

import functools
from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext.walk import Job, Plan
from trmanifold._kernels import tree
from trmanifold._kernels.cores import (
    Arc,
    Polynomial,
    convolve,
    fold,
    permuted,
    reshaped,
    slices_of,
    unfold,
)
from trmanifold._kernels.layout import Layout
from trmanifold._kernels.scatter import scatter_add, scatter_products
from trmanifold._kernels.threads import serial_blas
from trmanifold._kernels.tree import Block


class BatchedWalker:
    """Keeps its blocks on the device of `like`."""

    def __init__(
        self, positions: HostArray, shape: Sequence[int], layout: Layout, like: Array, sort: bool
    ) -> None:
        # No tiles, which would shorten the fibres, and one block, which is cut after padding.
        plan = Plan(positions, shape, layout.arcs, (), checks.MAX_SIZE, checks.MAX_SIZE, sort=sort)
        blocks = tree.regular_blocks(plan, layout, tree.chunk_entries(like))
        self.plan, self._layout, self._present = plan, layout, [block.present for block in blocks]
        moved = functools.partial(arrays.from_host, like=like)
        self._order = moved(plan.order)
        self._blocks = [
            Block([*map(moved, block.rows)], moved(block.samples), moved(block.present))
            for block in blocks
        ]

    @functools.cached_property
    def _slots(self) -> Array:
        """The slot of each sample, in the caller's order."""
        filled = np.flatnonzero(np.concatenate(self._present))
        slots = np.empty_like(filled)
        slots[self.plan.order] = filled
        return arrays.from_host(slots, self._order)

    def sorted(self, numbers: Array) -> Array:
        return arrays.take(numbers, self._order)

    @serial_blas
    @np.errstate(over="ignore", invalid="ignore")  # a line search's trial may overflow
    def __call__(
        self, job: Job, line: list[Point], given: Array, weights: Array, scale: float
    ) -> tuple[Array, list[float], list[Array]]:
        rank, backwards = self._layout.rank, self._layout.backwards
        terms = len(rank) + 1 if job == Job.SQUARES else len(line)
        arcs = [
            Arc([[fold(p[mode], rank[mode], backwards) for p in line] for mode in modes], terms)
            for modes in self._layout.arcs
        ]
        values, squares, tables = self._walk(job, [arc.table for arc in arcs], given, weights)
        gradient = {}
        if job >= Job.ADJOINT:
            for modes, arc, table in zip(self._layout.arcs, arcs, tables, strict=True):
                for mode, part in zip(modes, arc.split(table), strict=True):
                    gradient[mode] = scale * arrays.conj(unfold(part[-1], backwards))
        return values, squares, [gradient[mode] for mode in sorted(gradient)]

    def _walk(
        self, job: Job, tables: list[Polynomial], given: Array, weights: Array
    ) -> tuple[Array, list[float], list[Polynomial]]:
        """Conjugate only the slopes, so that the tables' gradients come out conjugated."""
        like = tables[0][0]
        xp, step = arrays.namespace(like), arrays.fused(_step, like, fixed=1)
        stacks = [[slices_of(core, 1, 2, 0) for core in table] for table in tables[:-1]]
        stacks.append([slices_of(core, 1, 0, 2) for core in tables[-1]])
        kept = (job >= Job.ADJOINT) + (job >= Job.HESSIAN)
        gradients = [[xp.zeros_like(stack[0]) for _ in range(kept)] for stack in stacks]
        results = []
        for block in self._blocks:
            result, gradients = step(job, stacks, block, given, weights, gradients)
            results.append(result)
        values, squares = None, []
        if job == Job.VALUES:
            values = xp.take(xp.concat(results), self._slots)
        elif job in (Job.SQUARES, Job.GRADIENT):
            products = arrays.to_host(xp.sum(xp.stack(results), axis=0))  # a walk's only wait
            powers = np.add.outer(*[np.arange(len(products))] * 2)
            squares = np.bincount(powers.ravel(), products.ravel()).tolist()
        cores = [[permuted(term, 2, 0, 1) for term in arc] for arc in gradients[:-1]]
        cores.append([permuted(term, 1, 0, 2) for term in gradients[-1]])
        return values, squares, cores


def _step(
    job: Job,
    stacks: list[Polynomial],
    block: Block[Array],
    given: Array,
    weights: Array,
    gradients: list[Polynomial],
) -> tuple[Array, list[Polynomial]]:
    """Return one block's values or squares, and `gradients` with its part added."""
    xp = arrays.namespace(stacks[0][0])
    terms = 1 + sum(len(stack) - 1 for stack in stacks) if job == Job.SQUARES else len(stacks[0])
    nodes, trail = _gather(stacks[0], block.rows[0], stacks[0][0].shape[2]), []
    for stack, rows in zip(stacks[1:-1], block.rows[1:-1], strict=True):
        bond = stack[0].shape[2]
        trail.append((_gather(stack, rows, bond), _grouped(nodes, rows, stacks[0][0].shape[2])))
        nodes = convolve(*trail[-1], terms)
    # The trace of a last product is a dot product of flattened matrices.
    length = stacks[-1][0].shape[1] * stacks[-1][0].shape[2]
    leaves = _gather(stacks[-1], block.rows[-1], length)
    hubs = _grouped(nodes, block.rows[-1], length)

    if job == Job.ADJOINT:
        residual = []
    else:
        residual = [reshaped(term, -1) for term in convolve(hubs, _turned(leaves), terms)]
    if job == Job.VALUES:
        return residual[0], gradients
    if job in (Job.GAUSS_NEWTON, Job.CURVATURE):
        residual = residual[1:]
    elif residual:
        residual[0] = residual[0] - xp.take(given, block.samples)
    zero = xp.zeros((), dtype=hubs[0].dtype, device=arrays.device(hubs[0]))
    slopes = residual = [xp.where(block.present, term, zero) for term in residual]
    if weights is not None:
        weights = xp.take(weights, block.samples)
        slopes = [weights * term for term in residual]
    if job in (Job.ADJOINT, Job.CURVATURE):
        slopes = [xp.where(block.present, xp.take(given, block.samples), zero), *slopes]
    slopes, squares = [arrays.conj(term) for term in slopes], None
    if job in (Job.SQUARES, Job.GRADIENT):
        squares = arrays.real(xp.stack(slopes) @ xp.stack(residual).mT)
    if job < Job.ADJOINT:
        return squares, gradients

    terms = len(slopes)
    slopes = [reshaped(term, *hubs[0].shape[:2], -1) for term in slopes]
    added = [_add_products(gradients[-1], _turned(slopes), hubs, block.rows[-1])]
    sums = convolve(slopes, leaves, terms, arrays.matmul)
    for level in range(len(trail), 0, -1):
        (slices, parents), rows = trail.pop(), block.rows[level]
        sums = _grouped(sums, rows, parents[0].shape[2])
        turned = [slices_of(term, 0, 2, 1) for term in parents]  # BLAS is slower on a view
        added.append(_add_products(gradients[level], sums, turned, rows))
        sums = convolve(_turned(slices), sums, terms)
    pairs = zip(gradients[0], sums, strict=True)
    added.append([scatter_add(total, term, block.rows[0]) for total, term in pairs])
    return squares, added[::-1]


def _gather(stack: Polynomial, rows: Array, columns: int) -> Polynomial:
    xp, ids = arrays.namespace(stack[0]), reshaped(rows, -1)
    return _grouped([xp.take(term, ids, axis=0) for term in stack], rows, columns)


def _grouped(nodes: Polynomial, rows: Array, columns: int) -> Polynomial:
    """Return one matrix for each group of `rows`."""
    return [reshaped(term, rows.shape[0], -1, columns) for term in nodes]


def _turned(matrices: Polynomial) -> Polynomial:
    return [term.mT for term in matrices]


def _add_products(
    totals: Polynomial, left: Polynomial, right: Polynomial, rows: Array
) -> Polynomial:
    """Add the product of two polynomials to `rows` of `totals`, as far as that has terms."""
    totals = list(totals)
    for power in range(len(totals)):
        for k in range(power + 1):
            totals[power] = scatter_products(totals[power], left[k], right[power - k], rows)
    return totals
