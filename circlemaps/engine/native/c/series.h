/* The recurrences of Taylor coefficients. `da` is the degree beyond which `a` is zero. */
#pragma once
#include "vector.h"

#ifndef ORDER
#define ORDER 24
#endif
typedef vec series[ORDER + 1];

#ifdef __SANITIZE_ADDRESS__ /* instrumented and unrolled, this takes minutes to compile */
#define UNROLLED
#else
#define UNROLLED _Pragma("GCC unroll 25")
#endif
#if UNROLL_SERIES
#define EACH_ORDER(k) UNROLLED for (int k = 1; k <= ORDER; k++)
#define EACH_PAIR(j, k) UNROLLED for (int j = ORDER / 2; j > 0; j--) if (2 * j < k)
#else
#define EACH_ORDER(k) for (int k = 1; k <= ORDER; k++)
#define EACH_PAIR(j, k) for (int j = (k - 1) / 2; j > 0; j--)
#endif

INLINE vec term(const vec *a, int da, int k) { return k <= da ? a[k] : ZERO; }

/* Each recurrence needs an inner sum: of a[j] b[k - j] over 0 < j < k, weighted by j for the chain
   rule. This is that sum where a or b is a polynomial. */
INLINE vec inner(const vec *a, int da, const vec *b, int db, int k, int weighted) {
    int low = k - db > 1 ? k - db : 1, high = k - 1 < da ? k - 1 : da;
    vec sum = all(-0.0);
    for (int j = low; j <= high; j++) sum += (weighted ? a[j] * (double)j : a[j]) * b[k - j];
    return sum;
}

/* The long sums of an order are made together, which shares their loads. They go in pairs from
   the middle outwards, so that the processor can start before the latest coefficients are known. */
struct sum { vec early, late; };

INLINE struct sum middle(const vec *a, const vec *b, int k, int weighted) {
    vec x = weighted ? a[k / 2] * (double)(k / 2) : a[k / 2];
    return (struct sum){all(-0.0), k % 2 ? all(-0.0) : x * b[k / 2]};
}

INLINE void add_pair(struct sum *sum, const vec *a, const vec *b, int k, int j, int weighted) {
    int is_square = a == b && !weighted;
    sum->early += (weighted ? a[j] * (double)j : a[j]) * b[k - j];
    if (!is_square) sum->late += (weighted ? a[k - j] * (double)(k - j) : a[k - j]) * b[j];
}

INLINE vec total(struct sum sum, const vec *a, const vec *b, int weighted) {
    return sum.early * (a == b && !weighted ? 2.0 : 1.0) + sum.late;
}

INLINE vec product(vec sum, const vec *a, int da, const vec *b, int db, int k) {
    if (a == b) return k <= da ? sum + (a[0] + a[0]) * a[k] : sum;
    if (k <= da) sum += a[k] * b[0];
    if (k <= db) sum += a[0] * b[k];
    return sum;
}

INLINE vec quotient(vec sum, const vec *a, int da, const vec *b, int db, const vec *result, int k) {
    if (k <= db) sum += b[k] * result[0];
    return (term(a, da, k) - sum) * (1 / b[0]);
}

/* y' = w u' */
INLINE vec chain(vec sum, const vec *u, int du, const vec *w, int dw, int k) {
    if (du == 1) return u[1] * (1.0 / k) * term(w, dw, k - 1);
    return k <= du ? sum * (1.0 / k) + u[k] * w[0] : sum * (1.0 / k);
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
