/* Moving scattered lanes into whole vectors, and back. A place is WIDTH * row + lane.
 * Whatever writes a list may write up to eight entries past its end. */
#pragma once
#include "vector.h"

#define LOAD(type, address) ({ type loaded; memcpy(&loaded, address, sizeof loaded); loaded; })
#define ENTRY(rows, place) ((double *)(rows))[place]

INLINE mask first_lanes(int count) {
    vec lane;
#pragma GCC unroll 8
    EACH_LANE(i) lane[i] = i;
    return lt(lane, all(count));
}

INLINE vec gather(const vec *rows, const int64_t *places) {
    vec found;
#pragma GCC unroll 8
    EACH_LANE(i) found[i] = ENTRY(rows, places[i]);
    return found;
}

INLINE void scatter(vec *rows, const int64_t *places, vec x, int count) {
    for (int i = 0; i < WIDTH && i < count; i++) ENTRY(rows, places[i]) = x[i];
}

/* The greater, or b if either is NaN. */
INLINE vec higher(vec a, vec b) {
#if WIDTH == 4
    return _mm256_max_pd(a, b);
#else
    return v_max(a, b);
#endif
}

/* Lists `base` plus the index of each bit that is set, and returns how many there are. */
INLINE int list_bits(int64_t *list, uint64_t bits, int base) {
    int count = __builtin_popcountll(bits), done = 0;
#if defined(__AVX512VBMI2__) && defined(__AVX512BW__)
    uvec indices = (uvec){0, 1, 2, 3, 4, 5, 6, 7} * 0x0808080808080808 + 0x0706050403020100;
    __m512i packed = _mm512_maskz_compress_epi8(bits, (__m512i)indices);
    do {
        _mm512_storeu_si512(list + done, _mm512_cvtepu8_epi64(_mm512_castsi512_si128(packed)) + base);
        packed = _mm512_alignr_epi64(packed, packed, 1);
    } while ((done += 8) < count);
#else
    do { /* eight at a time, so that the number of turns is easier to predict */
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++, bits &= bits - 1) list[done + i] = base + __builtin_ctzll(bits | 1ull << 63);
    } while ((done += 8) < count);
#endif
    return count;
}

#if WIDTH == 8
INLINE mask unless_below(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_NLT_UQ); }
INLINE vec pick(vec x, ivec lane) { return _mm512_permutexvar_pd((__m512i)lane, x); }

INLINE int pack(void *list, vec x, mask which) {
    _mm512_storeu_pd(list, _mm512_maskz_compress_pd(which, x));
    return __builtin_popcount(which);
}

INLINE void pack_words(int32_t *list, uvec x, mask which) {
    _mm256_storeu_si256((void *)list, _mm512_cvtepi64_epi32(_mm512_maskz_compress_epi64(which, (__m512i)x)));
}
#elif WIDTH == 4 && defined(__AVX2__)
/* AVX2 permutes words, so a lane is named by its two halves. */
#define HALVES(lane) (2 * (lane) + ((2ll * (lane) + 1) << 32))
#define ORDER(a, b, c) {HALVES(a), HALVES(b), HALVES(c), HALVES(3)}

INLINE mask unless_below(vec a, vec b) { return (mask)_mm256_cmp_pd(a, b, _CMP_NLT_UQ); }

INLINE vec pick(vec x, ivec lane) {
    return (vec)_mm256_permutevar8x32_ps((__m256)x, (__m256i)(HALVES(0) + (lane << 1 | lane << 33)));
}

INLINE int pack(void *list, vec x, mask which) {
    static const ivec orders[16] = {
        ORDER(0, 0, 0), ORDER(0, 0, 0), ORDER(1, 0, 0), ORDER(0, 1, 0), ORDER(2, 0, 0), ORDER(0, 2, 0),
        ORDER(1, 2, 0), ORDER(0, 1, 2), ORDER(3, 0, 0), ORDER(0, 3, 0), ORDER(1, 3, 0), ORDER(0, 1, 3),
        ORDER(2, 3, 0), ORDER(0, 2, 3), ORDER(1, 2, 3), ORDER(0, 1, 2),
    };
    _mm256_storeu_ps(list, _mm256_permutevar8x32_ps((__m256)x, (__m256i)orders[lanes_of(which)]));
    return __builtin_popcount(lanes_of(which));
}
#else
INLINE mask unless_below(vec a, vec b) { return ~lt(a, b); }

INLINE vec pick(vec x, ivec lane) {
    vec picked;
#pragma GCC unroll 4
    EACH_LANE(i) picked[i] = x[lane[i]];
    return picked;
}

INLINE int pack(void *list, vec x, mask which) {
    int count = 0;
#pragma GCC unroll 4
    EACH_LANE(i) {
        memcpy((char *)list + 8 * count, (char *)&x + 8 * i, 8);
        count -= which[i];
    }
    return count;
}
#endif

#if WIDTH < 8
INLINE void pack_words(int32_t *list, uvec x, mask which) {
#pragma GCC unroll 4
    EACH_LANE(i) *list = x[i], list -= which[i];
}
#endif
