/* Gaussian deviates for many rows of trials at once: one for each step, as `Stream` in deviates.py.
 *
 * Each trial has its own xoroshiro128++ generator (Blackman and Vigna, 2021), whose first state is
 * a block of Philox. Its bits cost a quarter as much as Philox's. The transform is that of
 * `gaussian_pair` in single precision, which moves a deviate by about 1e-7.
 */
#pragma once
#include "random.h"

typedef float fvec __attribute__((vector_size(8 * WIDTH)));
typedef int32_t jvec __attribute__((vector_size(8 * WIDTH)));
typedef float half_fvec __attribute__((vector_size(4 * WIDTH)));

#define ROWS 256
#define TOGETHER 64 /* rows */

struct generator { uvec a, b; };

INLINE struct generator generator_for(uint64_t key, uvec trial, unsigned stream) {
    struct words w = philox(key, trial, stream, 0);
    return (struct generator){(w.word[0] & LOW_WORD) | w.word[1] << 32, (w.word[2] & LOW_WORD) | w.word[3] << 32};
}

INLINE uvec rotated(uvec x, int bits) { return x << bits | x >> (64 - bits); }

INLINE uvec next_bits(struct generator *g) {
    uvec bits = rotated(g->a + g->b, 17) + g->a, mixed = g->a ^ g->b;
    g->a = rotated(g->a, 49) ^ mixed ^ mixed << 21, g->b = rotated(mixed, 28);
    return bits;
}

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

/* The next four deviates of each row. The processor overlaps the turns of short loops best. */
INLINE void gaussian_rows(struct generator *restrict generators, int rows, half_fvec (*restrict out)[ROWS]) {
    for (int from = 0; from < rows; from += TOGETHER) {
        int count = rows - from < TOGETHER ? rows - from : TOGETHER;
        fvec squares[TOGETHER];
        jvec angles[TOGETHER];
        for (int j = 0; j < count; j++) {
            struct generator g = generators[from + j];
            uvec first = next_bits(&g), second = next_bits(&g);
            generators[from + j] = g;
            squares[j] = (fvec)low_words(first, second), angles[j] = low_words(first >> 32, second >> 32);
        }
        for (int j = 0; j < count; j++) squares[j] = squared_radius((jvec)squares[j], angles[j]);
        for (int j = 0; j < count; j++) {
            fvec radius = single_sqrt(squares[j]);
            fvec turns = __builtin_convertvector(angles[j] & 0xffffff, fvec) * 0x1p-24f - 0.5f;
            fvec quarter = 0.25f - (fvec)((jvec)turns & INT32_MAX);
            jvec folded = (jvec)(0.25f - (fvec)((jvec)quarter & INT32_MAX));
            union { fvec whole; half_fvec half[2]; } cosine = {radius * single_sin(quarter)},
                sine = {radius * single_sin((fvec)(folded | ((jvec)turns & INT32_MIN)))};
            out[0][from + j] = cosine.half[0], out[1][from + j] = sine.half[0];
            out[2][from + j] = cosine.half[1], out[3][from + j] = sine.half[1];
        }
    }
}

INLINE vec widened(half_fvec half) {
#if WIDTH == 8
    return _mm512_cvtps_pd((__m256)half);
#elif WIDTH == 4
    return _mm256_cvtps_pd((__m128)half);
#else
    return __builtin_convertvector(half, vec);
#endif
}
