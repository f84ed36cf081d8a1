"""Which builds of the QP solver this CPU and operating system can run."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define HAS(feature) 0
    #endif
    static int has_avx2(void) { return HAS("avx2") && HAS("fma"); }
    static int has_avx512(void) { return HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq"); }
    """
    bint has_avx2()
    bint has_avx512()


def kernel_sets():
    """The usable kernel sets, fastest first."""
    return ["avx512"] * has_avx512() + ["avx2"] * has_avx2() + ["portable"]
