/* The deviates of `gaussians`, for many rows of trials at once and three times as fast.
 *
 * The transform is made in single precision, which moves a deviate by about 1e-7, and the work is
 * cut into short loops whose iterations the processor can overlap.
 */
#pragma once
#include "random.h"

typedef float fvec __attribute__((vector_size(8 * WIDTH)));
typedef int32_t jvec __attribute__((vector_size(8 * WIDTH)));
typedef float half_fvec __attribute__((vector_size(4 * WIDTH), may_alias));

#define TOGETHER 4 /* rows; the arrays' lengths must be a multiple of it */
#define EACH_ROW(j) _Pragma("GCC unroll 4") for (int j = 0; j < TOGETHER; j++)

/* The low words of a, then those of b. */
INLINE jvec low_words(uvec a, uvec b) {
#if WIDTH == 8
    jvec even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    return (jvec)_mm512_permutex2var_epi32((__m512i)a, (__m512i)even, (__m512i)b);
#elif WIDTH == 4 && defined(__AVX2__)
    return (jvec)_mm256_permute4x64_pd((vec)_mm256_shuffle_ps((fvec)a, (fvec)b, 0x88), 0xd8);
#else
    jvec words;
    EACH_LANE(i) words[i] = (int32_t)a[i], words[WIDTH + i] = (int32_t)b[i];
    return words;
#endif
}

INLINE fvec single_sqrt(fvec x) {
#if WIDTH == 8
    return _mm512_sqrt_ps(x);
#elif WIDTH == 4
    return _mm256_sqrt_ps(x);
#else
    return (fvec){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])};
#endif
}

/* -2 log(u), for the uniform u whose 40 bits are all of `first` and the top of `second`. */
INLINE fvec squared_radius(jvec first, jvec second) {
    typedef uint32_t word __attribute__((vector_size(8 * WIDTH)));
    fvec high = __builtin_convertvector((jvec)((word)first >> 1), fvec);
    fvec low = __builtin_convertvector((jvec)((word)first << 8 & 256) | (jvec)((word)second >> 24), fvec);
    jvec moved = (jvec)(high * 0x1p-31f + (low * 0x1p-40f + 0x1p-41f)) - 0x3f3504f3; /* sqrt(1/2) */
    fvec x = (fvec)((moved & 0x007fffff) + 0x3f3504f3) - 1, x2 = x * x, x4 = x2 * x2;
    fvec p = (-1.99999995f + x * 0.999999928f) + x2 * (-0.666683866f + x * 0.500027044f)
        + x4 * ((-0.399118667f + x * 0.331559858f) + x2 * (-0.299548026f + x * 0.285385164f) + x4 * -0.170666261f);
    return x * p - 1.38629436f * __builtin_convertvector(moved >> 23, fvec);
}

/* sin(2 pi r) for |r| <= 1/4. */
INLINE fvec single_sin(fvec r) {
    fvec s = r * r, s2 = s * s;
    return r * ((6.28318528f + s * -41.3416806f) + s2 * ((81.6024764f + s * -76.5811726f) + s2 * 39.7598271f));
}

/* Row r is for the trials `first + r`. Read the result with `deviate`. */
INLINE void gaussian_rows(uint64_t key, uvec first, unsigned stream, uint64_t block, int rows,
                          fvec *restrict cosines, fvec *restrict sines) {
    for (int row = 0; row < rows; row += TOGETHER) {
        struct words bits[TOGETHER];
        EACH_ROW(j) bits[j] = philox_counter(first + (row + j), stream, block);
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++) EACH_ROW(j) bits[j] = philox_round(bits[j], key, round);
        EACH_ROW(j) {
            cosines[row + j] = (fvec)low_words(bits[j].word[0], bits[j].word[2]);
            sines[row + j] = (fvec)low_words(bits[j].word[1], bits[j].word[3]);
        }
    }
    for (int row = 0; row < rows; row++)
        cosines[row] = squared_radius((jvec)cosines[row], (jvec)sines[row]);
    for (int row = 0; row < rows; row++) {
        fvec radius = single_sqrt(cosines[row]);
        fvec turns = __builtin_convertvector((jvec)sines[row] & 0xffffff, fvec) * 0x1p-24f - 0.5f;
        fvec quarter = 0.25f - (fvec)((jvec)turns & INT32_MAX);
        jvec folded = (jvec)(0.25f - (fvec)((jvec)quarter & INT32_MAX));
        cosines[row] = radius * single_sin(quarter);
        sines[row] = radius * single_sin((fvec)(folded | ((jvec)turns & INT32_MIN)));
    }
}

/* Deviate i of a row's four: `row` points into the cosines for even i, and else into the sines. */
INLINE vec deviate(const fvec *row, int i) {
    half_fvec half = ((const half_fvec *)row)[i / 2];
#if WIDTH == 8
    return _mm512_cvtps_pd((__m256)half);
#elif WIDTH == 4
    return _mm256_cvtps_pd((__m128)half);
#else
    return __builtin_convertvector(half, vec);
#endif
}
