/* The first root of a gap, by steps that cannot pass one. search.py explains the method. */
#pragma once
#include "vector.h"

#define MAX_PROBES 32
#define LEAST_BEND 1e-200 /* keeps the step of a straight gap from 0/0 */

struct gap { vec gap, speed, bend, most_bend, most_jerk; };

struct search {
    vec t, span, noise; /* given */
    vec h, slack, speed, bend;
    mask going, armed, found;
    mask grazes;    /* whether the gap turns within CLOSE roundings of zero */
    mask ends_near; /* whether it is that small at the end of the span */
};

INLINE void search_begin(struct search *s, vec t, vec span, vec noise, mask going) {
    s->t = v_abs(t), s->span = span, s->noise = noise;
    s->h = where(going, ZERO, span), s->slack = s->bend = ZERO, s->speed = all(1);
    s->going = going, s->armed = s->found = s->grazes = s->ends_near = NONE;
}

/* Takes the gap at s->h, and moves on. */
INLINE void search_step(struct search *s, struct gap at, int is_last) {
    vec h = s->h, gap = at.gap, speed = at.speed;
    mask going = s->going, rising = lt(ZERO, speed);
    vec slack = s->noise + v_abs(speed) * EPSILON * (s->t + h);
    mask is_open = lt(slack, gap);
    mask touch = going & le(gap, slack) & (s->armed | rising | lt(gap, -slack));
    s->armed |= is_open;
    mask is_near = going & lt(v_abs(gap), CLOSE * slack);
    if (any(is_near)) {
        s->grazes |= is_near & le(speed * speed, 2 * CLOSE * slack * v_abs(at.bend));
        s->ends_near |= is_near & le(s->span, h);
    }

    vec g = v_max(gap, slack), near = 1.5 * g * rough_inverse(speed);
    vec local = at.bend + at.most_jerk * near * (1.0 / 3), anywhere = at.most_bend + LEAST_BEND;
    mask is_local = rising & lt(local, anywhere);
    vec most = where(is_local, local, anywhere), twice = g + g;
    vec root = v_sqrt(v_max(speed * speed + most * twice, ZERO));
    vec safe = where(rising, twice, root - speed) / where(rising, speed + root, most);
    vec ahead = h + where(is_local, v_min(safe, near), safe);
    mask exact = is_local & lt(safe, near) & is_open & le(ahead, s->span)
        & le(at.most_jerk * near * near * near * 8, slack);

    mask found = touch | (going & exact), ended = le(s->span, h);
    vec next = v_min(s->span, ahead);
    if (any(touch)) {
        mask is_steep = rising & lt(8 * v_abs(at.bend) * slack, speed * speed);
        vec nudged = h + where(is_steep, gap / speed, ZERO);
        next = where(touch, v_min(v_max(nudged, ZERO), s->span), next);
    }
    s->h = where(is_last ? found : going, next, h);
    s->slack = where(found, slack, s->slack);
    s->speed = where(found, speed, s->speed);
    s->bend = where(found, at.bend, s->bend);
    s->found |= found;
    s->going = is_last ? NONE : going & ~found & ~ended & le(h, ahead);
}

/* How far the root moves for each unit of error in the gap. */
INLINE vec search_slowness(const struct search *s) {
    vec speed = v_abs(s->speed), flat = v_abs(s->bend) * s->slack;
    if (any(lt(speed * speed, flat))) speed = v_max(speed, v_sqrt(flat));
    return rough_inverse(speed);
}
