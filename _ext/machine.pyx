"""What this build and this processor offer."""


cdef extern from "micro.h":
    int widest_vector()

cdef extern from "threads.h":
    int omp_get_max_threads()
    double barrier_seconds(int) nogil
    bint HAS_OPENMP

OPENMP = HAS_OPENMP
WIDEST_VECTOR = widest_vector()


def max_threads():
    """Return OpenMP's thread limit for the calling thread."""
    return omp_get_max_threads()


def meeting_time(int threads):
    """Return how long threads wait for each other: microseconds, if each has a core."""
    cdef double seconds
    with nogil:
        seconds = barrier_seconds(max(threads, 1))
    return seconds
