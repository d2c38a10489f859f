/* Random numbers as a function of (key, trial, stream, block), so that neither threads, batches
 * nor the vector width change them. deviates.py computes the same numbers in numpy.
 *
 * The bits are those of Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). One block is 128 bits,
 * which make four Gaussian deviates or four uniform ones. Streams are independent of each other.
 */
#pragma once
#include "vector.h"

#define LOW_WORD 0xffffffffu

/* The 64-bit product of the low words. */
INLINE uvec wide_product(uvec a, uint32_t b) {
    uvec factor = b + (uvec){0};
#if WIDTH == 8
    return (uvec)_mm512_mul_epu32((__m512i)a, (__m512i)factor);
#elif WIDTH == 4 && defined(__AVX2__)
    return (uvec)_mm256_mul_epu32((__m256i)a, (__m256i)factor);
#elif WIDTH == 2 && defined(__SSE2__)
    return (uvec)_mm_mul_epu32((__m128i)a, (__m128i)factor);
#else
    return (a & LOW_WORD) * factor;
#endif
}

/* Four words, each in the low half of its lane. The high halves hold rubbish. */
struct words { uvec word[4]; };

/* `block` is below 2^56 and `stream` below 2^8. */
INLINE struct words philox_counter(uvec trial, unsigned stream, uint64_t block) {
    uvec zero = {0};
    return (struct words){{zero + block, zero + (block >> 32 | stream << 24), trial, trial >> 32}};
}

INLINE struct words philox_round(struct words w, uint64_t key, uint32_t round) {
    uint64_t low = (uint32_t)key + round * 0x9E3779B9, high = (key >> 32) + round * 0xBB67AE85;
    uvec first = wide_product(w.word[0], 0xD2511F53), second = wide_product(w.word[2], 0xCD9E8D57);
    return (struct words){{second >> 32 ^ w.word[1] ^ low, second, first >> 32 ^ w.word[3] ^ high, first}};
}

INLINE struct words philox(uint64_t key, uvec trial, unsigned stream, uint64_t block) {
    struct words w = philox_counter(trial, stream, block);
#pragma GCC unroll 10
    for (int round = 0; round < 10; round++) w = philox_round(w, key, round);
    return w;
}

/* (n + 1/2) / 2^bits, for n below 2^bits and bits below 52. */
INLINE vec centred(uvec n, int bits) {
    return (vec)(n << (52 - bits) | (uvec)all(1)) - (1 - 0.5 / (double)(1ull << bits));
}

/* log(x) for normal, positive x, with a relative error below 1e-12. */
INLINE vec log_positive(vec x) {
    uvec moved = (uvec)x + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd); /* splits at sqrt(1/2) */
    vec n = (vec)(moved >> 52 | (uvec)all(0x1p52)) - (0x1p52 + 1023);
    vec m = (vec)((moved & 0x000fffffffffffff) + 0x3fe6a09e667f3bcd);
    vec s = (m - 1) / (m + 1), z = s * s, z2 = z * z;
    vec tail = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9))
        + z2 * z2 * (2.0 / 11 + z * (2.0 / 13) + z2 * (2.0 / 15));
    return n * 0.6931471805599453 + s * (2 + z * tail);
}

/* Four deviates, uniform on (0, 1). */
INLINE void uniforms(uint64_t key, uvec trial, unsigned stream, uint64_t block, vec out[4]) {
    struct words bits = philox(key, trial, stream, block);
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) out[i] = centred(bits.word[i] & LOW_WORD, 32);
}

/* Two standard Gaussian deviates from two words, by Box and Muller's method. The radius takes 40
 * bits, so the tails reach 7.5 standard deviations. */
INLINE void gaussian_pair(uvec first, uvec second, vec out[2]) {
    uvec wide = (first & LOW_WORD) << 8 | (second >> 24 & 0xff);
    vec radius = v_sqrt(-2 * log_positive(centred(wide, 40)));
    vec turns = centred(second & 0xffffff, 24) - 0.5, size = v_abs(turns);
    out[0] = radius * sin_quarter(0.25 - size);
    out[1] = radius * sin_quarter(with_sign_of(v_min(0.5 - size, size), turns));
}

/* Four standard Gaussian deviates. */
INLINE void gaussians(uint64_t key, uvec trial, unsigned stream, uint64_t block, vec out[4]) {
    struct words bits = philox(key, trial, stream, block);
    gaussian_pair(bits.word[0], bits.word[1], out);
    gaussian_pair(bits.word[2], bits.word[3], out + 2);
}
