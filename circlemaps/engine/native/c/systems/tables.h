/* Signals and presynaptic trains, of which each lane may have its own. */
#pragma once
#include "../vector.h"

/* Entry k + 1 of each column belongs to stretch k. The knots begin and end with infinities. */
struct columns {
    int64_t length;
    const double *knot, *level, *incline;
};

struct table {
    const struct columns *of[WIDTH];
    int shared; /* by all the lanes */
    int64_t *cursor; /* the entry that each lane used last */
};

/* What the generated routines see. */
struct job {
    struct table tables[TABLES + 1];
    int64_t cursors[TABLES + 1][WIDTH];
};

/* Time moves on by one knot at a time, so the search is seldom needed. */
INLINE int64_t locate(const struct columns *c, int64_t *cursor, double x) {
    const double *knot = c->knot;
    int64_t low = *cursor, high = c->length - 1;
    if (!(knot[low] <= x)) high = low, low = 0;
    else if (x < knot[low + 1]) return low;
    else if (low + 2 <= high && x < knot[low + 2]) return *cursor = low + 1;
    while (high - low > 1) {
        int64_t middle = (low + high) / 2;
        if (knot[middle] <= x) low = middle; else high = middle;
    }
    return *cursor = low;
}

INLINE int in_step(const struct table *table, vec x) {
    return table->shared && lanes_of(is(x, x[0])) == (1u << WIDTH) - 1;
}

static __attribute__((unused)) vec v_stretch(const struct table *table, vec x) {
    if (in_step(table, x)) return all(locate(table->of[0], table->cursor, x[0]) - 1);
    EACH_LANE(i) x[i] = locate(table->of[i], table->cursor + i, x[i]) - 1;
    return x;
}

#define COLUMN(name) \
    INLINE vec v_##name(const struct table *table, vec k) { \
        if (in_step(table, k)) return all(table->of[0]->name[(int64_t)k[0] + 1]); \
        EACH_LANE(i) k[i] = table->of[i]->name[(int64_t)k[i] + 1]; \
        return k; \
    }
COLUMN(knot)
COLUMN(level)
COLUMN(incline)
