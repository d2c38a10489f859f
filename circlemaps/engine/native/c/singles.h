/* Vectors in single precision, for work that needs only six digits. */
#pragma once
#include "vector.h"

#define SINGLES (WIDTH == 2 ? 4 : 8)
typedef float singles __attribute__((vector_size(4 * SINGLES)));
typedef int32_t flags __attribute__((vector_size(4 * SINGLES))); /* what comparing them gives */
typedef uint32_t bits __attribute__((vector_size(4 * SINGLES)));
typedef float narrow_vec __attribute__((vector_size(4 * WIDTH)));

INLINE narrow_vec narrowed(vec x) { return __builtin_convertvector(x, narrow_vec); }
INLINE singles each(float x) { return x - (singles){0}; }

#ifdef __AVX__
INLINE singles pick(flags m, singles a, singles b) { return _mm256_blendv_ps(b, a, (singles)m); }
INLINE singles lesser(singles a, singles b) { return _mm256_min_ps(a, b); }
INLINE singles greater(singles a, singles b) { return _mm256_max_ps(a, b); }
INLINE singles square_root(singles x) { return _mm256_sqrt_ps(x); }
INLINE singles about_inverse(singles x) { return _mm256_rcp_ps(x); }
INLINE int some(flags m) { return _mm256_movemask_ps((singles)m); }
#else
INLINE singles pick(flags m, singles a, singles b) {
    return (singles)((m & (flags)a) | (~m & (flags)b));
}
INLINE singles lesser(singles a, singles b) { return pick(a < b, a, b); }
INLINE singles greater(singles a, singles b) { return pick(a > b, a, b); }
INLINE singles square_root(singles x) {
    for (int i = 0; i < SINGLES; i++) x[i] = sqrtf(x[i]);
    return x;
}
INLINE singles about_inverse(singles x) { return 1 / x; }
INLINE int some(flags m) { return m[0] | m[1] | m[2] | m[3]; }
#endif

#if WIDTH == 4 /* GCC would convert each half by itself */
INLINE vec widened(narrow_vec x) { return _mm256_cvtps_pd(x); }
#else
INLINE vec widened(narrow_vec x) { return __builtin_convertvector(x, vec); }
#endif

#define ROUNDER 0x1.8p23f /* adding this leaves the nearest whole number in the low bits */

/* 2^x, for -120 < x <= 0, to 4 parts in 2^24. */
INLINE singles power_of_two(singles x) {
    singles n = x + ROUNDER, r = x - (n - ROUNDER), r2 = r * r;
    singles power = (1.00000008f + r * 0.693147188f)
        + r2 * ((0.240221075f + r * 0.0555035711f) + r2 * (0.00967603192f + r * 0.00133908634f));
    return (singles)((bits)power + ((bits)n << 23));
}

/* The cosine and sine of pi x, to 4 units of 2^-24. */
INLINE void half_turns(singles *cosine, singles *sine, singles x) {
    singles n = x + ROUNDER, r = x - (n - ROUNDER), s = r * r, s2 = s * s;
    singles even = (0.999999953f - s * 4.9347928f)
        + s2 * ((4.05841079f - s * 1.33187297f) + s2 * 0.219682424f);
    singles odd = (3.14159264f - s * 5.16771008f)
        + s2 * ((2.55007739f - s * 0.598290411f) + s2 * 0.0776559122f);
    bits sign = (bits)n << 31;
    *cosine = (singles)((bits)even ^ sign), *sine = odd * (singles)((bits)r ^ sign);
}
