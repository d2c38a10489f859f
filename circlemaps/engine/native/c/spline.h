/* Orbits of maps that are given by cubic splines. spline.py explains them. Times are in periods. */
#pragma once
#include <math.h>
#include <stdint.h>

struct piece { double left, c0, c1, c2, c3; }; /* the coefficients are in the time since `left` */

#define TOGETHER 8 /* orbits that advance in turn, so that none waits for its own last step */

/* Orbit i belongs to the map whose pieces are first[i], ..., and starts at times[i][0]. */
void cm_spline_orbits(const struct piece *pieces, const int64_t *first, const int64_t *sizes,
                      int64_t count, int64_t length, double *times, double *slopes) {
    for (int64_t begin = 0; begin < count; begin += TOGETHER)
        for (int64_t n = 0; n < length; n++)
            for (int64_t i = begin; i < count && i < begin + TOGETHER; i++) {
                const struct piece *p = pieces + first[i];
                double t = times[i * (length + 1) + n], whole = floor(t - p->left), x = t - whole;
                for (int64_t size = sizes[i]; size > 1; size -= size / 2)
                    p += (p[size / 2].left <= x) * (size / 2);
                double h = x - p->left;
                times[i * (length + 1) + n + 1] = whole + (p->c0 + h * (p->c1 + h * (p->c2 + h * p->c3)));
                slopes[i * length + n] = p->c1 + h * (2 * p->c2 + 3 * h * p->c3);
            }
}
