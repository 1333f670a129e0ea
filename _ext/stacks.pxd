# The micro-kernels as Cython sees them, and views of NumPy arrays as their operands.

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t


cdef extern from "micro.h" nogil:
    enum: MAX_LINE_TERMS

    ctypedef struct Stack:
        char *data
        const int32_t *ids
        Py_ssize_t first, slices, terms, rows, columns
        Py_ssize_t slice_step, term_step, row_step, column_step

    ctypedef struct Fibres:
        Py_ssize_t count, bytes
        const int32_t *starts

    ctypedef struct Micro:
        void multiply(Py_ssize_t, Stack *, Stack *, Stack *, bint) noexcept nogil
        void dots(Fibres *, Stack *, Stack *, char *) noexcept nogil
        void line_dots(Fibres *, Stack *, Stack *, char *, Py_ssize_t) noexcept nogil
        void subtract(Py_ssize_t, char *, char *) noexcept nogil
        double spread(Fibres *, Stack *, Stack *, Stack *, Stack *, char *,
                      char *, bint) noexcept nogil
        void weigh(Py_ssize_t, char *, char *, char *) noexcept nogil
        double inner(Py_ssize_t, char *, char *) noexcept nogil
        void combine(Py_ssize_t, Py_ssize_t, Stack *, Stack *, Py_ssize_t, double) noexcept nogil

    int widest_vector()
    int vector_for(Py_ssize_t, int)
    const Micro *micro_for(int, Py_ssize_t)


cdef inline char *address(array) except? NULL:
    """Return where an array starts. The caller keeps the array alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef char *start = <char *>view.buf
    PyBuffer_Release(&view)
    return start


cdef inline Stack as_stack(array, Py_ssize_t first=0) except *:
    """View (slices, terms, rows, columns), or one term without that axis."""
    cdef Stack stack
    shape, steps = array.shape, array.strides
    if len(shape) == 3:
        shape, steps = (shape[0], 1, shape[1], shape[2]), (steps[0], 0, steps[1], steps[2])
    stack.data, stack.ids, stack.first = address(array), NULL, first
    stack.slices, stack.terms, stack.rows, stack.columns = shape
    stack.slice_step, stack.term_step, stack.row_step, stack.column_step = steps
    return stack


cdef inline Stack picked(Stack stack, const int32_t *ids) noexcept nogil:
    stack.ids = ids
    return stack


cdef inline Stack from_term(Stack stack, Py_ssize_t term) noexcept nogil:
    stack.data += term * stack.term_step
    return stack


cdef inline Stack transposed(Stack stack) noexcept nogil:
    stack.rows, stack.columns = stack.columns, stack.rows
    stack.row_step, stack.column_step = stack.column_step, stack.row_step
    return stack


cdef inline void multiply(
    Py_ssize_t count, Stack out, Stack left, Stack right, bint add, int widest
) noexcept nogil:
    """Multiply a batch of matrix polynomials, up to as many terms as `out` has."""
    cdef Py_ssize_t itemsize = right.column_step, power, lowest
    cdef const Micro *micro = micro_for(vector_for(right.columns * itemsize, widest), itemsize)
    cdef Stack c, a, b
    for power in range(out.terms):
        lowest = max(0, power - right.terms + 1)
        c, a, b = from_term(out, power), from_term(left, lowest), from_term(right, power - lowest)
        a.terms = min(power + 1, left.terms) - lowest
        b.term_step = -b.term_step
        micro.multiply(count, &c, &a, &b, add)
