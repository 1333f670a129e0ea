"""The threaded walk of a plan's prefix tree, which does every sampled contraction.

A block of the plan is walked in three passes. Forward multiplies slices down the tree to one hub
per fibre. The samples meet their hub with their leaf. Backward carries the sums up the tree into
gradients. Slices are polynomials in a step s, so the same passes give directional derivatives.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from cython.parallel cimport prange
from libc.stdint cimport int32_t
from libc.string cimport memset
from stacks cimport (
    MAX_LINE_TERMS, Fibres, Micro, Stack, address, as_stack, from_term, micro_for, multiply, picked,
    transposed, vector_for,
)


cpdef enum Job:
    VALUES  # write the value of each sample
    SQUARES  # sum the products of the residual's coefficients
    ADJOINT  # spread the given weights
    GRADIENT  # spread the residual
    GAUSS_NEWTON  # spread the residual's derivative
    HESSIAN  # spread the residual, with derivatives
    CURVATURE  # spread the given numbers, with derivatives

cdef struct Level:
    const int32_t *parents
    const int32_t *rows
    Stack table, flipped  # the arc's slices, and their transposes
    Stack nodes, node_sums  # products from the root down to here, and their gradients
    Stack gradient

cdef struct Lane:  # one thread's blocks and private memory
    Level *levels
    Py_ssize_t start, stop
    char *coefficients
    double *squares


cdef class Walk:
    """One job on one plan, bound to the memory of a `Workspace`. Serves one caller at a time."""

    cdef object workspace, plan, totals
    cdef Job job
    cdef Lane *lanes
    cdef Level *levels
    cdef Stack *parts
    cdef Py_ssize_t threads, depth, itemsize, terms, term_bytes, slot, blocks_per_round
    cdef int widest
    cdef const Micro *micro
    cdef const int32_t[:, ::1] bounds
    cdef const int32_t[::1] starts, counting

    def __cinit__(self, Job job, plan, workspace):
        self.job, self.plan, self.workspace = job, plan, workspace
        self.bounds, self.starts = plan.bounds, plan.starts
        self.counting = np.arange(plan.block_fibres, dtype=np.int32)
        self.threads, self.depth = len(workspace.lanes), len(plan.rows)
        self.widest, self.slot = workspace.widest, workspace.slot
        self.blocks_per_round = workspace.blocks_per_round
        coefficients = workspace.lanes[0].coefficients
        self.terms, self.itemsize = len(coefficients) - 1, coefficients.itemsize
        self.term_bytes = coefficients.shape[1] * self.itemsize
        self.micro = micro_for(vector_for(self.slot, self.widest), self.itemsize)
        # The spare columns keep each thread's sums on cache lines of its own.
        self.totals = np.zeros((self.threads, self.terms * self.terms + 16))
        self.lanes = <Lane *>PyMem_Calloc(self.threads, sizeof(Lane))
        self.levels = <Level *>PyMem_Calloc(self.threads * self.depth, sizeof(Level))
        self.parts = <Stack *>PyMem_Calloc(self.threads, sizeof(Stack))
        if not (self.lanes and self.levels and self.parts):
            raise MemoryError()
        for thread, memory in enumerate(workspace.lanes):
            self.bind(thread, memory)

    def __dealloc__(self):
        PyMem_Free(self.lanes)
        PyMem_Free(self.levels)
        PyMem_Free(self.parts)

    cdef bind(self, Py_ssize_t thread, memory):
        cdef Lane *lane = self.lanes + thread
        cdef Level *level
        cdef Py_ssize_t j
        lane.levels = self.levels + thread * self.depth
        lane.start, lane.stop = memory.blocks.start, memory.blocks.stop
        lane.coefficients = address(memory.coefficients)
        lane.squares = <double *>address(self.totals[thread])
        for j in range(self.depth):
            level = lane.levels + j
            level.rows = <int32_t *>address(self.plan.rows[j])
            level.table = level.nodes = as_stack(self.workspace.tables[j])
            if self.job >= ADJOINT:
                level.gradient = level.node_sums = as_stack(memory.gradients[j], memory.firsts[j])
            if 0 < j < self.depth - 1:
                level.parents = <int32_t *>address(self.plan.parents[j])
                level.nodes = as_stack(memory.nodes[j])
                if self.job >= ADJOINT:
                    level.flipped = as_stack(self.workspace.flipped[j])
                    level.node_sums = as_stack(memory.node_sums[j])

    def load(self, Py_ssize_t arc, Py_ssize_t term, slices):
        """Copy in one coefficient of an arc's slices."""
        cdef Stack source = as_stack(slices), flipped = self.levels[arc].flipped
        self.combine(from_term(self.levels[arc].table, term), &source, 1, 1)
        if term < flipped.terms:
            self.combine(transposed(from_term(flipped, term)), &source, 1, 1)

    def unload(self, Py_ssize_t arc, Py_ssize_t term, out, double scale):
        """Write one coefficient of an arc's gradient, summed over threads in a fixed order."""
        cdef Py_ssize_t thread
        for thread in range(self.threads):
            self.parts[thread] = from_term(self.lanes[thread].levels[arc].gradient, term)
        self.combine(as_stack(out), self.parts, self.threads, scale)

    cdef void combine(self, Stack out, Stack *sources, Py_ssize_t count, double scale) noexcept:
        cdef Py_ssize_t part, parts = self.threads, size = out.slices
        if parts == 1 or size * out.rows * out.columns < 1 << 13:
            self.micro.combine(0, size, &out, sources, count, scale)
            return
        for part in prange(parts, nogil=True, num_threads=parts, schedule="static"):
            self.micro.combine(
                size * part // parts, size * (part + 1) // parts, &out, sources, count, scale
            )

    def run(self, samples, weights):
        """Walk every block. `samples` holds a number per sample, in the plan's order.

        Returns the upper triangle of the sums of products of the residual's coefficients.
        """
        cdef char *data = address(samples)
        cdef char *factors = NULL if weights is None else address(weights)
        cdef Py_ssize_t thread, done, longest = 0
        for thread in range(self.threads):
            longest = max(longest, self.lanes[thread].stop - self.lanes[thread].start)
        for done in range(0, longest, self.blocks_per_round):
            if self.threads == 1:  # stays clear of OpenMP, which a forked process must
                with nogil:
                    self.advance(self.lanes, done, data, factors)
            else:
                for thread in prange(
                    self.threads, nogil=True, num_threads=self.threads, schedule="static"
                ):
                    self.advance(self.lanes + thread, done, data, factors)
            PyErr_CheckSignals()
        return self.totals.sum(axis=0)[:self.terms * self.terms].reshape(self.terms, self.terms)

    cdef void advance(
        self, Lane *lane, Py_ssize_t done, char *samples, char *weights
    ) noexcept nogil:
        cdef Py_ssize_t j, block, start = lane.start + done
        if done == 0:
            memset(lane.squares, 0, self.terms * self.terms * sizeof(double))
            for j in range(self.depth if self.job >= ADJOINT else 0):
                clear(lane.levels[j].gradient, lane.levels[j].gradient.slices)
        for block in range(start, min(start + self.blocks_per_round, lane.stop)):
            self.forward(lane.levels, block)
            self.meet(lane, block, samples, weights)
            if self.job >= ADJOINT:
                self.backward(lane.levels, block)

    cdef void forward(self, Level *levels, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t j, first
        for j in range(1, self.depth - 1):
            first = self.bounds[block, j]
            multiply(
                self.bounds[block + 1, j] - first,
                picked(levels[j].nodes, &self.counting[0]),
                picked(levels[j - 1].nodes, levels[j].parents + first),
                picked(levels[j].table, levels[j].rows + first),
                False, self.widest,
            )

    cdef void backward(self, Level *levels, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t j, first, count
        cdef Stack sums, gradient, parents
        for j in range(self.depth - 2, 0, -1):
            first = self.bounds[block, j]
            count = self.bounds[block + 1, j] - first
            sums = picked(levels[j].node_sums, &self.counting[0])
            gradient = picked(levels[j].gradient, levels[j].rows + first)
            parents = picked(levels[j - 1].nodes, levels[j].parents + first)
            if gradient.column_step == self.itemsize:
                multiply(count, gradient, transposed(parents), sums, True, self.widest)
            else:  # it is stored by columns, which fill vectors better
                multiply(count, transposed(gradient), transposed(sums), parents, True, self.widest)
            if j > 1:
                clear(levels[j - 1].node_sums,
                      self.bounds[block + 1, j - 1] - self.bounds[block, j - 1])
            multiply(
                count,
                picked(levels[j - 1].node_sums, levels[j].parents + first),
                sums,
                picked(levels[j].flipped, levels[j].rows + first),
                True, self.widest,
            )

    cdef void meet(self, Lane *lane, Py_ssize_t block, char *samples, char *weights) noexcept nogil:
        cdef Level *hub = lane.levels + self.depth - 2
        cdef Level *leaf = hub + 1
        cdef Py_ssize_t first = self.bounds[block, self.depth - 2], power, other
        cdef Fibres fibres = Fibres(
            self.bounds[block + 1, self.depth - 2] - first, self.slot, &self.starts[first]
        )
        cdef Py_ssize_t count = fibres.starts[fibres.count] - fibres.starts[0]
        # With only two arcs the hubs are slices of the root, which fibres may share.
        cdef bint shared = self.depth == 2
        cdef const int32_t *ids = hub.rows + first if shared else &self.counting[0]
        cdef Stack hubs = picked(hub.nodes, ids), hub_sums = picked(hub.node_sums, ids)
        cdef Stack leaves = picked(leaf.table, leaf.rows)
        cdef Stack leaf_sums = picked(leaf.gradient, leaf.rows)
        cdef char *own = samples + fibres.starts[0] * self.itemsize
        cdef Py_ssize_t step = self.term_bytes
        cdef char *residual = lane.coefficients
        cdef char *slope = residual + step
        cdef char *spare = residual + self.terms * step
        if weights:
            weights += fibres.starts[0] * self.itemsize

        if self.job == VALUES:
            self.coefficient(fibres, hubs, leaves, 0, own)
        elif self.job == SQUARES:
            self.coefficients(fibres, hubs, leaves, residual)
            self.micro.subtract(count, residual, own)
            for power in range(self.terms):
                own = self.weighted(count, residual + power * step, weights, spare)
                for other in range(power + 1):
                    lane.squares[other * self.terms + power] += self.micro.inner(
                        count, residual + other * step, own
                    )
        elif self.job == GAUSS_NEWTON:
            self.coefficient(fibres, hubs, leaves, 1, slope)
            self.weighted(count, slope, weights, slope)
            self.micro.spread(&fibres, &hubs, &leaves, &hub_sums, &leaf_sums, slope, NULL, shared)
        elif self.job >= HESSIAN:  # the product rule: slope × slices + residual × direction
            if self.job == HESSIAN:
                self.coefficients(fibres, hubs, leaves, residual)
                self.micro.subtract(count, residual, own)
                own = self.weighted(count, residual, weights, residual)
            else:
                self.coefficient(fibres, hubs, leaves, 1, slope)
            self.weighted(count, slope, weights, slope)
            self.micro.spread(&fibres, &hubs, &leaves, &hub_sums, &leaf_sums, own, NULL, shared)
            hub_sums, leaf_sums = from_term(hub_sums, 1), from_term(leaf_sums, 1)
            self.micro.spread(&fibres, &hubs, &leaves, &hub_sums, &leaf_sums, slope, NULL, shared)
            hubs, leaves = from_term(hubs, 1), from_term(leaves, 1)
            self.micro.spread(&fibres, &hubs, &leaves, &hub_sums, &leaf_sums, own, NULL, True)
        elif self.job == GRADIENT and weights:
            self.coefficient(fibres, hubs, leaves, 0, residual)
            self.micro.subtract(count, residual, own)
            own = self.weighted(count, residual, weights, spare)
            lane.squares[0] += self.micro.inner(count, residual, own)
            self.micro.spread(&fibres, &hubs, &leaves, &hub_sums, &leaf_sums, own, NULL, shared)
        else:
            lane.squares[0] += self.micro.spread(
                &fibres, &hubs, &leaves, &hub_sums, &leaf_sums, own,
                residual if self.job == GRADIENT else NULL, shared,
            )

    cdef char *weighted(self, Py_ssize_t count, char *x, char *weights, char *out) noexcept nogil:
        if not weights:
            return x
        self.micro.weigh(count, out, x, weights)
        return out

    cdef void coefficients(self, Fibres fibres, Stack hubs, Stack leaves, char *out) noexcept nogil:
        cdef Py_ssize_t power
        if leaves.terms == 2 and hubs.terms < self.terms and hubs.terms <= MAX_LINE_TERMS:
            self.micro.line_dots(&fibres, &hubs, &leaves, out, self.term_bytes)
        else:
            for power in range(self.terms):
                self.coefficient(fibres, hubs, leaves, power, out + power * self.term_bytes)

    cdef void coefficient(
        self, Fibres fibres, Stack hubs, Stack leaves, Py_ssize_t power, char *out
    ) noexcept nogil:
        """Write one coefficient of <hub(s), leaf(s)>.

        Leaves store their terms from the highest down, so the sum over terms is one long dot.
        """
        cdef Py_ssize_t lowest = max(0, power - leaves.terms + 1)
        fibres.bytes *= min(power + 1, hubs.terms) - lowest
        hubs, leaves = from_term(hubs, lowest), from_term(leaves, power - lowest)
        self.micro.dots(&fibres, &hubs, &leaves, out)


cdef inline void clear(Stack stack, Py_ssize_t slices) noexcept nogil:
    memset(stack.data, 0, slices * stack.slice_step)
