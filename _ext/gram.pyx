"""Gram matrices of a ring's subchains: over all indices, or over each slice's samples."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport isfinite, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy
from sorting cimport stable_sort, table_rows
from stacks cimport (
    PACKED, PADDED, Stack, Vectors, allocate, embed, folded, micro_of, picked, vectors_of, view,
    zeroed,
)

include "blas.pxi"

cdef enum:
    BATCH = 256  # products that BLAS takes at once


def subchain_grams(list point not None, tuple rank not None, share=None, shifts=None):
    """Return G_k = W≠kᵀ conj(W≠k) for each k, from C-contiguous unfoldings W_k of one dtype.

    With `share` and `shifts`, return H_k = G_k + (share × its mean eigenvalue + shifts[k]) I and
    their inverses. Return None if a matrix on the way nears the ends of the dtype's range, or
    has no Cholesky factor.
    """
    if not 2 <= len(point) == len(rank) or not 0 < min(rank) <= max(rank) < 1 << 15:
        raise ValueError(f"The kernels cannot take {len(point)} matrices of rank {rank}.")
    cdef Recursion recursion = Recursion(point.copy(), rank)
    grams = recursion.grams()
    if grams is None or share is None:
        return grams
    inverses = [recursion.inverse(gram, share, by) for gram, by in zip(grams, shifts, strict=True)]
    return None if any([inverse is None for inverse in inverses]) else (grams, inverses)


@cython.final
@cython.internal
cdef class Recursion:
    """Products of the transfer matrices from both ends of a ring.

    A row of W_k is a transposed slice, so this works on the transposed ring: transfer k maps
    bond k + 1 to bond k, and products run from the last mode to the first.
    """

    cdef list point, memory
    cdef object dtype
    cdef Vectors vectors
    cdef Py_ssize_t *rank  # with the first again at the end
    cdef bint in_range

    def __cinit__(self, list point, tuple rank):
        self.point, self.memory, self.in_range = point, [], True
        self.vectors, self.dtype = vectors_of(point[0], 16), point[0].dtype
        self.rank = <Py_ssize_t *>zeroed(self.memory, (len(rank) + 1) * sizeof(Py_ssize_t))
        for k, bond in enumerate(rank + rank[:1]):
            self.rank[k] = bond

    cdef list grams(self):
        cdef Py_ssize_t k, last = len(self.point) - 1
        cdef Matrix *transfers = <Matrix *>zeroed(self.memory, 3 * (last + 1) * sizeof(Matrix))
        cdef Matrix *before = transfers + last + 1
        cdef Matrix *after = before + last + 1
        cdef Matrix others
        for k in range(last + 1):
            transfers[k] = self.transfer(k)
        before[1], after[last - 1] = transfers[0], transfers[last]
        for k in range(1, last):
            before[k + 1] = self.product(transfers[k], before[k])
            after[last - k - 1] = self.product(after[last - k], transfers[last - k])
        grams = []
        for k in range(last + 1):
            others = before[k] if k else after[k]
            if 0 < k < last:
                others = self.product(before[k], after[k])
            size = self.rank[k] * self.rank[k + 1]
            grams.append(np.empty((size, size), self.dtype))
            regroup(matrix_of(grams[k], self.vectors), others, self.rank[k + 1], self.rank[k], True)
        return grams if self.in_range else None

    cdef Matrix transfer(self, Py_ssize_t k) except *:
        cdef Py_ssize_t left = self.rank[k], right = self.rank[k + 1]
        folded(self.point[k], left, right, self.vectors)
        cdef Matrix unfolding = matrix_of(self.point[k], self.vectors)
        cdef Matrix square = self.matrix(left * right, left * right)
        cdef Matrix result = self.matrix(right * right, left * left)
        with nogil:
            add_gram(square, unfolding)
            mirror(square, conjugate=True)
            regroup(result, square, right, left, False)
        self.in_range &= is_moderate(result)
        return result

    cdef Matrix product(self, Matrix left, Matrix right) except *:
        cdef Matrix result = self.matrix(left.rows, right.columns)
        with nogil:
            multiply(result, left, right)
        self.in_range &= is_moderate(result)
        return result

    cdef Matrix matrix(self, int rows, int columns) except *:
        cdef Py_ssize_t itemsize = self.vectors.parts * self.vectors.itemsize
        cdef char *data = zeroed(self.memory, <object>rows * (columns * itemsize))
        return Matrix(data, rows, columns, columns, self.vectors)

    cdef inverse(self, gram, double share, double shift):
        """Shift `gram` in place, and return its inverse or None."""
        cdef Matrix shifted = matrix_of(gram, self.vectors)
        add_to_diagonal(shifted, share * trace(shifted) / shifted.rows + shift)
        result = gram.copy()
        cdef Matrix inverted = matrix_of(result, self.vectors)
        cdef bint definite
        with nogil:
            definite = invert(inverted)
        return result if definite and isfinite(magnitude(inverted)) else None


cdef bint is_moderate(Matrix matrix) noexcept:
    """Tell whether a matrix is so far within range that its square would be too."""
    cdef double limit = 2.0 ** (500 if matrix.vectors.itemsize == 8 else 60)
    return 1 / limit < magnitude(matrix) < limit


cdef void regroup(Matrix out, Matrix matrix, Py_ssize_t p, Py_ssize_t q, bint back) noexcept nogil:
    """Turn a square[(i, j), (k, m)] of sizes p, q, p and q into a transfer[(i, k), (j, m)].

    The way `back` starts from a transposed transfer matrix.
    """
    cdef Py_ssize_t i, j, k, size = out.vectors.parts * out.vectors.itemsize
    for i in range(p):
        for j in range(q):
            for k in range(p):
                if back:
                    gather(entry(out, i * q + j, k * q), entry(matrix, j * q, i * p + k), q,
                           p * p * size, size)
                else:
                    gather(entry(out, i * p + k, j * q), entry(matrix, i * q + j, k * q), q,
                           size, size)


cdef inline void gather(
    char *out, const char *source, Py_ssize_t count, Py_ssize_t step, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t m
    for m in range(count):
        if size == 8:  # a constant size makes it one instruction
            memcpy(out + 8 * m, source + m * step, 8)
        elif size == 4:
            memcpy(out + 4 * m, source + m * step, 4)
        else:
            memcpy(out + 16 * m, source + m * step, 16)


@cython.final
@cython.auto_pickle(False)
cdef class RowGrams:
    """Σ w p pᴴ over the samples of each slice of `mode`, with p their other slices' product."""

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
        cdef Chain chain = Chain(self, cores, weights, vectors, threads)
        cdef Py_ssize_t row, end, first = start, size = chain.size
        grams = np.zeros((stop - start, size, size), cores[0].dtype)
        cdef char *out = view(grams.reshape(-1), 1, vectors.itemsize, True, vectors.parts).data
        cdef Py_ssize_t step = size * size * vectors.parts * vectors.itemsize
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
    """The other modes' slices in ring order and real form, and each thread's batch of products."""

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

    def __cinit__(self, RowGrams samples, list cores, weights, Vectors vectors, threads):
        cdef Py_ssize_t k, order = samples.positions.shape[1]
        cdef Py_ssize_t itemsize = vectors.itemsize, parts = vectors.parts
        self.samples, self.memory, self.vectors = samples, [weights], vectors
        if not 2 <= order == len(cores):
            raise ValueError(f"The kernels expected {order} cores, and at least two.")
        cdef Stack core, own = view(cores[samples.mode], 3, itemsize, False, parts)
        self.size, self.first_mode = own.rows * own.columns, samples.mode + 1
        cores = cores[samples.mode + 1:] + cores[:samples.mode]
        if order == 2:  # a chain starts with a product
            eye = np.eye(own.columns, dtype=cores[0].dtype)[:, None]
            cores.insert(0, np.broadcast_to(eye, (own.columns, own.slices, own.columns)))
            self.first_mode -= 1
        self.length = len(cores)
        self.tables = <Stack *>zeroed(self.memory, 2 * self.length * sizeof(Stack))
        self.products = self.tables + self.length
        for k in range(self.length):
            core = view(cores[k], 3, itemsize, False, parts)
            if core.rows != (self.tables[k - 1].columns // parts if k else own.columns):
                raise ValueError("The cores do not make a ring.")
            self.tables[k] = allocate(
                self.memory, vectors, PADDED, core.slices, 1,
                core.rows * (parts if k else 1), core.columns * parts,
            )
            embed(self.tables[k], core, vectors, 1)
            self.products[k] = allocate(
                self.memory, vectors, PACKED if k == self.length - 1 else PADDED,
                threads * BATCH if k else 0, 1, own.columns, core.columns * parts,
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
        cdef Py_ssize_t s, start = self.samples.starts[row], stop = self.samples.starts[row + 1]
        cdef Matrix gram = Matrix(out, self.size, self.size, self.size, self.vectors), batch = gram
        cdef Stack rows
        cdef char *weight
        while start < stop:
            batch.rows = min(<Py_ssize_t>BATCH, stop - start)
            rows = self.multiplied(thread, start, batch.rows)
            batch.data = rows.data + rows.ids[0] * rows.slice_step
            batch.step = rows.slice_step // (self.vectors.parts * self.vectors.itemsize)
            for s in range(batch.rows if self.weights.data else 0):
                weight = self.weights.data + self.samples.order[start + s] * self.weights.slice_step
                scale_row(batch, s, sqrt(read(weight, self.vectors)))
            add_gram(gram, batch)
            start += batch.rows
        mirror(gram, conjugate=True)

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
