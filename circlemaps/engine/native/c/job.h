/* What Python hands to the compiled code. compiled.py declares the same structures. */
#pragma once
#include "vector.h"

enum status {
    OK, NEVER, BUDGET, INVALID, RESET, DEGENERATE, STOPPED, LOCKED, NEUTRAL, UNDECIDED, CLOSE_CALL
};

/* A sampled signal. Entry k + 1 of each column belongs to stretch k. */
struct table {
    int64_t length;
    const double *knot, *level, *incline;
};

struct job {
    int64_t count;            /* of parameter points */
    const double *parameters; /* a row for each point, ending with its period */
    const struct table *tables;
    double (*foreign)(double, void *);
    void *foreign_data;
    int64_t budget;           /* segments between two spikes */
    int64_t fuel;             /* segments and iterates in all, before the job stops itself */
    const volatile int32_t *stop;
    double accuracy;          /* for coarse.h: the error, in periods, at which a step aims */
};

INLINE int must_stop(struct job *job) { return --job->fuel < 0 || *job->stop; }

static __attribute__((unused)) vec v_stretch(const struct table *table, vec x) {
    const double *knot = table->knot;
    int64_t last = table->length - 2;
    double density = (last - 1) / (knot[last] - knot[1]);
    EACH_LANE(i) {
        int64_t low = 0, high = last + 1;
        double even = (x[i] - knot[1]) * density + 1; /* the answer, if samples are evenly spaced */
        if (even >= 1 && even < last) {
            int64_t guess = (int64_t)even;
            if (knot[guess - 1] <= x[i]) low = guess - 1;
            if (guess + 2 < high && x[i] < knot[guess + 2]) high = guess + 2;
        }
        while (high - low > 1) {
            int64_t middle = (low + high) / 2;
            if (knot[middle] <= x[i]) low = middle; else high = middle;
        }
        x[i] = low - 1;
    }
    return x;
}

INLINE vec entry(const double *column, int64_t length, vec k) {
    k = v_min(v_max(k + 1, ZERO), all(length - 1));
    EACH_LANE(i) k[i] = column[(int64_t)k[i]];
    return k;
}
INLINE vec v_knot(const struct table *t, vec k) { return entry(t->knot, t->length, k); }
INLINE vec v_level(const struct table *t, vec k) { return entry(t->level, t->length, k); }
INLINE vec v_incline(const struct table *t, vec k) { return entry(t->incline, t->length, k); }

/* Idle lanes hold NaN, which a user's function never sees. */
INLINE vec v_foreign(const struct job *job, vec x) {
    EACH_LANE(i) if (isfinite(x[i])) x[i] = job->foreign(x[i], job->foreign_data);
    return x;
}
