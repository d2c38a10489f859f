/* Moving scattered lanes into whole vectors, and back. A place is 8 * row + lane.
 * Whatever writes a list may write up to eight entries past its end. */
#pragma once
#include "vector.h"

#define LOAD(type, address) ({ type loaded; memcpy(&loaded, address, sizeof loaded); loaded; })
#define ENTRY(rows, place) ((double *)(rows))[WIDTH == 8 ? (place) : (place) / 8 * WIDTH + (place) % 8]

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

/* Eight rows of a byte each, the first lowest. */
INLINE uint64_t row_bits(const uint8_t *rows) {
    uint64_t bits = LOAD(uint64_t, rows);
    return __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? bits : __builtin_bswap64(bits);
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
    do { /* four at a time, so that the number of turns is easier to predict */
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++, bits &= bits - 1)
            list[done + i] = base + (bits ? __builtin_ctzll(bits) : 0);
    } while ((done += 4) < count);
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

INLINE void pack_words(int32_t *list, uvec x, mask which) {
#pragma GCC unroll 4
    EACH_LANE(i) *list = x[i], list -= which[i];
}
#endif
