/* The recurrences of Taylor coefficients. `da` is the degree beyond which `a` is zero. */
#pragma once
#include "vector.h"

#define ORDER 20
typedef vec series[ORDER + 1];

#if UNROLL_SERIES
#define UNROLLED _Pragma("GCC unroll 21")
#else
#define UNROLLED
#endif
#define EACH_ORDER(k) UNROLLED for (int k = 1; k <= ORDER; k++)

INLINE vec term(const vec *a, int da, int k) { return k <= da ? a[k] : ZERO; }

/* The sum of a[j] b[k - j] from j = least, each weighted by j if asked. */
INLINE vec convolve(const vec *a, int da, const vec *b, int db, int k, int least, int weighted) {
    int low = k - db > least ? k - db : least, high = k < da ? k : da;
    vec even = ZERO, odd = ZERO;
    UNROLLED for (int j = low; j <= high; j++) {
        vec sum = even + (weighted ? a[j] * (double)j : a[j]) * b[k - j];
        even = odd, odd = sum;
    }
    return even + odd;
}

INLINE vec product(const vec *a, int da, const vec *b, int db, int k) {
    if (da == 0) return a[0] * b[k];
    if (db == 0) return a[k] * b[0];
    if (a != b || da < ORDER) return convolve(a, da, b, db, k, 0, 0);
    vec half = convolve(a, (k - 1) / 2, a, da, k, 0, 0);
    return k % 2 ? half + half : half + half + a[k / 2] * a[k / 2];
}

INLINE vec quotient(const vec *a, int da, const vec *b, int db, const vec *result, int k) {
    return (term(a, da, k) - convolve(b, db, result, ORDER, k, 1, 0)) / b[0];
}

/* y' = w u' */
INLINE vec chain(const vec *u, int du, const vec *w, int dw, int k) {
    return convolve(u, du, w, dw, k, 1, 1) * (1.0 / k);
}

INLINE vec horner(const vec *c, vec x) {
    vec square = x * x, even = c[ORDER], odd = ZERO;
    _Pragma("GCC unroll 10") for (int k = ORDER - 2; k >= 0; k -= 2) {
        even = even * square + c[k];
        odd = odd * square + c[k + 1];
    }
    return even + odd * x;
}

static vec slope_at(const vec *c, vec x) {
    vec total = ZERO;
    for (int k = ORDER; k >= 1; k--) total = total * x + c[k] * (double)k;
    return total;
}

/* A bound on how far the polynomial moves between 0 and x. */
static vec swing(const vec *c, vec x) {
    vec total = ZERO;
    for (int k = ORDER; k >= 1; k--) total = (total + v_abs(c[k])) * x;
    return total;
}
