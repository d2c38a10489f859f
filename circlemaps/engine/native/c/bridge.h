/* What happens within one step of a noisy trial: whether it crossed the threshold, when, and the
 * rest of the step after the reset. noisy_arrays.py is the same in numpy. */
#pragma once
#include "random.h"

enum stream { STEPS, BRIDGES, LEGS };
#define LEG_BITS 20 /* a step may be cut into 2^LEG_BITS legs */
/* A bridge whose gaps multiply to more than this many variances crosses too rarely to draw. */
#define FAR 11.5
/* Of a step. The rest of an upstroke that is so brief is left out, since its rate may overflow. */
#define INSTANT 0x1p-60

/* Trials that are part of the way through a step, one to a lane. */
struct legs {
    vec now, end, instant, h, voltage, next, first, last, variance, wake, status;
    mask going, crossed; /* crossed: in the leg of length h from (now, voltage) to next */
    uvec trial, height;
    vec gaussian[2], side; /* with height, the draws for the time of one crossing and for one leg */
};

/* A Brownian bridge between gaps a and b reaches 0 with probability exp(-2ab / variance). */
INLINE vec height_of(uvec word) { return -0.5 * log_positive(centred(word & LOW_WORD, 32)); }
INLINE mask crosses(vec a, vec b, vec variance, uvec word) {
    if (!any(le(a * b, FAR * variance))) return le(a, ZERO);
    return le(a, ZERO) | le(a * b, variance * height_of(word));
}

/* The fraction x of the leg at which it first does. x / (1 - x) is inverse Gaussian, drawn as by
 * Michael, Schucany and Haas (1976). The sag of the noiseless path below its chord delays it. */
INLINE vec first_passage(vec a, vec b, vec variance, vec sag, vec gaussian, vec uniform) {
    b = v_abs(b);
    vec p = a * b, q = 0.5 * variance * gaussian * gaussian, d = p + q + v_sqrt(q * (q + 2 * p));
    mask is_early = le(uniform * (d + p), d);
    vec x = where(is_early, a * a, d) / (d + where(is_early, a * a, b * b));
    x += x * (1 - x) * v_max(v_min(sag / (a + b), all(1)), all(-1));
    return where(le(a, ZERO), ZERO, x);
}

INLINE void fail(struct legs *l, mask which, enum status status) {
    l->status = where(which, all(status), l->status);
    l->going &= ~which;
}

INLINE void draw(struct legs *l, struct words bits) {
    gaussian_pair(bits.word[0], bits.word[1], l->gaussian);
    l->side = centred(bits.word[2] & LOW_WORD, 32);
    l->height = bits.word[3];
}

/* Resets the lanes that have crossed, and returns the times of their spikes. */
INLINE vec fire(const struct job *job, struct kept *kept, struct legs *l) {
    mask fired = l->crossed;
    vec middle = 0.5 * (l->voltage + l->next);
    vec sag = model_bend(job, kept, l->now + 0.5 * l->h, middle).curvature * 0.5 * l->h * l->h;
    vec x = first_passage(l->first - l->voltage, l->last - l->next, l->variance, sag,
                          l->gaussian[0], l->side);
    vec spike = v_min(l->now + x * l->h, l->end);
    struct launch_result launch = model_launch(job, kept, spike);
    l->now = where(fired, spike, l->now);
    l->voltage = where(fired, launch.voltage, l->voltage);
    l->wake = where(fired, spike + launch.refractory, l->wake);
    fail(l, fired & ~lt(launch.voltage, launch.threshold), RESET);
    fail(l, fired & ~is_finite(launch.voltage + launch.threshold + x), INVALID);
    if (REFRACTORY) l->now = where(l->going, v_max(l->now, l->wake), l->now);
    l->going &= lt(l->now, l->end);
    return spike;
}

/* Takes every lane to the end of the step, or as far as its stiffness allows. */
INLINE void take_leg(const struct job *job, struct kept *kept, struct legs *l) {
    struct pace_result pace = model_pace(job, kept, l->now, l->voltage);
    vec rest = l->end - l->now, stiffness = pace.stiffness;
    mask is_cut = l->going & lt(all(1), stiffness * rest * rest);
    l->h = any(is_cut) ? where(is_cut, 1 / v_sqrt(stiffness), rest) : rest;
    while (!LINEAR) {
        mask is_rash = l->going & lt(l->instant, l->h)
            & lt(all(1), model_ahead(job, kept, l->now, l->h, l->voltage).surge);
        if (!any(is_rash)) break;
        l->h = where(is_rash, 0.5 * l->h, l->h), is_cut |= is_rash;
    }
    struct leg_result leg = model_leg(job, kept, l->now, l->h, l->voltage, l->gaussian[1]);
    l->next = leg.voltage, l->first = leg.first, l->last = leg.last, l->variance = leg.variance;
    vec a = leg.first - l->voltage, b = leg.last - leg.voltage;
    mask arrived = LINEAR ? NONE : l->going & lt(ZERO, pace.rate) & le(a, l->instant * pace.rate);
    if (any(arrived)) { /* it is on the threshold at once */
        arrived &= le(pace.rate, model_top(job, kept, l->now).rate);
        l->voltage = where(arrived, leg.first, l->voltage);
        a = where(arrived, ZERO, a), b = where(arrived, ZERO, b);
    }
    fail(l, l->going & ~arrived & ~(is_finite(a + b) & lt(ZERO, l->h)), INVALID);
    l->crossed = l->going & crosses(a, b, leg.variance, l->height);
    mask moved = l->going & ~l->crossed;
    l->voltage = where(moved, l->next, l->voltage);
    l->now = where(moved, l->now + l->h, l->now);
    l->going = l->crossed | (moved & is_cut);
}
