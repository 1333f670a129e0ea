/* OpenMP is optional at build time. */
#ifdef _OPENMP
#include <omp.h>
#define HAS_OPENMP 1
#else
#define omp_get_max_threads() 1
#define HAS_OPENMP 0
#endif

/* Returns the seconds that so many threads, once awake, need to pass a barrier. */
static inline double barrier_seconds(int threads)
{
    double seconds = 0;
#ifdef _OPENMP
#pragma omp parallel num_threads(threads)
    {
#pragma omp barrier
        const double start = omp_get_wtime();
#pragma omp barrier
#pragma omp barrier
#pragma omp master
        seconds = (omp_get_wtime() - start) / 2;
    }
#endif
    return seconds;
}
