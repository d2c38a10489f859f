/* Runs without noise, by the 5(4) pair of Dormand and Prince (1980). Each lane has its own step. */
#pragma once
#include "events.h"

#define NEAR_END 2e-3     /* of a step, within which a cubic is as good as the step itself */
#define MOST_STALLS 20000 /* steps too short to change the time, as in the upswing of a spike */
#define PACE_STEPS (1 << 18)

static const double NODE[7] = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
static const double WEIGHT[7][6] = {
    {0},
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double ERROR[7] = {
    71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40,
};
static const double BULGE[7] = { /* Shampine's (1986) continuous extension */
    -12715105075. / 11282082432, 0, 87487479700. / 32700410799, -10690763975. / 1880347072,
    701980252875. / 199316789632, -1453857185. / 822651844, 69997945. / 29380423,
};

struct control {
    vec h, aim;          /* the step that the error allows; a shorter one that ends at an event */
    vec last_error;      /* its logarithm */
    vec area[VARIABLES]; /* the integral of each variable's size over time */
    vec stalls, culprit; /* since the time last changed */
};

/* Takes the step, and returns its error as a multiple of the tolerance. */
INLINE vec attempt(const struct batch *b, struct pack *p, const struct control *c, struct step *s) {
    vec drift = ERROR[0] * p->climb;
    EACH(j, SIZE) s->k[0][j] = p->f[j];
    EACH(n, 6) {
        EACH(j, SIZE) {
            vec sum = ZERO;
            EACH(m, n + 1) sum += WEIGHT[n + 1][m] * s->k[m][j];
            s->y[j] = p->y[j] + s->h * sum;
        }
        s->climb = rates(p, n < 4 ? p->t + NODE[n + 1] * s->h : s->t, s->y, s->k[n + 1]);
        drift += ERROR[n + 1] * s->climb;
    }
    s->gap = gap_at(p, s->t, s->y).gap;

    vec worst = ZERO, poison = 0 * s->gap, per_time = 1 / v_max(p->t - b->start, all(1e-300));
    vec tangent = TANGENT ? tangent_size(p) * fmax(1, 1e-7 / b->tolerance) : ZERO;
    mask brief = le(s->h, all(1e-9 * (b->end - b->start)));
    EACH(j, SIZE) {
        vec error = ZERO, size = tangent;
        EACH(m, 7) error += ERROR[m] * s->k[m][j];
        if (j < VARIABLES) {
            size = v_max(v_max(c->area[j] * per_time, all(b->floors[j])), v_abs(p->y[j]));
            /* No relative error can be asked of a variable as it first leaves zero. */
            size = where(brief & is(size, 0), all(INFINITY), v_max(size, v_abs(s->y[j])));
        }
        worst = v_max(worst, v_abs(error) / (size + 1e-290));
        if (MOVING_THRESHOLD && j == 0)
            worst = v_max(worst, v_abs(drift) / (size + v_abs(p->gap) + 1e-290));
        poison += 0 * error + 0 * s->y[j];
    }
    return where(is(poison, 0), worst * s->h / b->tolerance, all(INFINITY));
}

/* The cubic with these values and slopes at 0 and 1. */
INLINE double cubic(double a, double da, double b, double db, double x) {
    double rise = b - a;
    return a + x * (da + x * (3 * rise - 2 * da - db + x * (da + db - 2 * rise)));
}

static void interpolate(const struct pack *p, const struct step *s, int i, double x, double *y) {
    double h = s->h[i];
    for (int j = 0; j < SIZE; j++) {
        double bulge = 0;
        for (int m = 0; m < 7; m++) bulge += BULGE[m] * s->k[m][j][i];
        y[j] = cubic(p->y[j][i], h * s->k[0][j][i], s->y[j][i], h * s->k[6][j][i], x)
            + h * bulge * (x * (1 - x)) * (x * (1 - x));
    }
}

/* The first point inside the step at which the gap turns back near zero or beyond it, or 1.
 * A step that ends there cannot hide a crossing. */
static double first_turn(double a, double da, double b, double db) {
    double square = 3 * (da + db - 2 * (b - a)), linear = 3 * (b - a) - 2 * da - db, first = 1;
    double q = -(linear + copysign(sqrt(linear * linear - square * da), linear));
    double turns[2] = {q / square, da / q}, margin = 0.02 * (fabs(da) + fabs(db));
    for (int n = 0; n < 2; n++) {
        double x = turns[n], value = cubic(a, da, b, db, x);
        if (x > NEAR_END && x < fmin(first, 1 - NEAR_END) && (a < 0 ? value : -value) > -margin)
            first = x;
    }
    return first;
}

static double root(double a, double da, double b, double db) {
    double low = 0, high = 1;
    for (int n = 0; n < 54; n++) {
        double middle = (low + high) / 2;
        if (cubic(a, da, b, db, middle) < 0) low = middle; else high = middle;
    }
    return high;
}

/* Looks for crossings in the accepted steps. A step is either withdrawn, to be aimed at the event,
 * or crosses at the `fraction` of it that is returned, which is otherwise NaN. */
INLINE vec find_crossings(struct pack *p, struct control *c, const struct step *s, vec *accepted) {
    vec fraction = all(NAN), da = s->h * p->climb, db = s->h * s->climb;
    mask near = le(v_min(v_abs(p->gap), v_abs(s->gap)), v_abs(da) + v_abs(db))
        | le(p->gap * s->gap, ZERO);
    if (RESETS_VOLTAGE) near &= on(p->free);
    EACH_OF(i, on(*accepted) & near) {
        double x = first_turn(p->gap[i], da[i], s->gap[i], db[i]);
        if (x == 1 && p->below[i] && s->gap[i] >= 0) {
            x = root(p->gap[i], da[i], s->gap[i], db[i]);
            if (x <= NEAR_END || x >= 1 - NEAR_END) fraction[i] = x, x = 1;
            else x *= 1 + NEAR_END / 4;
        }
        if (x < 1) c->aim[i] = x * s->h[i], (*accepted)[i] = 0;
    }
    return fraction;
}

/* Moves the accepted lanes to the end of their steps, or to their crossings. */
INLINE void advance(struct batch *b, struct pack *p, struct step *s, mask accepted, vec fraction) {
    double y[SIZE];
    mask crossing = le(ZERO, fraction);
    vec reached = where(lt(fraction, all(1)), v_min(p->t + fraction * s->h, s->t), s->t);
    EACH_OF(i, accepted & lt(p->next_sample, reached))
        while (p->next_sample[i] < reached[i]) {
            interpolate(p, s, i, (p->next_sample[i] - p->t[i]) / s->h[i], y);
            store_sample(b, p, i, y);
        }
    EACH_OF(i, crossing) {
        interpolate(p, s, i, fraction[i], y);
        cross(b, p, i, reached[i], y);
        for (int j = 0; j < SIZE; j++) s->y[j][i] = y[j];
    }
    p->t = where(accepted, reached, p->t);
    p->gap = where(accepted, s->gap, p->gap);
    p->climb = where(accepted, s->climb, p->climb);
    EACH(j, SIZE) {
        p->y[j] = where(accepted, s->y[j], p->y[j]);
        p->f[j] = where(accepted, s->k[6][j], p->f[j]);
    }
    if (any(crossing)) p->gap = gap_at(p, p->t, p->y).gap;
    if (settle(b, p, crossing) || any(crossing)) refresh(p);
}

/* Gustafsson's (1991) controller, which keeps the step steady where stability limits it. */
INLINE void choose_step(const struct batch *b, struct control *c, vec h, vec error) {
    mask good = le(error, all(1));
    vec logarithm = rough_log(v_min(v_max(error, all(1e-8)), all(1e8)));
    vec factor = 0.9 * v_exp(where(good, 0.04 * c->last_error - 0.17 * logarithm, -0.2 * logarithm));
    vec next = h * v_min(v_max(factor, all(0.2)), all(5));
    c->h = v_min(where(good & lt(h, c->h), v_max(next, c->h), next), all(b->step));
    c->last_error = where(good, v_max(logarithm, all(-9)), c->last_error);
}

static void run_pack(struct batch *b, struct pack *p) {
    struct control c = {.h = all(fmin(b->step, 1e-6 * (b->end - b->start))), .aim = all(INFINITY)};
    struct step s;
    vec before = p->t;
    c.culprit = all(-1);
    for (int64_t count = 1; any(on(p->live)) && !interrupted(b); count++) {
        mask live = on(p->live);
        vec stop = barrier(b, p), start = p->t;
        s.h = v_min(v_min(c.h, c.aim), stop - p->t);
        s.t = where(lt(s.h, stop - p->t), v_min(p->t + s.h, stop), stop);
        vec error = attempt(b, p, &c, &s), accepted = flag_of(live & le(error, all(1)));
        choose_step(b, &c, s.h, error);
        c.aim = all(INFINITY);
        p->steps += 1;
        EACH_OF(i, live & ~is_finite(error)) c.culprit[i] = first_broken(&s, 7, i);
        vec fraction = find_crossings(p, &c, &s, &accepted);
        EACH(j, VARIABLES) c.area[j] += where(on(accepted), s.h * v_abs(p->y[j]), ZERO);
        advance(b, p, &s, on(accepted), fraction);
        c.stalls = where(lt(start, p->t), ZERO, c.stalls + 1);
        c.culprit = where(lt(start, p->t), all(-1), c.culprit);
        EACH_OF(i, on(p->live) & (lt(all(MOST_STALLS), c.stalls) | lt(c.h, all(1e-280)))) {
            p->run[i]->culprit = c.culprit[i];
            finish(b, p, i, INVALID);
        }
        if (count % PACE_STEPS == 0) check_pace(b, p, lt(c.stalls, all(100)), &before, PACE_STEPS);
    }
}

void cm_run(struct batch *b) {
    struct pack p;
    for (int64_t first = 0; first < b->count && !interrupted(b); first += WIDTH) {
        begin(b, &p, first);
        run_pack(b, &p);
    }
}
