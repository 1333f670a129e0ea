"""The threaded walk of a plan's prefix tree, which does every sampled contraction.

A block of the plan is walked in three passes. Forward multiplies slices down the tree to one hub
per fibre. The samples meet their hub with their leaf. Backward carries the sums up the tree into
gradients. Slices are polynomials in a step s, so the same passes give directional derivatives.

Plans and walks lay out their own memory and check all that they are given, so that no mistake of
their caller's can corrupt it.
"""

import math

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset
from stacks cimport (
    DOTTED, FITTED_VECTORS, OVERRUN, PADDED, SHORT_VECTORS, SUMMED, TIGHT, ByLeaf, Fibres, Form,
    Micro, Stack, Vectors, allocate, combine, embed, folded, from_term, imaginary, micro_of,
    numbers, picked, quarter, transposed, vector_for, vectors_of, view, zeroed,
)

include "plan.pxi"
include "arc.pxi"


cpdef enum Job:
    VALUES  # write the value of each sample
    SQUARES  # sum the products of the residual's coefficients
    ADJOINT  # spread the given slopes
    GRADIENT  # spread the residual
    GAUSS_NEWTON  # spread the residual's derivative
    HESSIAN  # spread the residual, with derivatives
    CURVATURE  # spread the given slopes, with derivatives

cdef struct Worker:  # one thread's blocks and private memory
    Level *levels
    Py_ssize_t start, stop
    char *coefficients  # of the residual in one block, and two rows more for their weighted forms
    double *squares


@cython.final
@cython.auto_pickle(False)
cdef class Walk:
    """One job on one plan, for unfoldings like those of `line`. Serves one caller at a time.

    A line is a point, or a point and a direction. If the plan's arcs run `backwards`, every slice
    is transposed. Thread t takes the blocks from ``cuts[t]`` to ``cuts[t + 1]``.
    """

    cdef Plan plan
    cdef list memory, arcs
    cdef object dtype
    cdef Job job
    cdef Worker *workers
    cdef Level *levels  # of every worker; the first's describe the tables for all
    cdef Stack *sums  # room for a gradient of each thread
    cdef Py_ssize_t threads, depth, count, line_terms, terms, sum_terms, term_bytes, leaf_bytes
    cdef Py_ssize_t blocks_per_round
    cdef Vectors vectors
    cdef const Micro *micro
    cdef const int32_t[:, ::1] bounds
    cdef const int32_t[::1] starts, order, counting
    cdef bint busy, by_leaf, one_pass
    cdef char *given
    cdef char *weights

    def __cinit__(
        self, Plan plan not None, Job job, list line not None, tuple rank not None, bint backwards,
        int widest, list cuts not None, Py_ssize_t blocks_per_round,
    ):
        self.bounds, self.starts, self.order = plan.bounds, plan.starts, plan.order
        self.job, self.depth, self.count, self.line_terms = job, plan.depth, plan.count, len(line)
        self.threads, self.blocks_per_round = len(cuts) - 1, min(blocks_per_round, 1 << 31)
        ends = [0, self.bounds.shape[0] - 1]
        if not 0 < self.threads <= 4096 or [cuts[0], cuts[self.threads]] != ends or (
            sorted(cuts) != cuts or blocks_per_round < 1
        ):
            raise ValueError("The threads must share out the plan's blocks.")
        allowed = [1, 2] if job == SQUARES else [1 + (job >= GAUSS_NEWTON)]
        if not VALUES <= job <= CURVATURE or len(line) not in allowed or not (
            len(line[0]) == len(rank) == len(plan.shape)
        ):
            raise ValueError("The line and the rank do not suit the job and the plan.")
        self.vectors, self.dtype = vectors_of(line[0][0], widest), line[0][0].dtype
        if self.vectors.parts != plan.parts or plan.hubs is None:
            raise TypeError("The plan was not arranged for a ring of this dtype.")
        self.terms = self.line_terms
        if job == SQUARES:
            self.terms = 1 + (self.line_terms - 1) * sum(map(len, plan.arcs))
        self.sum_terms = (job >= ADJOINT) + (job >= HESSIAN)
        self.term_bytes = (plan.block_samples + OVERRUN + 16) // 16 * 16 * self.vectors.itemsize
        self.counting = np.arange(plan.block_fibres, dtype=np.int32)
        self.plan, self.memory = plan, []
        self.workers = <Worker *>zeroed(self.memory, self.threads * sizeof(Worker))
        self.sums = <Stack *>zeroed(self.memory, self.threads * sizeof(Stack))
        self.levels = <Level *>zeroed(self.memory, self.threads * self.depth * sizeof(Level))
        self.arcs = [Arc(self, j, rank + rank[:1], backwards) for j in range(self.depth)]
        self.allocate_tables(plan)
        for thread in range(self.threads):
            self.allocate_worker(plan, thread, cuts[thread], cuts[thread + 1])
        if self.sum_terms and not self.one_pass and self.leaf_bytes > SHORT_VECTORS * widest:
            plan.group_by_leaf()
            self.by_leaf = plan.run_bounds is not None

    cdef Stack stack(self, Form form, Py_ssize_t slices, Py_ssize_t terms, Stack like) except *:
        return allocate(self.memory, self.vectors, form, slices, terms, like.rows, like.columns)

    cdef Form form(self, Py_ssize_t level) except *:
        """Return the form of a level's table."""
        if level < self.depth - 1:
            return DOTTED if self.depth == 2 else PADDED
        # Terms must be as far apart as a hub's, and a product needs room to spill into.
        return DOTTED if self.terms > 1 or len(self.plan.arcs[level]) > 1 else TIGHT

    cdef allocate_tables(self, Plan plan):
        """Allocate what the threads share."""
        cdef Py_ssize_t j, last = self.depth - 1
        cdef Level *level
        cdef Stack table
        for j in range(self.depth):
            level = self.levels + j
            level.table, level.rows = (<Arc>self.arcs[j]).table, start_of(plan.rows[j])
            table = transposed(level.table) if j == last else level.table
            if table.slices != plan.sizes[j] or (j and table.rows != (level - 1).table.columns) or (
                j == last and table.columns != self.levels.table.rows
            ):
                raise ValueError("The cores do not make a ring of the plan's shape.")
            if 0 < j < last:
                level.parents = start_of(plan.parents[j])
                level.flipped = self.stack(PADDED, table.slices, self.sum_terms, transposed(table))
        self.leaf_bytes = self.stack(TIGHT, 0, 1, level.table).term_step
        cdef int vector = vector_for(self.leaf_bytes, self.vectors.widest)
        if vector == 64 and 64 < level.table.rows * level.table.row_step <= 96:
            vector, self.leaf_bytes = 32, 96  # a quarter less to load
        self.micro = micro_of(vector, self.vectors)
        self.one_pass = self.job == GRADIENT and self.leaf_bytes <= FITTED_VECTORS(vector) * vector

    cdef allocate_worker(self, Plan plan, Py_ssize_t thread, Py_ssize_t start, Py_ssize_t stop):
        cdef Worker *worker = self.workers + thread
        cdef Level *level
        cdef Stack node
        cdef Form form
        cdef Py_ssize_t j, s, low, high, terms = 1
        worker.levels, worker.start, worker.stop = self.levels + thread * self.depth, start, stop
        worker.coefficients = zeroed(self.memory, <object>self.term_bytes * (self.terms + 2))
        worker.squares = <double *>zeroed(self.memory, 2 * self.terms * sizeof(double) + 64)
        for j in range(self.depth):
            level = worker.levels + j
            level[0] = self.levels[j]
            terms = min(terms + level.table.terms - 1, self.terms)
            if self.sum_terms:  # A thread's gradient covers only the slices that it reaches.
                low, high = 0, level.table.slices - 1
                if self.threads > 1:
                    low, high = high, low
                    for s in range(self.bounds[start, j], self.bounds[stop, j]):
                        low, high = min(low, level.rows[s]), max(high, level.rows[s])
                if j == self.depth - 1:  # both halves of a complex slice, or neither
                    low, high = low - low % plan.parts, high | plan.parts - 1
                form = SUMMED if 0 < j < self.depth - 1 else self.form(j)
                reached = max(high + 1 - low, 0)
                level.gradient = self.stack(form, reached, self.sum_terms, level.table)
                level.gradient.first = low
            level.nodes, level.node_sums = level.table, level.gradient
            if 0 < j < self.depth - 1:
                node, form = level.table, DOTTED if j == self.depth - 2 else PADDED
                node.rows = worker.levels.table.rows
                level.nodes = self.stack(form, plan.block_fibres, terms, node)
                level.node_sums = self.stack(form, plan.block_fibres, self.sum_terms, node)

    def __call__(self, list line not None, given, weights, double scale, bint alone=False):
        """Walk with these unfoldings; `given` and `weights` come from the plan's `sorted`.

        Returns the values in the caller's order, the polynomial of the weighted squares, and the
        last term of the gradient times `scale`: each of them where the job finds it. If `alone`,
        the calling thread takes every thread's blocks in turn, which gives the same bits.
        """
        cdef Py_ssize_t j, itemsize = self.vectors.itemsize, running = 1 if alone else self.threads
        if self.busy:
            raise RuntimeError("A walk serves one caller at a time.")
        line = [tuple(term) for term in line]
        if [len(term) for term in line] != [len(self.plan.shape)] * self.line_terms:
            raise ValueError(f"The walk expected {self.line_terms} matrices for each mode.")
        self.busy = True
        try:
            values = None
            if self.job == VALUES:
                given = np.empty(self.count, f"f{itemsize}")
                values = given.view(self.dtype)
            self.given = numbers(given, self.count, itemsize)
            self.weights = NULL if weights is None else numbers(weights, self.count, itemsize)
            for j in range(self.depth):
                (<Arc>self.arcs[j]).load(line, running)
                flip(self.levels + j, self.vectors, running)
            self.run(running)
            return values, self.polynomial(), self.gradient(scale) if self.sum_terms else []
        finally:
            self.busy = False

    cdef list gradient(self, double scale):
        cdef Py_ssize_t j, thread
        gradient = [None] * len(self.plan.shape)
        for j in range(self.depth):
            for thread in range(self.threads):
                self.sums[thread] = self.workers[thread].levels[j].gradient
            (<Arc>self.arcs[j]).unload(self.sums, self.threads, gradient, self.dtype, scale)
        return gradient

    cdef list polynomial(self):
        cdef Py_ssize_t power, thread
        cdef double total
        coefficients = []
        for power in range(2 * self.terms - 1):
            total = 0
            for thread in range(self.threads):
                total += self.workers[thread].squares[power]
            coefficients.append(total)
        return coefficients

    cdef run(self, Py_ssize_t running):
        cdef Py_ssize_t thread, done, longest = 1
        for thread in range(self.threads):
            longest = max(longest, self.workers[thread].stop - self.workers[thread].start)
        for done in range(0, longest, self.blocks_per_round):
            if running == 1:  # stays clear of OpenMP, which a forked process must
                with nogil:
                    for thread in range(self.threads):
                        self.advance(self.workers + thread, done)
            else:
                for thread in prange(running, nogil=True, num_threads=running, schedule="static"):
                    self.advance(self.workers + thread, done)
            PyErr_CheckSignals()

    cdef void advance(self, Worker *worker, Py_ssize_t done) noexcept nogil:
        cdef Py_ssize_t j, block, start = worker.start + done
        if done == 0:
            memset(worker.squares, 0, (2 * self.terms - 1) * sizeof(double))
            for j in range(self.depth if self.sum_terms else 0):
                clear(worker.levels[j].gradient, worker.levels[j].gradient.slices)
        for block in range(start, min(start + self.blocks_per_round, worker.stop)):
            self.forward(worker.levels, block)
            self.meet(worker, block)
            if self.sum_terms:
                self.backward(worker.levels, block)

    cdef void forward(self, Level *levels, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(1, self.depth - 1):
            descend(levels + j, self.bounds[block, j], self.nodes(block, j), &self.counting[0],
                    self.vectors)

    cdef void backward(self, Level *levels, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.depth - 2, 0, -1):
            if j > 1:
                clear(levels[j - 1].node_sums, self.nodes(block, j - 1))
            ascend(levels + j, self.bounds[block, j], self.nodes(block, j), &self.counting[0],
                   self.vectors)

    cdef inline Py_ssize_t nodes(self, Py_ssize_t block, Py_ssize_t level) noexcept nogil:
        return self.bounds[block + 1, level] - self.bounds[block, level]

    cdef void meet(self, Worker *worker, Py_ssize_t block) noexcept nogil:
        cdef Level *hub = worker.levels + self.depth - 2
        cdef Level *leaf = hub + 1
        cdef Py_ssize_t first = self.bounds[block, self.depth - 2], s
        cdef Fibres fibres = Fibres(
            self.nodes(block, self.depth - 2), self.leaf_bytes, &self.starts[first]
        )
        cdef Py_ssize_t start = fibres.starts[0], count = fibres.starts[fibres.count] - start
        # With only two arcs the hubs are slices of the root, which fibres may share.
        cdef bint shared = self.depth == 2
        cdef const int32_t *ids = &self.plan.hubs[first]
        cdef Stack hubs = picked(hub.nodes, ids), hub_sums = picked(hub.node_sums, ids)
        cdef Stack leaves = picked(leaf.table, leaf.rows)
        cdef Stack leaf_sums = picked(leaf.gradient, leaf.rows)
        cdef Py_ssize_t itemsize = self.vectors.itemsize, step = self.term_bytes
        cdef char *given = self.given + start * itemsize
        cdef char *residual = worker.coefficients
        cdef char *slopes = given
        cdef bint fitted = self.job in (SQUARES, GRADIENT, HESSIAN)

        cdef Py_ssize_t lowest = 0 if fitted or self.job == VALUES else 1
        if self.one_pass:
            self.micro.fit(
                &fibres, &hubs, &leaves, &hub_sums, &leaf_sums, given,
                self.weights + start * itemsize if self.weights else NULL, residual, shared,
            )
            slopes = self.weighted(worker, 0, start, count)
            worker.squares[0] += self.micro.inner(count, residual, slopes)
            return
        self.micro.dots(
            &fibres, &hubs, &leaves, lowest, self.terms, residual + lowest * step, step, given
        )
        if self.job == VALUES:
            for s in range(count):
                given = self.given + self.order[start + s] * itemsize
                move(given, residual + s * itemsize, itemsize)
            return
        if fitted:
            self.micro.subtract(count, residual, given)
            slopes = self.weighted(worker, 0, start, count)
            worker.squares[0] += self.micro.inner(count, residual, slopes)
        if self.job == SQUARES:
            self.add_squares(worker, start, count)
            return
        if self.job == GAUSS_NEWTON:
            slopes = self.weighted(worker, 1, start, count)
        cdef ByLeaf runs
        cdef ByLeaf *by_leaf = &runs if self.by_leaf else NULL
        if by_leaf:
            first = self.plan.run_bounds[block]
            runs = ByLeaf(
                Fibres(self.plan.run_bounds[block + 1] - first, fibres.bytes,
                       &self.plan.run_starts[first]),
                &self.plan.run_leaves[first], &self.plan.run_hubs[0], &self.plan.run_samples[0],
            )
        self.micro.spread(&fibres, by_leaf, &hubs, &leaves, &hub_sums, &leaf_sums, slopes, shared)
        if self.job >= HESSIAN:  # the product rule: derivative × slices + slopes × direction
            hub_sums, leaf_sums = from_term(hub_sums, 1), from_term(leaf_sums, 1)
            self.micro.spread(
                &fibres, by_leaf, &hubs, &leaves, &hub_sums, &leaf_sums,
                self.weighted(worker, 1, start, count), shared,
            )
            hubs, leaves = from_term(hubs, 1), from_term(leaves, 1)
            self.micro.spread(&fibres, by_leaf, &hubs, &leaves, &hub_sums, &leaf_sums, slopes, True)

    cdef void add_squares(self, Worker *worker, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
        """Add the products of the residual's coefficients, beyond the constant one's square."""
        cdef Py_ssize_t power, other
        cdef char *weighted
        for power in range(1, self.terms):
            weighted = self.weighted(worker, power, start, count)
            for other in range(power + 1):
                worker.squares[power + other] += (1 + (other < power)) * self.micro.inner(
                    count, worker.coefficients + other * self.term_bytes, weighted
                )

    cdef char *weighted(
        self, Worker *worker, Py_ssize_t power, Py_ssize_t start, Py_ssize_t count
    ) noexcept nogil:
        """Return a coefficient of the residual times the weights; all but power 0 share a row."""
        cdef char *coefficient = worker.coefficients + power * self.term_bytes
        cdef char *out = worker.coefficients + (self.terms + min(power, 1)) * self.term_bytes
        if not self.weights:
            return coefficient
        self.micro.weigh(count, out, coefficient, self.weights + start * self.vectors.itemsize)
        return out


cdef const int32_t *start_of(const int32_t[::1] ids) except? NULL:
    return &ids[0] if ids.shape[0] else NULL
