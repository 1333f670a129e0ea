"""What this build and this processor offer."""


cdef extern from "micro.h":
    int widest_vector()

cdef extern from "threads.h":
    int omp_get_max_threads()
    bint HAS_OPENMP

OPENMP = HAS_OPENMP
WIDEST_VECTOR = widest_vector()


def max_threads():
    """Return OpenMP's thread limit for the calling thread."""
    return omp_get_max_threads()
