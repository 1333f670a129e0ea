"""Gram matrices of a ring's subchains: over all indices, or over each slice's samples."""

import operator

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t
from scipy.linalg.cython_blas cimport dgemm, dsyrk, sgemm, ssyrk
from sorting cimport stable_sort, table_rows
from stacks cimport (
    PACKED, PADDED, Stack, Vectors, allocate, micro_of, numbers, picked, vectors_of, view, zeroed,
)

cdef enum:
    BATCH = 256  # products that BLAS takes at once


cdef void add_gram(floating *rows, int count, int size, int step, floating *out) noexcept nogil:
    """Add rowsᵀ rows to the upper triangle of `out`. BLAS sees every matrix transposed."""
    cdef floating one = 1
    if floating is double:
        dsyrk("L", "N", &size, &count, &one, rows, &step, &one, out, &size)
    else:
        ssyrk("L", "N", &size, &count, &one, rows, &step, &one, out, &size)


cdef void mirror(floating *matrix, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(size):
        for j in range(i):
            matrix[i * size + j] = matrix[j * size + i]


cdef product(floating[:, ::1] left, floating[:, ::1] right):
    cdef int rows = left.shape[0], inner = left.shape[1], columns = right.shape[1]
    cdef floating one = 1, zero = 0
    result = np.empty((rows, columns), np.float64 if floating is double else np.float32)
    cdef floating[:, ::1] out = result
    cdef floating *a = &left[0, 0]
    cdef floating *b = &right[0, 0]
    cdef floating *c = &out[0, 0]
    with nogil:
        if floating is double:
            dgemm("N", "N", &columns, &rows, &inner, &one, b, &columns, a, &inner,
                  &zero, c, &columns)
        else:
            sgemm("N", "N", &columns, &rows, &inner, &one, b, &columns, a, &inner,
                  &zero, c, &columns)
    return result


cdef regroup(floating[:, ::1] matrix, Py_ssize_t p, Py_ssize_t q, Py_ssize_t u, Py_ssize_t v):
    """Turn matrix[(i, j), (k, m)], of sizes p, q, u and v, into result[(i, k), (j, m)]."""
    cdef Py_ssize_t i, j, k, m
    result = np.empty((p * u, q * v), np.float64 if floating is double else np.float32)
    cdef floating[:, ::1] out = result
    with nogil:
        for i in range(p):
            for j in range(q):
                for k in range(u):
                    for m in range(v):
                        out[i * u + k, j * v + m] = matrix[i * q + j, k * v + m]
    return result


cdef list recursion(list point, tuple rank, floating *_kind):
    # A row of W_k is a transposed slice, so this works on the transposed ring: transfer k maps
    # bond k + 1 to bond k, and products run from the last mode to the first.
    cdef Py_ssize_t k, order = len(point), left, right
    cdef const floating[:, ::1] unfolding
    cdef floating[:, ::1] square
    cdef int size
    transfers = []
    for k in range(order):
        unfolding, left, right = point[k], rank[k], rank[(k + 1) % order]
        size = left * right
        if unfolding is None or unfolding.shape[1] != size or not 0 < unfolding.shape[0] < 1 << 31:
            raise ValueError(f"The kernels expected a matrix of {size} columns.")
        square = np.zeros((size, size), np.float64 if floating is double else np.float32)
        with nogil:
            add_gram(<floating *>&unfolding[0, 0], unfolding.shape[0], size, size, &square[0, 0])
            mirror(&square[0, 0], size)
        transfers.append(regroup[floating](square, right, left, right, left))
    before, after = {1: transfers[0]}, {order - 2: transfers[order - 1]}
    for k in range(2, order):
        before[k] = product[floating](transfers[k - 1], before[k - 1])
        after[order - 1 - k] = product[floating](after[order - k], transfers[order - k])
    grams = []
    for k in range(order):
        left, right = rank[k], rank[(k + 1) % order]
        if k in before and k in after:
            others = product[floating](before[k], after[k])
        else:
            others = before[k] if k in before else after[k]
        grams.append(regroup[floating](others.T.copy(), right, right, left, left))
    return grams


def subchain_grams(list point not None, tuple rank not None):
    """Return W≠kᵀ W≠k for each k, from C-contiguous unfoldings W_k of one dtype."""
    rank = tuple(map(operator.index, rank))
    if not 2 <= len(point) == len(rank) or not 0 < min(rank) <= max(rank) < 1 << 15:
        raise ValueError(f"The kernels cannot take {len(point)} matrices of rank {rank}.")
    if point[0].itemsize == 8:
        return recursion(point.copy(), rank, <double *>NULL)
    return recursion(point.copy(), rank, <float *>NULL)


@cython.final
@cython.auto_pickle(False)
cdef class RowGrams:
    """Σ w p pᵀ over the samples of each slice of `mode`, with p their other slices' product."""

    cdef const int32_t[:, :] positions
    cdef const int32_t[::1] order, starts
    cdef Py_ssize_t mode

    def __cinit__(self, const int32_t[:, :] positions not None, shape, Py_ssize_t mode):
        keys, size = table_rows(positions, shape, [mode])
        self.positions, self.mode = positions, mode
        self.order = stable_sort(np.arange(len(keys), dtype=np.int32), keys, size)
        self.starts = np.r_[0, np.bincount(keys, minlength=size)].cumsum(dtype=np.int32)

    def __call__(
        self, list cores not None, Py_ssize_t start, Py_ssize_t stop, weights,
        int widest, Py_ssize_t threads, Py_ssize_t samples_per_round,
    ):
        """Return the matrices of slices `start` to `stop`. Each is summed by one thread."""
        cdef Vectors vectors = vectors_of(cores[0], widest)
        if not (0 <= start <= stop < self.starts.shape[0] and 0 < threads <= 4096):
            raise ValueError(f"There are no slices {start} to {stop}, or no {threads} threads.")
        cdef Chain chain = Chain(self, cores, weights, vectors.itemsize, widest, threads)
        cdef Py_ssize_t row, end, first = start, size = chain.size
        grams = np.zeros((stop - start, size, size), f"f{vectors.itemsize}")
        cdef char *out = numbers(grams.reshape(-1), grams.size, vectors.itemsize)
        cdef Py_ssize_t step = size * size * vectors.itemsize
        while start < stop:
            end = min(start + threads, stop)
            while end < stop and self.starts[end] - self.starts[start] < samples_per_round:
                end += 1
            if threads == 1:
                with nogil:
                    for row in range(start, end):
                        chain.sum_row(0, row, out + (row - first) * step)
            else:
                for row in prange(start, end, nogil=True, num_threads=threads, schedule="guided"):
                    chain.sum_row(threadid(), row, out + (row - first) * step)
            PyErr_CheckSignals()
            start = end
        if chain.strayed:
            raise IndexError("A sample lies outside the cores.")
        return grams


@cython.final
@cython.internal
cdef class Chain:
    """The other modes' slices in ring order, and each thread's room for a batch of products."""

    cdef RowGrams samples
    cdef list memory
    cdef Vectors vectors
    cdef Stack *tables
    cdef Stack *products  # number k is of the first k + 1 tables
    cdef Stack weights
    cdef const int32_t[::1] counting
    cdef int32_t[:, :, ::1] ids
    cdef Py_ssize_t length, first_mode, size
    cdef bint strayed

    def __cinit__(self, RowGrams samples, list cores, weights, itemsize, widest, threads):
        cdef Py_ssize_t k, order = samples.positions.shape[1]
        self.samples, self.memory, self.vectors = samples, [weights], Vectors(itemsize, widest)
        if not 2 <= order == len(cores):
            raise ValueError(f"The kernels expected {order} cores, and at least two.")
        cdef Stack core, own = view(cores[samples.mode], 3, itemsize)
        self.size, self.first_mode = own.rows * own.columns, samples.mode + 1
        cores = cores[samples.mode + 1:] + cores[:samples.mode]
        if order == 2:  # a chain starts with a product
            eye = np.eye(own.columns, dtype=f"f{itemsize}")[:, None]
            cores.insert(0, np.broadcast_to(eye, (own.columns, own.slices, own.columns)))
            self.first_mode -= 1
        self.length = len(cores)
        self.tables = <Stack *>zeroed(self.memory, 2 * self.length * sizeof(Stack))
        self.products = self.tables + self.length
        for k in range(self.length):
            core = view(cores[k], 3, itemsize)
            if core.rows != (self.tables[k - 1].columns if k else own.columns):
                raise ValueError("The cores do not make a ring.")
            self.tables[k] = allocate(
                self.memory, self.vectors, PADDED, core.slices, 1, core.rows, core.columns
            )
            micro_of(0, self.vectors).combine(0, core.slices, self.tables + k, &core, 1, 1)
            self.products[k] = allocate(
                self.memory, self.vectors, PACKED if k == self.length - 1 else PADDED,
                threads * BATCH if k else 0, 1, own.columns, core.columns,
            )
        if core.columns != own.rows or self.size >= 1 << 24:
            raise ValueError("The cores do not make a ring whose Gram matrices could be held.")
        if weights is not None:
            self.weights = view(weights, 1, itemsize)
            if self.weights.slices != samples.order.shape[0]:
                raise ValueError(f"The kernels expected {samples.order.shape[0]} weights.")
        self.counting = np.arange(threads * BATCH, dtype=np.int32)
        self.ids = np.empty((threads, 2, BATCH), np.int32)

    cdef void sum_row(self, Py_ssize_t thread, Py_ssize_t row, char *out) noexcept nogil:
        if self.vectors.itemsize == 8:
            sum_row(self, thread, row, <double *>out)
        else:
            sum_row(self, thread, row, <float *>out)

    cdef Stack multiplied(
        self, Py_ssize_t thread, Py_ssize_t start, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t k, s, mode
        cdef int32_t index
        cdef Stack left = picked(self.tables[0], &self.ids[thread, 0, 0]), right, out
        for k in range(self.length):
            mode = (self.first_mode + k) % self.samples.positions.shape[1]
            for s in range(count):
                index = self.samples.positions[self.samples.order[start + s], mode]
                if not 0 <= index < self.tables[k].slices:  # the positions are still the caller's
                    index, self.strayed = 0, True
                self.ids[thread, min(k, 1), s] = index
            if k:
                out = picked(self.products[k], &self.counting[thread * BATCH])
                right = picked(self.tables[k], &self.ids[thread, 1, 0])
                micro_of(right.columns * self.vectors.itemsize, self.vectors).multiply(
                    count, &out, &left, &right, False
                )
                left = out
        return left


cdef void sum_row(Chain chain, Py_ssize_t thread, Py_ssize_t row, floating *out) noexcept nogil:
    cdef Py_ssize_t s, e, step, count, sample
    cdef Py_ssize_t start = chain.samples.starts[row], stop = chain.samples.starts[row + 1]
    cdef floating *products
    cdef floating root
    cdef Stack rows
    while start < stop:
        count = min(<Py_ssize_t>BATCH, stop - start)
        rows = chain.multiplied(thread, start, count)
        products = <floating *>(rows.data + rows.ids[0] * rows.slice_step)
        step = rows.slice_step // sizeof(floating)
        for s in range(count if chain.weights.data else 0):
            sample = chain.samples.order[start + s]
            root = sqrt((<floating *>(chain.weights.data + sample * chain.weights.slice_step))[0])
            for e in range(chain.size):
                products[s * step + e] *= root
        add_gram(products, count, chain.size, step, out)
        start += count
    mirror(out, chain.size)
