"""Which builds of the QP solver this CPU and operating system can run."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #include <cpuid.h>
    /* The CPU must have the features, and the system must save their registers. */
    static int has(unsigned features, unsigned registers) {
        unsigned a, b, c, d, basic = bit_OSXSAVE | bit_AVX | bit_FMA;
        if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return 0;
        __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
        if ((a & registers) != registers || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
        return (b & features) == features;
    }
    static int has_avx2(void) { return has(bit_AVX2, 0x06); }
    static int has_avx512(void) { return has(bit_AVX512F | bit_AVX512VL | bit_AVX512DQ, 0xe6); }
    #else
    static int has_avx2(void) { return 0; }
    static int has_avx512(void) { return 0; }
    #endif
    """
    bint has_avx2()
    bint has_avx512()


def kernel_sets():
    """The usable kernel sets, fastest first."""
    return ["avx512"] * has_avx512() + ["avx2"] * has_avx2() + ["portable"]
