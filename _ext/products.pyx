"""Traces of products whose factors are sums of slices: x_s = tr Π_k Σ_j F_k[s, j] U_k(j)."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport uintptr_t


cdef extern from "micro.h" nogil:
    enum: CHAIN_BYTES

    ctypedef struct Chain:
        Py_ssize_t order, planes, features_per_sample, largest
        const Py_ssize_t *sizes
        const Py_ssize_t *ranks
        const char *features
        const char *tables
        char *numbers

    ctypedef struct Micro:
        void products(Chain *, Py_ssize_t, Py_ssize_t, char *, char *) noexcept nogil

    int widest_vector()
    const Micro *micro_for(int, Py_ssize_t)


cdef char *address(array) except NULL:
    cdef unsigned char[::1] memory = array.reshape(-1).view(np.uint8)
    return <char *>&memory[0]


cdef aligned(shape, dtype, make=np.empty):
    """Allocate an array that starts on a cache line."""
    size = dtype.itemsize
    for length in shape:
        size *= length
    memory = make(size + 64, np.uint8)
    skip = -<Py_ssize_t>(<uintptr_t>address(memory) % 64) + 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


cdef class Products:
    """Features in blocks of samples, with real and imaginary parts apart."""

    cdef object dtype, real, features
    cdef Py_ssize_t[::1] sizes
    cdef Py_ssize_t count, blocks, span, planes, widest

    def __init__(self, features, int widest):
        self.dtype, self.count, self.widest = features[0].dtype, len(features[0]), widest
        if self.dtype.char not in "fdFD" or not self.dtype.isnative:
            raise TypeError(f"The kernels expected native floats, got {self.dtype}.")
        if widest not in (16, 32, 64) or widest > widest_vector():
            raise ValueError(f"This processor has no vectors of {widest} bytes.")
        self.real = np.finfo(self.dtype).dtype
        self.planes = self.dtype.itemsize // self.real.itemsize
        self.span = CHAIN_BYTES // self.real.itemsize
        self.blocks = (self.count + self.span - 1) // self.span
        sizes = [matrix.shape[1] for matrix in features]
        if min(self.count, *sizes) < 1:
            raise ValueError("The kernels expected some samples and features.")
        self.sizes = np.array(sizes, np.intp)
        self.features = aligned((self.blocks, sum(sizes), self.planes, self.span), self.real)
        for matrix, end in zip(features, np.cumsum(sizes)):
            self.features[:, end - matrix.shape[1] : end] = self.in_blocks(matrix)

    cdef in_blocks(self, matrix):
        padded = np.zeros((self.blocks * self.span, matrix.shape[1]), self.dtype)
        padded[: self.count] = matrix
        return padded.view(self.real).reshape(self.blocks, self.span, -1, self.planes).transpose(
            0, 2, 3, 1
        )

    def __call__(self, cores, slopes, int threads, Py_ssize_t samples_per_round, bint alone=False):
        """Return the x_s, or with `slopes` the derivative of Σ slopes[s] x_s in each core.

        If `alone`, the calling thread takes every thread's share in turn.
        """
        cdef Py_ssize_t order = len(self.sizes), size = self.real.itemsize, start = 0, end, t
        ranks = [core.shape[0] for core in cores] + [cores[0].shape[0]]
        shapes = list(zip(ranks, self.sizes, ranks[1:]))
        if [core.shape for core in cores] != shapes or len(cores) != order or min(ranks) < 1:
            raise ValueError("The cores do not fit the features, or each other.")
        if threads < 1 or samples_per_round < 1:
            raise ValueError("There must be a thread, and a sample in each round.")
        tables = np.concatenate([c.transpose(1, 2, 0) for c in cores], None, dtype=self.dtype)
        cdef Py_ssize_t[::1] bonds = np.array(ranks, np.intp)
        cdef Py_ssize_t largest = max(ranks), lanes = self.widest // size
        cdef Py_ssize_t room_bytes = CHAIN_BYTES * (
            order + self.planes * (2 * order + 4) * largest * largest
        )
        rooms = aligned((threads, room_bytes // size), self.real)
        numbers = aligned((self.blocks, 1, self.planes, self.span), self.real)
        cdef char *sums = NULL
        cdef Py_ssize_t sum_bytes = 0
        if slopes is not None:
            numbers[...] = self.in_blocks(slopes[:, None])
            totals = aligned((threads, len(tables) * self.planes, lanes), self.real, np.zeros)
            sums, sum_bytes = address(totals), totals[0].nbytes
        cdef Chain chain = Chain(
            order, self.planes, self.features.shape[1], largest, &self.sizes[0], &bonds[0],
            address(self.features), address(tables), address(numbers),
        )
        cdef int running = 1 if alone else threads
        cdef char *room = address(rooms)
        cdef const Micro *micro = micro_for(self.widest, size)
        while start < self.blocks:
            end = min(start + threads * (samples_per_round // self.span + 1), self.blocks)
            if threads == 1:  # a forked process must not enter OpenMP
                with nogil:
                    micro.products(&chain, start, end, sums, room)
            else:
                for t in prange(threads, nogil=True, num_threads=running, schedule="static"):
                    micro.products(
                        &chain,
                        start + (end - start) * t // threads,
                        start + (end - start) * (t + 1) // threads,
                        sums + t * sum_bytes if sums else sums,
                        room + t * room_bytes,
                    )
            PyErr_CheckSignals()
            start = end
        if slopes is None:
            return numbers.transpose(0, 1, 3, 2).ravel().view(self.dtype)[: self.count]
        flat, gradients = (totals @ np.ones(lanes, self.real)).sum(axis=0).view(self.dtype), []
        for left, count, right in shapes:
            part, flat = flat[: left * count * right], flat[left * count * right :]
            gradients.append(part.reshape(count, right, left).transpose(2, 0, 1))
        return gradients
