# BLAS and LAPACK on matrices of any of the four dtypes. They see each matrix transposed.

cimport scipy.linalg.cython_blas as blas
cimport scipy.linalg.cython_lapack as lapack

ctypedef float complex complex64
ctypedef double complex complex128

cdef struct Matrix:
    char *data
    int rows, columns, step  # between rows, in numbers
    Vectors vectors


cdef Matrix matrix_of(array, Vectors vectors) except *:
    cdef Stack stack = view(array, 2, vectors.itemsize, False, vectors.parts)
    if not array.flags.c_contiguous or max(stack.slices, stack.rows) >= 1 << 30:
        raise ValueError("The kernels expected a C-contiguous matrix.")
    return Matrix(stack.data, stack.slices, stack.rows, stack.rows, vectors)


cdef inline char kind(Matrix matrix) noexcept nogil:
    """Return the letter that starts the names of the routines for a matrix."""
    return (<const char *>b"sdcz")[matrix.vectors.itemsize // 8 + 2 * (matrix.vectors.parts - 1)]


cdef inline char *entry(Matrix matrix, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    cdef Py_ssize_t size = matrix.vectors.parts * matrix.vectors.itemsize
    return matrix.data + (row * matrix.step + column) * size


cdef inline double read(const char *number, Vectors vectors) noexcept nogil:
    return (<double *>number)[0] if vectors.itemsize == 8 else (<float *>number)[0]


cdef inline void write(char *number, Vectors vectors, double value) noexcept nogil:
    if vectors.itemsize == 8:
        (<double *>number)[0] = value
    else:
        (<float *>number)[0] = value


cdef void multiply(Matrix out, Matrix left, Matrix right) noexcept nogil:
    cdef int *m = &out.columns
    cdef int *n = &out.rows
    cdef int *k = &left.columns
    cdef void *a = right.data
    cdef void *b = left.data
    cdef void *c = out.data
    cdef complex64 one32 = 1, zero32 = 0  # whose first halves are the real ones
    cdef complex128 one = 1, zero = 0
    if kind(out) == b"s":
        blas.sgemm("N", "N", m, n, k, <float *>&one32, <float *>a, m, <float *>b, k,
                   <float *>&zero32, <float *>c, m)
    elif kind(out) == b"d":
        blas.dgemm("N", "N", m, n, k, <double *>&one, <double *>a, m, <double *>b, k,
                   <double *>&zero, <double *>c, m)
    elif kind(out) == b"c":
        blas.cgemm("N", "N", m, n, k, &one32, <complex64 *>a, m, <complex64 *>b, k,
                   &zero32, <complex64 *>c, m)
    else:
        blas.zgemm("N", "N", m, n, k, &one, <complex128 *>a, m, <complex128 *>b, k,
                   &zero, <complex128 *>c, m)


cdef void add_gram(Matrix out, Matrix rows) noexcept nogil:
    """Add rowsᴴ rows to the upper triangle of `out`."""
    cdef int *n = &out.rows
    cdef int *k = &rows.rows
    cdef void *a = rows.data
    cdef void *c = out.data
    cdef float one32 = 1
    cdef double one = 1
    if kind(out) == b"s":
        blas.ssyrk("L", "N", n, k, &one32, <float *>a, &rows.step, &one32, <float *>c, n)
    elif kind(out) == b"d":
        blas.dsyrk("L", "N", n, k, &one, <double *>a, &rows.step, &one, <double *>c, n)
    elif kind(out) == b"c":
        blas.cherk("L", "N", n, k, &one32, <complex64 *>a, &rows.step, &one32, <complex64 *>c, n)
    else:
        blas.zherk("L", "N", n, k, &one, <complex128 *>a, &rows.step, &one, <complex128 *>c, n)


cdef void mirror(Matrix matrix, bint conjugate) noexcept nogil:
    """Complete a Hermitian matrix, or its conjugate, from the upper triangle."""
    cdef Py_ssize_t i, j, size = matrix.vectors.itemsize
    cdef Vectors vectors = matrix.vectors
    cdef char *upper
    cdef char *lower
    cdef double imaginary
    for i in range(matrix.rows):
        for j in range(i):
            upper, lower = entry(matrix, j, i), entry(matrix, i, j)
            write(lower, vectors, read(upper, vectors))
            if vectors.parts == 2:
                imaginary = read(upper + size, vectors) * (-1 if conjugate else 1)
                write(upper + size, vectors, imaginary)
                write(lower + size, vectors, -imaginary)


cdef bint invert(Matrix matrix) noexcept nogil:
    """Invert a Hermitian matrix in place, and tell whether it was positive definite."""
    cdef int *n = &matrix.rows
    cdef void *a = matrix.data
    cdef int failed = 0, singular = 0
    if kind(matrix) == b"s":
        lapack.spotrf("L", n, <float *>a, n, &failed)
        lapack.spotri("L", n, <float *>a, n, &singular)
    elif kind(matrix) == b"d":
        lapack.dpotrf("L", n, <double *>a, n, &failed)
        lapack.dpotri("L", n, <double *>a, n, &singular)
    elif kind(matrix) == b"c":
        lapack.cpotrf("L", n, <complex64 *>a, n, &failed)
        lapack.cpotri("L", n, <complex64 *>a, n, &singular)
    else:
        lapack.zpotrf("L", n, <complex128 *>a, n, &failed)
        lapack.zpotri("L", n, <complex128 *>a, n, &singular)
    mirror(matrix, False)
    return not (failed or singular)


cdef double magnitude(Matrix matrix) noexcept nogil:
    """Return the sum of the absolute values of all real and imaginary parts of a packed matrix."""
    cdef Py_ssize_t row = 0, rows = max((1 << 29) // matrix.step, 1)  # that an int can count
    cdef int count, one = 1
    cdef double total = 0
    while row < matrix.rows:
        count = min(rows, matrix.rows - row) * matrix.step * matrix.vectors.parts
        if matrix.vectors.itemsize == 8:
            total += blas.dasum(&count, <double *>entry(matrix, row, 0), &one)
        else:
            total += blas.sasum(&count, <float *>entry(matrix, row, 0), &one)
        row += rows
    return total


cdef double trace(Matrix matrix) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(matrix.rows):
        total += read(entry(matrix, i, i), matrix.vectors)
    return total


cdef void add_to_diagonal(Matrix matrix, double shift) noexcept nogil:
    cdef Py_ssize_t i
    cdef char *number
    for i in range(matrix.rows):
        number = entry(matrix, i, i)
        write(number, matrix.vectors, read(number, matrix.vectors) + shift)


cdef void scale_row(Matrix matrix, Py_ssize_t row, double factor) noexcept nogil:
    cdef int count = matrix.columns * matrix.vectors.parts, one = 1
    cdef float factor32 = factor
    if matrix.vectors.itemsize == 8:
        blas.dscal(&count, &factor, <double *>entry(matrix, row, 0), &one)
    else:
        blas.sscal(&count, &factor32, <float *>entry(matrix, row, 0), &one)
