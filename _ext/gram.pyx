"""Gram matrices of a ring's subchains: over all indices, or over each slice's samples."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t
from scipy.linalg.cython_blas cimport dgemm, dsyrk, sgemm, ssyrk
from stacks cimport Stack, as_stack, multiply, picked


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
        square = np.zeros((size, size), point[k].dtype)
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


def subchain_grams(list point, tuple rank):
    """Return W≠kᵀ W≠k for each k, from C-contiguous unfoldings W_k of one dtype."""
    if point[0].itemsize == 8:
        return recursion(point, rank, <double *>NULL)
    return recursion(point, rank, <float *>NULL)


cdef class RowGrams:
    """Σ p pᵀ over the samples of each slice, where p is the product of a sample's other slices.

    `tables` are those other slices in ring order, indexed by the columns `modes` of `indices`.
    `products[k]` has room for a batch of products of the first k + 2 tables for each thread.
    """

    cdef const int32_t[:, ::1] indices
    cdef const int32_t[::1] order, starts, counting
    cdef Py_ssize_t[::1] modes
    cdef int32_t[:, :, ::1] ids
    cdef Stack *tables
    cdef Stack *products
    cdef object arrays, stacks
    cdef Py_ssize_t threads, batch
    cdef int widest

    def __cinit__(self, indices, order, starts, modes, tables, products, threads, widest):
        cdef Py_ssize_t k
        self.indices, self.order, self.starts = indices, order, starts
        self.modes = np.array(modes, np.intp)
        self.threads, self.batch, self.widest = threads, len(products[0]) // threads, widest
        self.counting = np.arange(threads * self.batch, dtype=np.int32)
        self.ids = np.empty((threads, 2, self.batch), np.int32)
        self.arrays = [*tables, *products]
        self.stacks = np.empty(len(self.arrays) * sizeof(Stack), np.uint8)
        cdef unsigned char[::1] memory = self.stacks
        self.tables = <Stack *>&memory[0]
        self.products = self.tables + len(tables)
        for k, array in enumerate(self.arrays):
            self.tables[k] = as_stack(array)

    def fill(
        self, floating[:, :, ::1] zeros, Py_ssize_t first, const floating[:] weights,
        Py_ssize_t samples_per_round,
    ):
        """Write the matrices of the slices from `first` on. Each is summed by one thread."""
        cdef Py_ssize_t row, start = first, stop, end = first + zeros.shape[0]
        cdef Py_ssize_t size = zeros.shape[1]
        while start < end:
            stop = min(start + self.threads, end)
            while stop < end and self.starts[stop] - self.starts[start] < samples_per_round:
                stop += 1
            if self.threads == 1:
                with nogil:
                    for row in range(start, stop):
                        sum_row(self, 0, row, &zeros[row - first, 0, 0], size, weights)
            else:
                for row in prange(
                    start, stop, nogil=True, num_threads=self.threads, schedule="guided"
                ):
                    sum_row(self, threadid(), row, &zeros[row - first, 0, 0], size, weights)
            PyErr_CheckSignals()
            start = stop

    cdef Stack chain(self, Py_ssize_t thread, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, s
        cdef Stack left = picked(self.tables[0], &self.ids[thread, 0, 0]), out
        for k in range(self.modes.shape[0]):
            for s in range(count):
                self.ids[thread, min(k, 1), s] = self.indices[self.order[start + s], self.modes[k]]
            if k:
                out = picked(self.products[k - 1], &self.counting[thread * self.batch])
                multiply(count, out, left, picked(self.tables[k], &self.ids[thread, 1, 0]),
                         False, self.widest)
                left = out
        return left


cdef void sum_row(
    RowGrams job, Py_ssize_t thread, Py_ssize_t row, floating *out, Py_ssize_t size,
    const floating[:] weights,
) noexcept nogil:
    cdef floating *products
    cdef floating root
    cdef Py_ssize_t s, e, step, count, start = job.starts[row]
    cdef Stack rows
    while start < job.starts[row + 1]:
        count = min(job.batch, job.starts[row + 1] - start)
        rows = job.chain(thread, start, count)
        products = <floating *>(rows.data + rows.ids[0] * rows.slice_step)
        step = rows.slice_step // sizeof(floating)
        for s in range(0 if weights is None else count):
            root = sqrt(weights[job.order[start + s]])
            for e in range(size):
                products[s * step + e] *= root
        add_gram(products, count, size, step, out)
        start += count
    mirror(out, size)
