/* Runs without noise, by the 5(4) pair of Dormand and Prince (1980). Each lane has its own step. */
#pragma once
#include "dormand_prince.h"

#define NEAR_END 2e-3     /* of a step, within which a cubic is as good as the step itself */
#define MOST_STALLS 20000 /* steps too short to change the time, as in the upswing of a spike */
#define PACE_STEPS (1 << 18)
#define NEAR_MISS 0.02       /* of the end slopes: a cubic that turns so near may hide a crossing */
#define FIRST_STEP 1e-6      /* of the run: cautious, and cheap, since steps can grow fivefold */
#define SHORTEST_STEP 1e-280 /* near underflow: a run that needs less has met a singularity */

/* The first point inside the step at which the gap turns back near zero or beyond it, or 1.
 * A step that ends there cannot hide a crossing. */
static double first_turn(double a, double da, double b, double db) {
    double square = 3 * (da + db - 2 * (b - a)), linear = 3 * (b - a) - 2 * da - db, first = 1;
    double q = -(linear + copysign(sqrt(linear * linear - square * da), linear));
    double turns[2] = {q / square, da / q}, margin = NEAR_MISS * (fabs(da) + fabs(db));
    for (int n = 0; n < 2; n++) {
        double x = turns[n], value = cubic(a, da, b, db, x);
        if (x > NEAR_END && x < fmin(first, 1 - NEAR_END) && (a < 0 ? value : -value) > -margin)
            first = x;
    }
    return first;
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

/* Ends the upstrokes that have become too fast for the clock to show. */
static void end_upstrokes(struct batch *b, struct pack *p, struct control *c, mask stalled) {
    mask arrived = leap(p, stalled, EPSILON * v_abs(p->t), b->tolerance);
    if (!any(arrived)) return;
    cross_now(b, p, arrived);
    settle(b, p, NONE);
    refresh(p);
    c->h = where(arrived, v_max(c->h, EPSILON * v_abs(p->t)), c->h);
}

static void run_pack(struct batch *b, struct pack *p) {
    struct control c = {.tolerance = b->tolerance, .aim = all(INFINITY)};
    c.h = all(fmin(b->step, FIRST_STEP * (b->end - b->start)));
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
        mask stalled = on(p->live) & on(c.stalls) & on(accepted);
        if (RESETS_VOLTAGE && !TANGENT && any(stalled)) end_upstrokes(b, p, &c, stalled);
        EACH_OF(i, on(p->live) & (lt(all(MOST_STALLS), c.stalls) | lt(c.h, all(SHORTEST_STEP)))) {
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
