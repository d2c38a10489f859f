/* The drift of a noisy run over a step that is too long for it, as on the upstroke of a spike.
 * The step is subdivided under control of the error, and still has one increment of the noise, so
 * the steps that follow draw the same numbers. upstroke.py is the same in numpy, and gives the
 * reasons for these constants. */
#pragma once
#include "dormand_prince.h"

#define UPSTROKE_TOLERANCE 1e-7
#define INSTANT 1e-5
#define MOST_BEND 0.01
#define MOST_CHANGE 0.05
#define HIDDEN_BEND 1e-3
#define HIDDEN_CHANGE 0.1
#define MOST_SUBSTEPS 20000

/* The lanes whose Runge-Kutta stages show that the step does not resolve a rising voltage. */
INLINE mask is_steep(struct pack *p, const struct step *s, vec spread) {
    vec first = p->f[0], middle = s->k[1][0] + s->k[2][0], bend = v_abs(first - middle + s->k[3][0]);
    vec low = v_min(v_min(first, s->k[1][0]), v_min(s->k[2][0], s->k[3][0]));
    vec high = v_max(v_max(first, s->k[1][0]), v_max(s->k[2][0], s->k[3][0]));
    mask rising = on(p->live) & on(p->free) & on(low), arriving = rising & le(-p->gap, s->h * high);
    mask steep = rising & lt(MOST_BEND / 2 * middle, bend) & lt(HIDDEN_BEND * spread, s->h * bend);
    if (!any(arriving)) return steep;
    /* Stages stop at the threshold, so they may all have missed what lies on the way there. */
    vec y[SIZE], f[SIZE];
    EACH(j, SIZE) y[j] = p->y[j];
    y[0] -= 0.5 * p->gap;
    rates(p, p->t, y, f);
    low = v_min(low, f[0]), high = v_max(high, f[0]);
    return steep | (arriving & le((1 + MOST_CHANGE) * low, high)
                    & le(s->h * low + HIDDEN_CHANGE * spread, s->h * high));
}

/* Takes the drift's step again for `lanes`, and records what is due within it. Returns those that
 * reach the threshold, whose steps now end there. */
static mask follow_upstroke(struct batch *b, struct pack *p, struct step *whole, mask lanes) {
    struct control c = {.tolerance = UPSTROKE_TOLERANCE, .h = whole->h};
    struct step s;
    vec t = p->t, gap = p->gap, y[SIZE], done = ZERO;
    EACH(j, SIZE) y[j] = p->y[j];
    mask going = lanes, arrived = NONE;
    while (c.attempts < MOST_SUBSTEPS) {
        arrived |= leap(p, going, all(INSTANT * b->step), c.tolerance);
        if (!any(going &= ~arrived)) break;
        mask is_last = le(whole->h - done, c.h);
        s.h = where(going, v_min(c.h, whole->h - done), ZERO), s.t = t + (done + s.h);
        vec error = attempt(b, p, &c, &s), length = s.h;
        choose_step(b, &c, s.h, error);
        mask good = going & le(error, all(1)), crossing = good & le(ZERO, s.gap);
        EACH_OF(i, crossing) length[i] *= root(p->gap[i], s.h[i] * p->climb[i], s.gap[i], s.h[i] * s.climb[i]);
        done = where(good, done + length, done);
        double there[SIZE];
        EACH_OF(i, good & lt(p->next_sample, t + done))
            while (p->next_sample[i] < t[i] + done[i]) {
                interpolate(p, &s, i, (p->next_sample[i] - p->t[i]) / s.h[i], there);
                store_sample(b, p, i, there);
            }
        EACH_OF(i, crossing) {
            interpolate(p, &s, i, length[i] / s.h[i], there);
            for (int j = 0; j < SIZE; j++) s.y[j][i] = there[j];
        }
        p->t = t + done, p->gap = where(good, s.gap, p->gap), p->climb = where(good, s.climb, p->climb);
        EACH(j, SIZE) p->y[j] = where(good, s.y[j], p->y[j]), p->f[j] = where(good, s.k[6][j], p->f[j]);
        arrived |= crossing, going &= ~(crossing | (good & is_last));
    }
    EACH_OF(i, going) finish(b, p, i, done[i] + c.h[i] > done[i] ? BUDGET : INVALID);
    if (any(arrived)) p->y[0] -= where(arrived, gap_at(p, p->t, p->y).gap, ZERO);
    whole->h = where(arrived, done, whole->h), whole->t = where(arrived, p->t, whole->t);
    EACH(j, SIZE) whole->y[j] = where(lanes, p->y[j], whole->y[j]), p->y[j] = y[j];
    p->t = t, p->gap = gap;
    return arrived;
}
