"""The dot product of two lists of NumPy arrays, which a solver takes many times a step."""

from numpy import ndarray

from cpython.buffer cimport (
    PyBUF_RECORDS_RO, PyBuffer_IsContiguous, PyBuffer_Release, PyObject_GetBuffer,
)
from libc.stdint cimport uintptr_t
from libc.string cimport strcmp
from scipy.linalg.cython_blas cimport ddot, sdot


cdef bint add_dot(double *total, Py_buffer *a, Py_buffer *b) noexcept:
    cdef char kind = a.format[a.format[0] == b"Z"]  # complex numbers count as pairs of real ones
    cdef int count, one = 1, itemsize = 4 if kind == b"f" else 8
    if (
        kind not in b"fd" or strcmp(a.format, b.format) or not a.len == b.len < 1 << 30
        or not (PyBuffer_IsContiguous(a, b"C") and PyBuffer_IsContiguous(b, b"C"))
        or (<uintptr_t>a.buf | <uintptr_t>b.buf) % itemsize
    ):
        return False
    count = a.len // itemsize
    if itemsize == 4:
        total[0] += sdot(&count, <float *>a.buf, &one, <float *>b.buf, &one)
    else:
        total[0] += ddot(&count, <double *>a.buf, &one, <double *>b.buf, &one)
    return True


def dot(left, right):
    """Return Re Σ conj(a) b; None unless the arrays are C-contiguous and pair up."""
    cdef double total = 0
    cdef Py_buffer a, b
    if len(left) != len(right):
        return None
    for k in range(len(left)):
        first, second = left[k], right[k]
        if type(first) is not ndarray or type(second) is not ndarray:
            return None
        PyObject_GetBuffer(first, &a, PyBUF_RECORDS_RO)
        try:
            PyObject_GetBuffer(second, &b, PyBUF_RECORDS_RO)
            added = add_dot(&total, &a, &b)
            PyBuffer_Release(&b)
        finally:
            PyBuffer_Release(&a)
        if not added:
            return None
    return total
