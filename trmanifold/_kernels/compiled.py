"""The kernel interface on compiled code, for arrays in host memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._ext import gram, ordering
from trmanifold._ext.walk import Job, Walk
from trmanifold._kernels import threads, workspace
from trmanifold._kernels.cores import Polynomial
from trmanifold._kernels.engine import PerSample, RowGrams, Walked, Walker
from trmanifold._kernels.layout import Layout
from trmanifold._kernels.plan import Plan

_BLOCK_BYTES = 2**14  # of products, which then stay in the first-level cache beside the leaves
_BLOCK_SAMPLES = 2048
_GRAM_BATCH = 256


@dataclass(frozen=True)
class CompiledEngine:
    """The `Engine` that runs the Cython kernels with vectors of up to `widest` bytes."""

    widest: int
    tiled = True

    def own(self, array: Array) -> HostArray:
        host = arrays.to_host(array)
        return host if host.flags.aligned else host.copy()

    def block_size(self, layout: Layout, like: Array) -> tuple[int, int]:
        entries = layout.shapes[0][0] * sum(right for _, _, right in layout.shapes[1:-1])
        return min(max(_BLOCK_BYTES // (2 * like.itemsize * entries + 1), 16), 256), _BLOCK_SAMPLES

    def walker(self, plan: Plan, like: Array) -> Walker:
        return _CompiledWalker(plan, workspace.Allocator(like.dtype, self.widest))

    def subchain_grams(self, point: Sequence[Array], rank: tuple[int, ...]) -> list[Array]:
        return gram.subchain_grams([np.ascontiguousarray(matrix) for matrix in point], rank)

    def row_grams(self, positions: HostArray, mode: int, size: int, like: Array) -> RowGrams:
        samples, order = positions.shape
        sorting = ordering.stable_sort(np.arange(samples, dtype=np.int32), positions[:, mode], size)
        modes = [(mode + k) % order for k in range(1, order)]
        new = workspace.Allocator(like.dtype, self.widest)

        def compute(cores: Sequence[Array], rows: range, weights: Array | None) -> HostArray:
            left, _, right = cores[mode].shape
            chain = [(k, cores[k].transpose(1, 0, 2)) for k in modes]
            if order == 2:  # the compiled chain starts with a product
                chain.insert(0, (mode, np.broadcast_to(np.eye(right), (size, right, right))))
            tables = [new.padded(len(slices), 1, *slices.shape[1:]) for _, slices in chain]
            for table, (_, slices) in zip(tables, chain, strict=True):
                table[:, 0] = slices
            cycles_per_sample = 50 * order + (left * right) ** 2 // 16
            lanes = threads.worth_using(samples * cycles_per_sample)
            products = [new.padded(lanes * _GRAM_BATCH, 1, right, t.shape[3]) for t in tables[1:-1]]
            products.append(new.packed(lanes * _GRAM_BATCH, 1, right, left))
            columns = [k for k, _ in chain]
            job = gram.RowGrams(positions, *sorting, columns, tables, products, lanes, self.widest)
            grams = np.zeros((len(rows), left * right, left * right), new.dtype)
            job.fill(
                grams, rows.start, weights, workspace.CYCLES_PER_ROUND // cycles_per_sample + 1
            )
            return grams

        return compute


class _CompiledWalker:
    def __init__(self, plan: Plan, new: workspace.Allocator) -> None:
        self._plan, self._new = plan, new
        self._cycles = float(workspace.block_costs(plan)[-1])
        self._idle: dict[tuple[Job, int, int], Walk] = {}  # fresh memory would fault on each call
        self._slices_first = [(1, 0, 2)] * (len(plan.rows) - 1) + [(1, 2, 0)]

    def __call__(
        self, job: Job, tables: list[Polynomial], terms: int, samples: PerSample, scale: float
    ) -> Walked:
        key = job, terms, threads.available()
        walk = self._idle.pop(key, None) or self._prepare(job, tables, terms)
        for arc, (table, axes) in enumerate(zip(tables, self._slices_first, strict=True)):
            for term, core in enumerate(table):
                walk.load(arc, term, core.transpose(axes))
        values = np.empty(len(self._plan.order), self._new.dtype) if job == Job.VALUES else None
        squares = walk.run(samples.given if values is None else values, samples.weights)
        gradients = []
        for arc, table in enumerate(tables if job >= Job.ADJOINT else ()):
            gradients.append([np.empty_like(core) for core in table[: 1 + (job >= Job.HESSIAN)]])
            for term, core in enumerate(gradients[-1]):
                walk.unload(arc, term, core.transpose(self._slices_first[arc]), scale)
        self._idle[key] = walk  # only now, so that another Python thread prepares its own
        return Walked(values, squares, gradients)

    def _prepare(self, job: Job, tables: list[Polynomial], terms: int) -> Walk:
        degrees = [len(table) - 1 for table in tables]
        lanes = workspace.thread_count(self._plan, self._cycles, self._new.dtype.itemsize)
        memory = workspace.Workspace(job, self._plan, degrees, terms, self._new, lanes)
        return Walk(job, self._plan, memory)
