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
    DOTTED, OVERRUN, PADDED, SHORT_VECTORS, SUMMED, TIGHT, ByLeaf, Fibres, Form, Micro, Stack,
    Vectors, allocate, from_term, micro_of, numbers, picked, same_shape, transposed, vectors_of,
    view, zeroed,
)

include "plan.pxi"


cpdef enum Job:
    VALUES  # write the value of each sample
    SQUARES  # sum the products of the residual's coefficients
    ADJOINT  # spread the given slopes
    GRADIENT  # spread the residual
    GAUSS_NEWTON  # spread the residual's derivative
    HESSIAN  # spread the residual, with derivatives
    CURVATURE  # spread the given slopes, with derivatives

cdef struct Level:
    const int32_t *parents
    const int32_t *rows
    Stack table, flipped  # the arc's slices, and their transposes
    Stack nodes, node_sums  # products from the root down to here, and their gradients
    Stack gradient

cdef struct Worker:  # one thread's blocks and private memory
    Level *levels
    Py_ssize_t start, stop
    char *coefficients  # of the residual in one block, and two rows more for their weighted forms
    double *squares


@cython.final
@cython.auto_pickle(False)
cdef class Walk:
    """One job on one plan, with memory for tables like `tables`. Serves one caller at a time.

    Thread t takes the blocks from ``cuts[t]`` to ``cuts[t + 1]``.
    """

    cdef Plan plan
    cdef list memory
    cdef Job job
    cdef Worker *workers
    cdef Level *levels  # of every worker; the first's describe the tables for all
    cdef Stack *parts
    cdef Py_ssize_t threads, depth, count, terms, sum_terms, term_bytes, leaf_bytes
    cdef Py_ssize_t blocks_per_round
    cdef Vectors vectors
    cdef const Micro *micro
    cdef const int32_t[:, ::1] bounds
    cdef const int32_t[::1] starts, order, counting
    cdef bint busy, by_leaf
    cdef char *given
    cdef char *weights

    def __cinit__(
        self, Plan plan not None, Job job, list tables not None, int widest, list cuts not None,
        Py_ssize_t blocks_per_round,
    ):
        self.bounds, self.starts, self.order = plan.bounds, plan.starts, plan.order
        self.job, self.depth, self.count = job, plan.depth, plan.count
        self.threads, self.blocks_per_round = len(cuts) - 1, min(blocks_per_round, 1 << 31)
        ends = [0, self.bounds.shape[0] - 1]
        if not 0 < self.threads <= 4096 or [cuts[0], cuts[self.threads]] != ends or (
            sorted(cuts) != cuts or blocks_per_round < 1
        ):
            raise ValueError("The threads must share out the plan's blocks.")
        terms = [len(table) for table in tables]
        allowed = terms if job == SQUARES else [2 if job >= GAUSS_NEWTON else 1] * self.depth
        if not VALUES <= job <= CURVATURE or len(terms) != self.depth or terms != allowed or (
            min(terms) < 1
        ):
            raise ValueError("The tables do not suit the job and the plan.")
        self.terms = 1 + sum(terms) - self.depth if job == SQUARES else terms[0]
        self.sum_terms = (job >= ADJOINT) + (job >= HESSIAN)
        self.vectors = vectors_of(tables[0][0], widest)
        self.term_bytes = (plan.block_samples + OVERRUN + 16) // 16 * 16 * self.vectors.itemsize
        self.counting = np.arange(plan.block_fibres, dtype=np.int32)
        self.plan, self.memory = plan, []
        self.workers = <Worker *>zeroed(self.memory, self.threads * sizeof(Worker))
        self.parts = <Stack *>zeroed(self.memory, self.threads * sizeof(Stack))
        self.levels = <Level *>zeroed(self.memory, self.threads * self.depth * sizeof(Level))
        self.allocate_tables(plan, tables, terms)
        for thread in range(self.threads):
            self.allocate_worker(plan, thread, cuts[thread], cuts[thread + 1])
        if self.sum_terms and self.leaf_bytes > SHORT_VECTORS * widest:
            plan.group_by_leaf()
            self.by_leaf = plan.run_bounds is not None

    cdef Stack stack(self, Form form, Py_ssize_t slices, Py_ssize_t terms, Stack like) except *:
        return allocate(self.memory, self.vectors, form, slices, terms, like.rows, like.columns)

    cdef Form form(self, Py_ssize_t level) noexcept:
        return DOTTED if level >= self.depth - 2 else PADDED

    cdef allocate_tables(self, Plan plan, list tables, list terms):
        """Allocate what the threads share."""
        cdef Py_ssize_t j, last = self.depth - 1
        cdef Level *level
        cdef Stack core, closing = view(tables[0][0], 3, self.vectors.itemsize)
        cdef Py_ssize_t bond = closing.rows
        for j in range(self.depth):
            level, core = self.levels + j, view(tables[j][0], 3, self.vectors.itemsize)
            if core.slices != plan.sizes[j] or core.rows != bond or (
                j == last and core.columns != closing.rows
            ):
                raise ValueError("The tables do not make a ring of the plan's shape.")
            bond = core.columns
            level.rows = start_of(plan.rows[j])
            if j == last:  # transposed, so that a dot product with a hub is the trace
                form = DOTTED if self.terms > 1 else TIGHT  # terms must be as far apart as a hub's
                level.table = self.stack(form, core.slices, terms[j], transposed(core))
                self.leaf_bytes = self.stack(TIGHT, 0, 1, level.table).term_step
                self.micro = micro_of(self.leaf_bytes, self.vectors)
                level.table = from_term(level.table, level.table.terms - 1)
                level.table.term_step *= -1
            else:
                level.table = self.stack(PADDED if j else self.form(0), core.slices, terms[j], core)
            if 0 < j < last:
                level.parents = start_of(plan.parents[j])
                level.flipped = self.stack(PADDED, core.slices, self.sum_terms, transposed(core))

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
                form = TIGHT if j == self.depth - 1 else SUMMED if j else self.form(j)
                reached = max(high + 1 - low, 0)
                level.gradient = self.stack(form, reached, self.sum_terms, level.table)
                level.gradient.first = low
            level.nodes, level.node_sums = level.table, level.gradient
            if 0 < j < self.depth - 1:
                node = level.table
                node.rows = worker.levels.table.rows
                level.nodes = self.stack(self.form(j), plan.block_fibres, terms, node)
                level.node_sums = self.stack(self.form(j), plan.block_fibres, self.sum_terms, node)

    def __call__(self, list tables not None, given, weights, double scale):
        """Walk with these tables; `given` and `weights` are in the plan's order.

        Returns the values in the caller's order, the polynomial of the weighted squares, and the
        tables' gradients times `scale`: each of them where the job finds it.
        """
        cdef Py_ssize_t itemsize = self.vectors.itemsize
        if self.busy:
            raise RuntimeError("A walk serves one caller at a time.")
        self.busy = True
        try:
            values = None
            if self.job == VALUES:
                given = values = np.empty(self.count, f"f{itemsize}")
            self.given = numbers(given, self.count, itemsize)
            self.weights = NULL if weights is None else numbers(weights, self.count, itemsize)
            self.load(tables)
            self.run()
            return values, self.polynomial(), self.unload(tables, scale) if self.sum_terms else []
        finally:
            self.busy = False

    cdef load(self, list tables):
        cdef Py_ssize_t j, term
        cdef Level *level
        cdef Stack source, table
        if len(tables) != self.depth:
            raise ValueError(f"The walk expected {self.depth} tables.")
        for j in range(self.depth):
            level = self.levels + j
            table = transposed(level.table) if j == self.depth - 1 else level.table
            if len(tables[j]) != table.terms:
                raise ValueError(f"The walk expected a table of {table.terms} terms.")
            for term, core in zip(range(table.terms), tables[j]):
                source = view(core, 3, self.vectors.itemsize)
                same_shape(source, table)
                self.combine(from_term(table, term), &source, 1, 1)
                if term < level.flipped.terms:
                    self.combine(transposed(from_term(level.flipped, term)), &source, 1, 1)

    cdef list unload(self, list tables, double scale):
        """Sum the threads' gradients in a fixed order, into arrays laid out as the tables are."""
        cdef Py_ssize_t j, term, thread
        cdef Stack out, part
        gradients = []
        for j in range(self.depth):
            gradients.append([np.empty_like(tables[j][0]) for _ in range(self.sum_terms)])
            for term in range(self.sum_terms):
                for thread in range(self.threads):
                    part = from_term(self.workers[thread].levels[j].gradient, term)
                    self.parts[thread] = transposed(part) if j == self.depth - 1 else part
                out, part = view(gradients[j][term], 3, self.vectors.itemsize, True), self.parts[0]
                part.slices = self.levels[j].table.slices
                same_shape(out, part)
                self.combine(out, self.parts, self.threads, scale)
        return gradients

    cdef void combine(self, Stack out, Stack *sources, Py_ssize_t count, double scale) noexcept:
        cdef Py_ssize_t part, parts = self.threads, size = out.slices
        if parts == 1 or size * out.rows * out.columns < 1 << 13:
            self.micro.combine(0, size, &out, sources, count, scale)
            return
        for part in prange(parts, nogil=True, num_threads=parts, schedule="static"):
            self.micro.combine(
                size * part // parts, size * (part + 1) // parts, &out, sources, count, scale
            )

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

    cdef run(self):
        cdef Py_ssize_t thread, done, longest = 1
        for thread in range(self.threads):
            longest = max(longest, self.workers[thread].stop - self.workers[thread].start)
        for done in range(0, longest, self.blocks_per_round):
            if self.threads == 1:  # stays clear of OpenMP, which a forked process must
                with nogil:
                    self.advance(self.workers, done)
            else:
                for thread in prange(
                    self.threads, nogil=True, num_threads=self.threads, schedule="static"
                ):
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

    cdef inline void multiply(
        self, Py_ssize_t count, Stack *out, Stack *left, Stack *right, bint add
    ) noexcept nogil:
        micro_of(right.columns * self.vectors.itemsize, self.vectors).multiply(
            count, out, left, right, add
        )

    cdef void forward(self, Level *levels, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t j, first
        cdef Level *level
        for j in range(1, self.depth - 1):
            level, first = levels + j, self.bounds[block, j]
            self.multiply(
                self.bounds[block + 1, j] - first,
                pick(&level.nodes, &self.counting[0]),
                pick(&(level - 1).nodes, level.parents + first),
                pick(&level.table, level.rows + first),
                False,
            )

    cdef void backward(self, Level *levels, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t j, first, count
        cdef Level *level
        cdef Stack turned, gradient
        cdef Stack *sums
        cdef Stack *parents
        for j in range(self.depth - 2, 0, -1):
            level, first = levels + j, self.bounds[block, j]
            count = self.bounds[block + 1, j] - first
            sums = pick(&level.node_sums, &self.counting[0])
            parents = pick(&(level - 1).nodes, level.parents + first)
            gradient = picked(level.gradient, level.rows + first)
            if gradient.column_step == self.vectors.itemsize:
                turned = transposed(parents[0])
                self.multiply(count, &gradient, &turned, sums, True)
            else:  # it is stored by columns, which fill vectors better
                gradient, turned = transposed(gradient), transposed(sums[0])
                self.multiply(count, &gradient, &turned, parents, True)
            if j > 1:
                clear((level - 1).node_sums,
                      self.bounds[block + 1, j - 1] - self.bounds[block, j - 1])
            self.multiply(
                count,
                pick(&(level - 1).node_sums, level.parents + first),
                sums,
                pick(&level.flipped, level.rows + first),
                True,
            )

    cdef void meet(self, Worker *worker, Py_ssize_t block) noexcept nogil:
        cdef Level *hub = worker.levels + self.depth - 2
        cdef Level *leaf = hub + 1
        cdef Py_ssize_t first = self.bounds[block, self.depth - 2], s
        cdef Fibres fibres = Fibres(
            self.bounds[block + 1, self.depth - 2] - first, self.leaf_bytes,
            &self.starts[first],
        )
        cdef Py_ssize_t start = fibres.starts[0], count = fibres.starts[fibres.count] - start
        # With only two arcs the hubs are slices of the root, which fibres may share.
        cdef bint shared = self.depth == 2
        cdef const int32_t *ids = hub.rows + first if shared else &self.counting[0]
        cdef Stack hubs = picked(hub.nodes, ids), hub_sums = picked(hub.node_sums, ids)
        cdef Stack leaves = picked(leaf.table, leaf.rows)
        cdef Stack leaf_sums = picked(leaf.gradient, leaf.rows)
        cdef Py_ssize_t itemsize = self.vectors.itemsize, step = self.term_bytes
        cdef char *given = self.given + start * itemsize
        cdef char *residual = worker.coefficients
        cdef char *slopes = given
        cdef bint fitted = self.job in (SQUARES, GRADIENT, HESSIAN)

        cdef Py_ssize_t lowest = 0 if fitted or self.job == VALUES else 1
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


cdef inline Stack *pick(Stack *stack, const int32_t *ids) noexcept nogil:
    """Like `picked`, but in place: a copy would cost as much as a small product."""
    stack.ids = ids
    return stack


cdef inline void clear(Stack stack, Py_ssize_t slices) noexcept nogil:
    memset(stack.data, 0, slices * stack.slice_step)


cdef const int32_t *start_of(const int32_t[::1] ids) except? NULL:
    return &ids[0] if ids.shape[0] else NULL
