/* Chooses among the builds of micro.c at run time. Compiled for the baseline processor. */
#include "micro.h"

extern const Micro micro_16_float, micro_16_double;
#ifdef X86_PATHS
#include <cpuid.h>

extern const Micro micro_32_float, micro_32_double, micro_64_float, micro_64_double;
#endif

static int ask_processor(void)
{
#ifdef X86_PATHS
    /* Not __builtin_cpu_supports, which needs a run-time library that clang-cl does not link. */
    const unsigned fma = bit_FMA | bit_AVX | bit_OSXSAVE, avx512 = bit_AVX512F | bit_AVX512VL;
    const unsigned ymm_state = 0x06, zmm_state = 0xe6;
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & fma) != fma)
        return 16;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0)); /* what the system preserves */
    if (__get_cpuid_count(7, 0, &a, &b, &c, &d) && b & bit_AVX2 && (saved & ymm_state) == ymm_state)
        return (b & avx512) == avx512 && (saved & zmm_state) == zmm_state ? 64 : 32;
#endif
    return 16;
}

int widest_vector(void)
{
    static _Atomic int known; /* asking takes microseconds in a virtual machine */
    if (!known)
        known = ask_processor();
    return known;
}

const Micro *micro_for(int vector, ptrdiff_t itemsize)
{
    int single = itemsize == sizeof(float);
#ifdef X86_PATHS
    if (vector == 64)
        return single ? &micro_64_float : &micro_64_double;
    if (vector == 32)
        return single ? &micro_32_float : &micro_32_double;
#endif
    (void)vector;
    return single ? &micro_16_float : &micro_16_double;
}
