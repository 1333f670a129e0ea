# Sorting samples by their indices, for the modules that plan.

from libc.stdint cimport INT32_MAX, int32_t, uint32_t


cdef inline new_ids(Py_ssize_t count):
    import numpy
    return numpy.empty(count, numpy.int32)


cdef inline table_rows(const int32_t[:, :] positions, shape, modes):
    """Return each sample's slice of the table that merges `modes`, and the number of slices."""
    cdef Py_ssize_t s, mode, count = positions.shape[0], slices = 1
    cdef uint32_t size, index, largest
    cdef int32_t[::1] rows = new_ids(count)
    if count > INT32_MAX or len(shape) != positions.shape[1] or not modes:
        raise ValueError("The positions do not match the shape and the modes.")
    for mode in modes:
        if not 0 <= mode < positions.shape[1] or not 0 < shape[mode] <= INT32_MAX // slices:
            raise ValueError(f"Modes {modes} of shape {shape} make no table.")
        size, largest = shape[mode], 0
        with nogil:
            for s in range(count):
                index = positions[s, mode]
                largest = max(largest, index)
                rows[s] = index if slices == 1 else rows[s] * size + index
        if largest >= size:
            raise IndexError(f"An index of mode {mode} is not below {size}.")
        slices *= size
    return rows.base, slices


cdef inline stable_sort(const int32_t[::1] order, const int32_t[::1] keys, Py_ssize_t size):
    """Sort the permutation `order` by `keys` below `size`, 16 bits at a time. Checks nothing."""
    cdef Py_ssize_t s, digit, shift, digits
    cdef int32_t[::1] out, place
    for shift in range(0, 32 if size > 1 << 16 else 16, 16):
        digits = min(((size - 1) >> shift) + 1, 1 << 16)
        out, place = new_ids(order.shape[0]), new_ids(digits + 1)
        with nogil:
            place[:] = 0
            for s in range(keys.shape[0]):
                place[(keys[s] >> shift & 0xFFFF) + 1] += 1
            for digit in range(digits):
                place[digit + 1] += place[digit]
            for s in range(order.shape[0]):
                digit = keys[order[s]] >> shift & 0xFFFF
                out[place[digit]] = order[s]
                place[digit] += 1
        order = out
    return out.base
