"""The covariance kernel for any CPU of this architecture, and the test for a faster one."""

include "covariance.pxi"

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define LOWL_HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #else
    #define LOWL_HAS_AVX2 0
    #endif
    """
    bint LOWL_HAS_AVX2


def has_avx2():
    return LOWL_HAS_AVX2
