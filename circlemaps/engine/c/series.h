/* The recurrences of Taylor coefficients. `da` is the degree beyond which `a` is zero. */
#pragma once
#include "vector.h"

#define ORDER 24
typedef vec series[ORDER + 1];

#ifdef __SANITIZE_ADDRESS__ /* instrumented and unrolled, this takes minutes to compile */
#define UNROLLED
#else
#define UNROLLED _Pragma("GCC unroll 25")
#endif
#if UNROLL_SERIES
#define EACH_ORDER(k) UNROLLED for (int k = 1; k <= ORDER; k++)
#define EACH_TERM(j, low, high) UNROLLED for (int j = 1; j < ORDER; j++) if (low <= j && j <= high)
#else
#define EACH_ORDER(k) for (int k = 1; k <= ORDER; k++)
#define EACH_TERM(j, low, high) for (int j = low; j <= high; j++)
#endif

INLINE vec term(const vec *a, int da, int k) { return k <= da ? a[k] : ZERO; }

/* The sum of a[j] b[k - j] over 0 < j < k, each weighted by j if asked. It needs no coefficient of
   order k, so the processor can start on it before those are known. */
INLINE vec inner(const vec *a, int da, const vec *b, int db, int k, int weighted) {
    int low = k - db > 1 ? k - db : 1, high = k - 1 < da ? k - 1 : da;
    vec even = all(-0.0), odd = all(-0.0);
    EACH_TERM(j, low, high) {
        vec sum = even + (weighted ? a[j] * (double)j : a[j]) * b[k - j];
        even = odd, odd = sum;
    }
    return even + odd;
}

INLINE vec product(const vec *a, int da, const vec *b, int db, int k) {
    if (a == b && da >= ORDER) {
        vec twice = 2 * inner(a, (k - 1) / 2, a, da, k, 0);
        return (k % 2 ? twice : twice + a[k / 2] * a[k / 2]) + (a[0] + a[0]) * a[k];
    }
    vec sum = inner(a, da, b, db, k, 0);
    if (k <= da) sum += a[k] * b[0];
    if (k <= db) sum += a[0] * b[k];
    return sum;
}

INLINE vec quotient(const vec *a, int da, const vec *b, int db, const vec *result, int k) {
    vec sum = inner(b, db, result, ORDER, k, 0);
    if (k <= db) sum += b[k] * result[0];
    return (term(a, da, k) - sum) * (1 / b[0]);
}

/* y' = w u' */
INLINE vec chain(const vec *u, int du, const vec *w, int dw, int k) {
    vec sum = inner(u, du, w, dw, k, 1) * (1.0 / k);
    return k <= du ? sum + u[k] * w[0] : sum;
}

/* The sum of COEFFICIENT x^k over 0 <= k <= ORDER, by four Horner schemes at once. */
#define POLYNOMIAL(k, COEFFICIENT, x) ({ \
    vec x2_ = x * x, x4_ = x2_ * x2_, sums_[4]; \
    UNROLLED for (int k = ORDER; k >= 0; k--) \
        sums_[k % 4] = k > ORDER - 4 ? (COEFFICIENT) : sums_[k % 4] * x4_ + (COEFFICIENT); \
    (sums_[0] + sums_[1] * x) + (sums_[2] + sums_[3] * x) * x2_; \
})

INLINE vec horner(const vec *c, vec x) { return c[0] + x * POLYNOMIAL(k, term(c, ORDER, k + 1), x); }

static vec slope_at(const vec *c, vec x) { return POLYNOMIAL(k, term(c, ORDER, k + 1) * (k + 1.0), x); }

/* A bound on how far the polynomial moves between 0 and x. */
static vec swing(const vec *c, vec x) { return POLYNOMIAL(k, k ? v_abs(c[k]) : ZERO, x); }
