/* A table of the spike map at one parameter point: polynomials on pieces of the period.
   tables.py says why a piece that passes the tests here hides nothing between its nodes. */
#pragma once
#include "steps.h"

#define TERMS 14 /* of a polynomial. With the checks, its nodes fill whole vectors */
#define CHECKS 2 /* true spikes that are not fitted */
#define SAMPLES (TERMS + CHECKS)
#define FIRST_DEPTH 4 /* halvings of the period that give the widest pieces */
#define LAST_DEPTH 10
#define FINEST (1 << LAST_DEPTH) /* the number of *places*, which are the narrowest pieces */
#define MOST_PIECES 255 /* enough for a dozen jumps, each halved down to the finest pieces */

#define TIME_ROUNDINGS 4   /* by which a polynomial may be off, as the true search may */
#define SLOPE_ROUNDINGS 32 /* likewise for log|slope|, a sum of several rounded logarithms */
#define NOISIEST 8         /* times that, which a check may miss by if the search is so noisy */
#define CLEARANCE 0x1p-30  /* periods between a piece and any break: far beyond a close call */
#define MOST_PERIODS 0x1p16 /* in a time whose phase is still good to well within CLEARANCE */
#define NODE_BUDGET 4096   /* segments, so that a node which never fires costs little */

/* A piece is a row of numbers: the coefficients of a polynomial in x, which runs from -1 to 1, and
   two more. The next spike is that polynomial plus CYCLES periods, and PARTS such pieces would
   fill a period. A second row, TO_SLOPES further on, has the
   polynomial for log|slope|, and the slope's sign. */
enum { CYCLES = TERMS, PARTS, SIGN = TERMS };

/* A part of the period that has no polynomial. Hole k has the halves 2k and 2k + 1, and hole 1
   would be the whole period. */
struct hole { int64_t since, visits; /* the step at which it was made, and its use since then */ };

struct map_table {
    /* For each place, and last for a time whose phase is not known well enough: */
    uint8_t entry[FINEST + 1]; /* its piece, or NO_PIECE */
    uint8_t depth[FINEST + 1]; /* of its hole, or CLOSED if that is left to the search for good */
    int count, sampled;        /* pieces, and the times that true spikes were taken for one */
    double errors[MOST_PIECES]; /* of a step by each piece */
    struct hole holes[2 * FINEST];
    double rows[2 * MOST_PIECES * SAMPLES] __attribute__((aligned(64)));
};
enum { NO_PIECE = MOST_PIECES, CLOSED = 0, TO_SLOPES = MOST_PIECES * SAMPLES };

/* What it takes to build pieces, for any point. */
struct builder {
    struct job job;
    stepper *step;
    int wants_slope;
    double x[SAMPLES];                   /* Chebyshev's extreme points, and then the checks */
    double to_chebyshev[TERMS][SAMPLES]; /* row j: the coefficients that node j contributes */
    double to_powers[TERMS][SAMPLES];    /* row k: Chebyshev's polynomial k. Rows are padded */
};

static void start_builder(struct builder *b, const struct job *job, stepper *step, int wants_slope) {
    const int last = TERMS - 1;
    *b = (struct builder){*job, step, wants_slope};
    b->job.budget = NODE_BUDGET;
    for (int j = 0; j < TERMS; j++) {
        b->x[j] = -cos(M_PI * j / last);
        for (int k = 0; k < TERMS; k++)
            b->to_chebyshev[j][k] = cos(M_PI * (k * (last - j) % (2 * last)) / last) * 2 / last
                / (j % last ? 1 : 2) / (k % last ? 1 : 2);
    }
    /* Midway between nodes, where the error of interpolation peaks, and one in each half. */
    b->x[TERMS] = -cos(M_PI * 3.5 / last), b->x[TERMS + 1] = -cos(M_PI * 8.5 / last);
    b->to_powers[0][0] = b->to_powers[1][1] = 1;
    for (int k = 2; k < TERMS; k++)
        for (int j = 0; j <= k; j++)
            b->to_powers[k][j] = (j ? 2 * b->to_powers[k - 1][j - 1] : 0) - b->to_powers[k - 2][j];
}

/* Estrin's scheme, with the constant added last so that only one rounding is of its size. */
INLINE vec polynomial(const vec *c, vec x) {
    vec x2 = x * x, x4 = x2 * x2;
    vec low = (c[1] + c[2] * x) + (c[3] + c[4] * x) * x2;
    vec middle = (c[5] + c[6] * x) + (c[7] + c[8] * x) * x2;
    vec high = (c[9] + c[10] * x) + (c[11] + c[12] * x) * x2 + c[13] * x4;
    return c[0] + x * (low + (middle + high * x4) * x4);
}

/* The place of each time, as an index. `part` is the same, counted on from time 0. */
INLINE vec place_of(vec t, vec frequency, vec *part) {
    *part = v_floor(t * frequency * FINEST);
    vec place = *part - v_floor(*part * (1.0 / FINEST)) * FINEST;
    return where(lt(v_abs(*part), all(MOST_PERIODS * FINEST)), place, all(FINEST));
}

/* Moves spikes on by their pieces `c`, and returns the polynomials' argument. */
INLINE vec step_by(const vec *c, vec part, vec period, vec frequency, vec *cycles, vec *t) {
    vec turns = part * (1.0 / FINEST), whole = v_floor(turns);
    vec middle = 2 * v_floor((turns - whole) * c[PARTS]) + 1;
    vec x = (*t - whole * period) * (frequency * 2 * c[PARTS]) - middle;
    *t = polynomial(c, x), *cycles += whole + c[CYCLES];
    return x;
}

static void combine(double *restrict sum, const double (*rows)[SAMPLES], const double *weights) {
    vec total[SAMPLES / WIDTH] = {0}, row;
    for (int j = 0; j < TERMS; j++)
        _Pragma("GCC unroll 8") for (int g = 0; g < SAMPLES / WIDTH; g++)
            memcpy(&row, rows[j] + g * WIDTH, sizeof row), total[g] += row * weights[j];
    memcpy(sum, total, TERMS * sizeof *sum);
}

/* Interpolates small values `y` at the nodes. Returns whether the series has died away to what is
   `allowed`, which a jump between any two nodes prevents, and meets the checks to their `noise`. */
static int fit(const struct builder *b, double *c, const double *y, double allowed, double noise) {
    double series[TERMS];
    combine(series, b->to_chebyshev, y);
    combine(c, b->to_powers, series);
    /* The error is about the first term left out. Those kept fall at least fourfold towards it. */
    int is_good = fabs(series[TERMS - 1]) <= 2 * allowed && fabs(series[TERMS - 2]) <= 16 * allowed;
    for (int j = TERMS; j < SAMPLES; j++) {
        double value = 0;
        for (int k = TERMS - 1; k >= 0; k--) value = value * b->x[j] + c[k];
        is_good &= fabs(value - y[j]) <= noise;
    }
    return is_good;
}

/* A lower bound on the size of the polynomial's derivative. It is positive only if monotone. */
static double least_slope(const double *c) {
    double least = fabs(c[1]);
    for (int k = 2; k < TERMS; k++) least -= k * fabs(c[k]);
    return least;
}

/* A few roundings of the period and the interval. A steep map multiplies that of its argument. */
static double allowed_error(const struct steps *s, const double *y, double from, double to,
                            double period) {
    double steepness = fabs(y[TERMS - 1] - y[0]) / (to - from);
    double interval = s->cycles.lanes[0] * period + s->t.lanes[0] - from;
    return TIME_ROUNDINGS * EPSILON * (period * fmax(1, steepness) + interval);
}

static int is_plain(const struct job *job, int64_t point, double from, double to, double period) {
    vec columns[PARAMETERS + 1];
    for (int p = 0; p < PARAMETERS; p++)
        columns[p] = all(job->parameters[point * (PARAMETERS + 1) + p]);
    struct kept kept;
    model_prepare(job, &kept, columns);
    vec low = all(fmin(from, to) - CLEARANCE * period), high = all(fmax(from, to) + CLEARANCE * period);
    return model_features(job, &kept, low, high).is_plain[0] == 1;
}

static int fit_slopes(const struct builder *b, double *c, const struct steps *s) {
    double y[SAMPLES], base = s->log_slope.lanes[TERMS / 2];
    for (int j = 0; j < SAMPLES; j++) y[j] = s->log_slope.lanes[j] - base;
    double allowed = SLOPE_ROUNDINGS * EPSILON * fmax(1, fabs(base));
    if (!fit(b, c, y, allowed, 2 * allowed)) return 0;
    c[0] += base, c[SIGN] = copysign(1, s->slope.lanes[0]);
    return 1;
}

/* Tries to make the table's next piece, to fill a hole. */
static int build(struct builder *b, struct map_table *table, int hole, int depth, int64_t point,
                 double period) {
    double *c = table->rows + table->count * SAMPLES;
    int parts = 1 << depth, middle = 2 * (hole - parts) + 1; /* in halves of the piece */
    struct steps s;
    s.count = SAMPLES, s.wants_slope = b->wants_slope;
    double rate = 1 / period * (2 * parts), y[SAMPLES];
    for (int j = 0; j < SAMPLES; j++)
        s.points[j] = point, s.t.lanes[j] = (b->x[j] + middle) / rate;
    double from = s.t.lanes[0], to = s.t.lanes[TERMS - 1];
    if (!is_plain(&b->job, point, from, to, period)) return 0;

    b->step(&b->job, &s);
    table->sampled++;
    double cycles = s.cycles.lanes[TERMS / 2], base = s.t.lanes[TERMS / 2], noise = INFINITY, worst = 0;
    for (int j = 0; j < SAMPLES; j++) {
        if (s.status.lanes[j] != OK) return 0;
        y[j] = (s.cycles.lanes[j] - cycles) * period + s.t.lanes[j] - base;
        if (s.error.lanes[j] < noise) noise = s.error.lanes[j];
        if (s.error.lanes[j] > worst) worst = s.error.lanes[j];
    }
    /* No piece may be worse than the search's own estimate of its error, which can be generous. */
    double allowed = fmin(noise, allowed_error(&s, y, from, to, period));
    noise = fmin(noise, NOISIEST * allowed);
    if (s.close_calls || !fit(b, c, y, allowed, noise)) return 0;
    /* By Markov's inequality, an error moves the derivative by the degree squared times as much. */
    if (!(least_slope(c) > TERMS * TERMS * noise)) return 0;
    if (!is_plain(&b->job, point, base + y[0], base + y[TERMS - 1], period)) return 0;
    c[0] += base, c[CYCLES] = cycles, c[PARTS] = parts;
    table->errors[table->count] = worst + noise; /* that of the nodes, and that of the fit */
    return !b->wants_slope || fit_slopes(b, c + TO_SLOPES, &s);
}

static void clear_table(struct map_table *table) {
    table->count = table->sampled = 0;
    memset(table->entry, NO_PIECE, FINEST + 1);
    memset(table->depth, FIRST_DEPTH, FINEST), table->depth[FINEST] = CLOSED;
    memset(table->holes + (1 << FIRST_DEPTH), 0, sizeof(struct hole) << FIRST_DEPTH);
}

#define HORIZON 2048   /* steps that an orbit is taken to go on for, or as many as it has made */
#define LEAST_VISITS 3 /* from which to judge how often a hole is visited */
#define FREE_FAILURES 24 /* attempts that may fail at first, as many as a map with a jump needs, */
#define MOST_WASTE 0.125 /* and the share of the orbit's spikes that may go on further ones */

/* Counts a visit to a place without a piece, and fills or halves its hole if that now pays: if at
   this rate it will have twice as many visits as a piece costs spikes, since about half of all
   attempts fail. The orbit's length plays no part, so a longer one begins with the shorter. */
static void visit(struct builder *b, struct map_table *table, int place, int64_t step, int64_t point,
                  double period) {
    int depth = table->depth[place], size = FINEST >> depth;
    int hole = (FINEST + place) >> (LAST_DEPTH - depth);
    if (depth == CLOSED || table->count == MOST_PIECES) return;
    struct hole *use = &table->holes[hole];
    double ahead = step > HORIZON ? step : HORIZON;
    if (++use->visits < LEAST_VISITS || use->visits * ahead < 2.0 * SAMPLES * (step - use->since))
        return;
    if ((table->sampled - table->count - FREE_FAILURES) * SAMPLES > step * MOST_WASTE) return;
    int first = place & -size;
    if (build(b, table, hole, depth, point, period)) {
        memset(table->entry + first, table->count++, size);
        return;
    }
    memset(table->depth + first, depth < LAST_DEPTH ? depth + 1 : CLOSED, size);
    if (depth < LAST_DEPTH) table->holes[2 * hole] = table->holes[2 * hole + 1] = (struct hole){step};
}
