# The micro-kernels as Cython sees them, checked views of arrays, and memory laid out for vectors.

from cpython.buffer cimport PyBUF_RECORDS, PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange
from libc.stdint cimport int32_t, uintptr_t
from libc.string cimport strcmp


cdef extern from "micro.h" nogil:
    enum: OVERRUN, SHORT_VECTORS

    ctypedef struct Stack:
        char *data
        const int32_t *ids
        Py_ssize_t first, slices, terms, rows, columns
        Py_ssize_t slice_step, term_step, row_step, column_step

    ctypedef struct Fibres:
        Py_ssize_t count, bytes
        const int32_t *starts

    ctypedef struct ByLeaf:
        Fibres runs
        const int32_t *leaves
        const int32_t *hubs
        const int32_t *samples

    ctypedef struct Micro:
        void multiply(Py_ssize_t, Stack *, Stack *, Stack *, bint) noexcept nogil
        bint multiply_small(Py_ssize_t, Stack *, Stack *, Stack *, bint) noexcept nogil
        void dots(Fibres *, Stack *, Stack *, Py_ssize_t, Py_ssize_t, char *,
                  Py_ssize_t, char *) noexcept nogil
        void spread(Fibres *, ByLeaf *, Stack *, Stack *, Stack *, Stack *, char *,
                    bint) noexcept nogil
        void fit(Fibres *, Stack *, Stack *, Stack *, Stack *, char *, char *, char *,
                 bint) noexcept nogil
        void subtract(Py_ssize_t, char *, char *) noexcept nogil
        void weigh(Py_ssize_t, char *, char *, char *) noexcept nogil
        double inner(Py_ssize_t, char *, char *) noexcept nogil
        void combine(Py_ssize_t, Py_ssize_t, Stack *, Stack *, Py_ssize_t, double,
                     bint) noexcept nogil

    int FITTED_VECTORS(int)
    int widest_vector()
    int vector_for(Py_ssize_t, int)
    const Micro *micro_for(int, Py_ssize_t)


cdef struct Vectors:
    Py_ssize_t itemsize  # of a real number
    int widest
    Py_ssize_t parts  # real numbers in each of the caller's: 2 if those are complex

cdef enum Form:
    PADDED  # each row fills whole vectors, as matrix products need
    PACKED  # no gap between rows
    DOTTED  # packed, as dot products prefer, unless padding takes no more vectors
    TIGHT  # dotted, but with no room for a product's last vector to spill into
    SUMMED  # each row or each column fills whole vectors, whichever takes fewer


cdef inline Vectors vectors_of(array, int widest) except *:
    """Check that the kernels can run on the type of `array` with vectors of `widest` bytes."""
    if widest not in (16, 32, 64) or widest > widest_vector():
        raise ValueError(f"This processor has no vectors of {widest} bytes.")
    cdef Py_ssize_t parts = 2 if array.dtype.kind == "c" else 1
    return Vectors(8 if array.itemsize == 8 * parts else 4, widest, parts)


cdef inline Stack view(
    array, int axes, Py_ssize_t itemsize, bint written=False, Py_ssize_t parts=1
) except *:
    """View a core as its slices, and a matrix or vector as slices of one column.

    Of complex numbers it shows the real parts. The caller keeps the array alive.
    """
    cdef Py_buffer buffer
    cdef Stack stack = Stack(NULL, NULL, 0, 0, 1, 1, 1, 0, 0, 0, 0)
    cdef const char *complex_format = b"Zd" if itemsize == 8 else b"Zf"
    PyObject_GetBuffer(array, &buffer, PyBUF_RECORDS if written else PyBUF_RECORDS_RO)
    try:
        if strcmp(buffer.format, complex_format + 2 - parts):
            kind = "float" if parts == 1 else "complex"
            raise TypeError(f"The kernels expected aligned, native {kind}{8 * parts * itemsize}.")
        if buffer.ndim != axes:
            raise ValueError(f"The kernels expected {axes} axes, not {buffer.ndim}.")
        stack.data = <char *>buffer.buf
        stack.slices, stack.slice_step = buffer.shape[axes // 3], buffer.strides[axes // 3]
        if axes > 1:
            stack.rows, stack.row_step = buffer.shape[3 - axes], buffer.strides[3 - axes]
        if axes > 2:
            stack.columns, stack.column_step = buffer.shape[2], buffer.strides[2]
        if axes > 1 and min(stack.slices, stack.rows, stack.columns) < 1:
            raise ValueError("The kernels were given an empty core.")
    finally:
        PyBuffer_Release(&buffer)
    return stack


cdef inline Stack folded(matrix, Py_ssize_t left, Py_ssize_t right, Vectors vectors) except *:
    """View an unfolding as the slices of its core."""
    cdef Stack stack = view(matrix, 2, vectors.itemsize, False, vectors.parts)
    if min(left, right) < 1 or stack.rows % left or stack.rows // left != right:
        raise ValueError(f"The kernels expected a matrix of {left} × {right} columns.")
    stack.rows, stack.columns, stack.column_step = left, right, left * stack.row_step
    return stack


cdef inline char *numbers(array, Py_ssize_t count, Py_ssize_t itemsize) except? NULL:
    """Return the start of a contiguous vector of `count` numbers."""
    cdef Stack stack = view(array, 1, itemsize)
    if stack.slices != count or (count > 1 and stack.slice_step != itemsize):
        raise ValueError(f"The kernels expected {count} contiguous numbers.")
    return stack.data


cdef inline int same_shape(Stack given, Stack expected) except -1:
    if (given.rows != expected.rows or given.slices != expected.slices
            or given.columns != expected.columns):
        shape = expected.rows, expected.slices, expected.columns
        raise ValueError(f"The kernels expected a core of shape {shape}.")
    return 0


cdef inline char *zeroed(list owner, size) except NULL:
    """Return `size` bytes that start a cache line, and live as long as `owner`."""
    cdef bytes memory = bytes(size + 64)  # from calloc, and seen by nobody else
    owner.append(memory)
    return <char *>memory + (-<uintptr_t><char *>memory) % 64


cdef inline Py_ssize_t padded(Py_ssize_t length, Vectors vectors) noexcept:
    cdef Py_ssize_t size = vectors.itemsize
    cdef Py_ssize_t lanes = vector_for(length * size, vectors.widest) // size
    return (length + lanes - 1) // lanes * lanes


cdef inline Stack allocate(
    list owner, Vectors vectors, Form form,
    Py_ssize_t slices, Py_ssize_t terms, Py_ssize_t rows, Py_ssize_t columns,
) except *:
    """Return a zeroed stack whose matrices each fill whole vectors."""
    if max(rows, columns) > 1 << 20 or not 0 <= terms <= 1 << 16:  # the steps could overflow
        raise ValueError(f"The kernels cannot hold {terms} matrices of shape {rows, columns}.")
    cdef Py_ssize_t size = vectors.itemsize, lanes = vectors.widest // size
    if form == SUMMED and (
        columns * ((rows + lanes - 1) // lanes) < rows * ((columns + lanes - 1) // lanes)
    ):
        return transposed(allocate(owner, vectors, PADDED, slices, terms, columns, rows))
    cdef Py_ssize_t pitch = padded(columns, vectors), slot = padded(rows * pitch, vectors)
    cdef Py_ssize_t tight = padded((rows - 1) * columns + pitch, vectors)
    if form == PACKED or (form in (DOTTED, TIGHT) and tight < slot):
        pitch, slot = columns, padded(rows * columns, vectors) if form == TIGHT else tight
    cdef char *data = zeroed(owner, <object>slices * (terms * slot * size))
    return Stack(
        data, NULL, 0, slices, terms, rows, columns,
        terms * slot * size, slot * size, pitch * size, size,
    )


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


cdef inline Stack quarter(
    Stack real, Stack core, Py_ssize_t parts, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """Return entry (i, j) of each 2 × 2 block in the real form of a complex core.

    There a + bi is [[a, b], [-b, a]], which multiplies a row [x, y] as it would x + yi. The first
    core of a chain needs only the upper row. In a ring's last core the two columns go to two
    slices, whose traces are the real and the imaginary part. So a complex ring is a real one with
    twice the samples. A real core is its own real form, and its only quarter.
    """
    if real.rows > core.rows:
        real.data += i * real.row_step
        real.rows, real.row_step = core.rows, 2 * real.row_step
    if real.columns > core.columns:
        real.data += j * real.column_step
        real.columns, real.column_step = core.columns, 2 * real.column_step
    else:
        real.data += j * real.slice_step
        real.first, real.slices = real.first // parts, real.slices // parts
        real.slice_step *= parts
    return real


cdef inline void combine(
    Stack out, Stack *sources, Py_ssize_t count, double scale, bint add, Vectors vectors,
    Py_ssize_t threads,
) noexcept nogil:
    """Run the micro-kernel of this name on every slice, with threads if they pay."""
    cdef Py_ssize_t k, size = out.slices
    cdef const Micro *micro = micro_for(vectors.widest, vectors.itemsize)
    if threads == 1 or size * out.rows * out.columns < 1 << 13:
        micro.combine(0, size, &out, sources, count, scale, add)
        return
    for k in prange(threads, num_threads=threads, schedule="static"):
        micro.combine(
            size * k // threads, size * (k + 1) // threads, &out, sources, count, scale, add
        )


cdef inline void embed(Stack real, Stack core, Vectors vectors, Py_ssize_t threads) noexcept nogil:
    """Write the real form of `core`."""
    cdef Py_ssize_t i, j
    cdef Stack out, part
    for i in range(real.rows // core.rows):
        for j in range(vectors.parts):
            out, part = quarter(real, core, vectors.parts, i, j), imaginary(core, i != j, vectors)
            combine(out, &part, 1, -1 if i > j else 1, False, vectors, threads)


cdef inline Stack imaginary(Stack core, bint wanted, Vectors vectors) noexcept nogil:
    core.data += wanted * vectors.itemsize
    return core


cdef inline const Micro *micro_of(Py_ssize_t size, Vectors vectors) noexcept nogil:
    """Return the micro-kernels for rows of `size` bytes."""
    return micro_for(vector_for(size, vectors.widest), vectors.itemsize)
