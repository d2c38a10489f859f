/* Gaussian deviates for many rows of trials at once: one for each step, as `Stream` in deviates.py.
 *
 * Each trial has its own SFC64 generator (Doty-Humphrey's, as in NumPy), whose first state comes from
 * Philox. Its bits cost far less than Philox's. The transform is Box and Muller's in single
 * precision, which moves a deviate by about 1e-7. Its tails reach 7.4 standard deviations.
 */
#pragma once
#include "random.h"

typedef float fvec __attribute__((vector_size(8 * WIDTH)));
typedef int32_t jvec __attribute__((vector_size(8 * WIDTH)));
typedef uint32_t wvec __attribute__((vector_size(8 * WIDTH)));
typedef float half_fvec __attribute__((vector_size(4 * WIDTH)));

#define ROWS (2048 / WIDTH)
#define TOGETHER 32 /* rows */

struct generator { uvec a, b, c; };

INLINE struct generator generator_for(uint64_t key, uvec trial, unsigned stream) {
    struct words w = philox(key, trial, stream, 0), x = philox(key, trial, stream, 1);
    return (struct generator){(w.word[0] & LOW_WORD) | w.word[1] << 32, (w.word[2] & LOW_WORD) | w.word[3] << 32,
                              (x.word[0] & LOW_WORD) | x.word[1] << 32};
}

/* Row r is for the trials `first + r`. The number of rows is even. */
INLINE void seed_rows(struct generator *generators, int rows, uint64_t key, uvec first, unsigned stream) {
    for (int row = 0; row < rows; row++) {
        uvec trial = first + row;
#if WIDTH == 4 && defined(__AVX2__)
        /* Two rows trade half their lanes, and the shuffle in `words_of` trades them back. */
        EACH_LANE(i) trial[i] = first[row % 2 * 2 + i % 2] + row / 2 * 2 + i / 2;
#endif
        generators[row] = generator_for(key, trial, stream);
    }
}

/* `count` is the number of draws before this one. */
INLINE uvec next_bits(struct generator *g, uint64_t count) {
    uvec bits = g->a + g->b + count;
    *g = (struct generator){g->b ^ g->b >> 11, g->c + (g->c << 3), (g->c << 24 | g->c >> 40) + bits};
    return bits;
}

/* The low or the high words of two rows, in the order of their lanes. */
INLINE jvec words_of(uvec a, uvec b, int is_high) {
#if WIDTH == 8
    jvec even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    return (jvec)_mm512_permutex2var_epi32((__m512i)a, (__m512i)(even + is_high), (__m512i)b);
#elif WIDTH == 4 && defined(__AVX2__)
    return (jvec)(is_high ? _mm256_shuffle_ps((fvec)a, (fvec)b, 0xdd) : _mm256_shuffle_ps((fvec)a, (fvec)b, 0x88));
#else
    jvec words;
    EACH_LANE(i) words[i] = (int32_t)(a[i] >> 32 * is_high), words[WIDTH + i] = (int32_t)(b[i] >> 32 * is_high);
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

INLINE fvec single(wvec x) { return __builtin_convertvector((jvec)x, fvec); }

/* Its 39 bits are the top 31 of `high` and the top 8 of `low`. */
INLINE fvec single_uniform(wvec high, wvec low) {
    return single(high >> 1) * 0x1p-31f + (single(low >> 24) * 0x1p-39f + 0x1p-40f);
}

/* -2 log(u) */
INLINE fvec squared_radius(fvec u) {
    jvec moved = (jvec)u - 0x3f3504f3; /* sqrt(1/2) */
    fvec x = (fvec)((moved & 0x007fffff) + 0x3f3504f3) - 1, x2 = x * x;
    fvec even = -1.99999995f + x2 * (-0.666683866f + x2 * (-0.399118667f + x2 * (-0.299548026f + x2 * -0.170666261f)));
    fvec p = even + x * (0.999999928f + x2 * (0.500027044f + x2 * (0.331559858f + x2 * 0.285385164f)));
    return x * p - 1.38629436f * __builtin_convertvector(moved >> 23, fvec);
}

/* The angle is within a quarter of a turn of 0, and the last bit of `high` chooses the side. */
INLINE void write_pair(fvec square, wvec high, wvec low, void *cosines, void *sines) {
    fvec radius = (fvec)((wvec)single_sqrt(square) ^ high << 31);
    fvec r = single(low << 8) * 0x1p-33f + 0x1p-26f, s = r * r;
    fvec cosine = radius
        * (0.999999953f + s * (-19.7391713f + s * (64.9345817f + s * (-85.2401004f + s * 56.2405404f))));
    fvec sine = radius * r
        * (6.28318528f + s * (-41.3416806f + s * (81.6024764f + s * (-76.5811726f + s * 39.7598271f))));
    memcpy(cosines, &cosine, sizeof cosine), memcpy(sines, &sine, sizeof sine);
}

/* Deviates 4 * turn to 4 * turn + 3 of each row. The processor overlaps the turns of short loops best. */
INLINE void gaussian_rows(struct generator *restrict generators, int rows, uint64_t turn,
                          half_fvec (*restrict out)[ROWS]) {
    for (int from = 0; from < rows; from += TOGETHER) {
        int count = rows - from < TOGETHER ? rows - from : TOGETHER;
        wvec high[TOGETHER], low[TOGETHER]; /* each of two rows: their first draw, then their second */
        fvec squares[TOGETHER];
        for (int j = 0; j < count; j += 2) {
            struct generator g = generators[from + j], h = generators[from + j + 1];
#pragma GCC unroll 2
            for (int k = 0; k < 2; k++) {
                uvec a = next_bits(&g, 2 * turn + k), b = next_bits(&h, 2 * turn + k);
                high[j + k] = (wvec)words_of(a, b, 1), low[j + k] = (wvec)words_of(a, b, 0);
            }
            generators[from + j] = g, generators[from + j + 1] = h;
        }
        for (int j = 0; j < count; j++) squares[j] = single_uniform(high[j], low[j]);
        for (int j = 0; j < count; j++) squares[j] = squared_radius(squares[j]);
        for (int j = 0; j < count; j += 2) {
            write_pair(squares[j], high[j], low[j], &out[0][from + j], &out[1][from + j]);
            write_pair(squares[j + 1], high[j + 1], low[j + 1], &out[2][from + j], &out[3][from + j]);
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
