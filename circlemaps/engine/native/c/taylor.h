/* One step of the Taylor method, as in taylor.py. */
#pragma once
#include "run.h"
#include "search.h"

#define GROUP 1

/* taylor.py gives the reason for each of these. */
#define MAX_HALVINGS 40
#define SHORTER 0.6
#define RETREAT 1024
#define LEAST_UNIT 1e-280
#define LEAST_SLACK 1e-290
#define PAST_SWITCH 8
#define LEAST_SCALE 1e-6
#define VAGUE 1e-6

enum { RATE, LEAK, GAP, FIRST_WATCH, FIRST_GUARD = CHECKED, FLOW = CHECKED + GUARDS, ROWS };

/* The step at which the last two terms are near rounding, in units. */
INLINE vec proposed(const vec *flow, const vec *gap) {
    vec room = v_abs(gap[0]);
    vec scale = v_max(v_min(v_max(v_abs(flow[1]), v_abs(flow[2])), room), room * LEAST_SCALE);
    vec wanted = 8 * EPSILON * v_max(v_abs(flow[0]), scale), least = all(log(4));
    vec share = wanted / (wanted + 8 * EPSILON * room);
    mask is_sound = is_finite(wanted);
    UNROLLED for (int k = ORDER - 1; k <= ORDER; k++) {
        vec size = v_abs(flow[k]) + v_abs(gap[k] + flow[k]) * share;
        least = v_min(least, (rough_log(wanted) - rough_log(size)) * (1.0 / k));
        is_sound &= is_finite(size);
    }
    return where(is_sound, rough_exp(least), ZERO);
}

/* Shortens the step until the guards hold and the series still solve the equation. */
INLINE vec accepted(const struct job *job, struct run *run, series *c,
                    const struct segment_result *start, vec x, vec *reached, int wants_slope) {
    const vec *flow = c[FLOW];
    mask going = run->going;
    for (int halvings = 1; halvings == 1 || any(going); halvings++) {
        vec h = x * run->next_step, voltage = *reached = horner(flow, x), inverse = 1 / h;
        struct point_result at = model_point(job, &run->kept, h, voltage);
        vec scale = v_abs(flow[0]) + v_abs(voltage) + LEAST_SCALE * v_abs(c[GAP][0]);
        mask good = is_finite(voltage);
        UNROLLED for (int i = 0; i < CHECKED; i++) {
            if ((i == LEAK && !wants_slope) || (i == GAP && FIXED_THRESHOLD)) continue;
            const vec *row = c[i];
            vec floor = i == RATE ? scale * inverse : i == LEAK ? 16 * inverse : v_abs(row[0]);
            vec allowed = EPSILON * ORDER * 2 * (at.size[i] + floor);
            good &= le(v_abs(horner(row, x) - at.value[i]), allowed);
        }
#if GUARDS
        for (int i = 0; i < GUARDS; i++) good &= ~lt(start->allowance[i], swing(c[FIRST_GUARD + i], x));
#endif
        mask hopeless = halvings == MAX_HALVINGS ? going : ~lt(ZERO, x);
        going &= ~good;
        x = where(going, where(hopeless, ZERO, x * SHORTER), x);
        going &= ~hopeless;
    }
    return x;
}

/* Searches the polynomial, raised by `lift`, from 0 to *span; leaves there how far it got.
   A polynomial that stays `clear` roundings above zero is passed over. */
static mask polynomial_root(const struct run *run, const vec *c, vec lift, vec *span, vec noise,
                            double clear, mask going, struct leg *leg) {
    vec unit = run->next_step, x = *span / unit;
    leg->error = leg->slowness = ZERO, leg->grazes = leg->ends_near = NONE;
    vec least = POLYNOMIAL(k, k ? v_min(c[k], ZERO) : ZERO, x);
    going &= ~lt(clear * noise, least + c[0] + lift);
    if (!any(going)) return NONE;
    series speed, bend;
    UNROLLED for (int k = 0; k <= ORDER; k++) speed[k] = term(c, ORDER, k + 1) * -(k + 1.0);
    UNROLLED for (int k = 0; k <= ORDER; k++) bend[k] = term(speed, ORDER, k + 1) * (k + 1.0);
    vec most_bend = POLYNOMIAL(k, v_abs(bend[k]), x);
    vec most_jerk = POLYNOMIAL(k, v_abs(term(bend, ORDER, k + 1)) * (k + 1.0), x);
    struct search s;
    search_begin(&s, run->t / unit, x, noise, going);
    search_step(&s, (struct gap){c[0] + lift, speed[0], bend[0], most_bend, most_jerk}, 0);
    for (int probes = 2; any(s.going); probes++) {
        struct gap at = {horner(c, s.h) + lift, horner(speed, s.h), horner(bend, s.h), most_bend,
                         most_jerk};
        search_step(&s, at, probes == MAX_PROBES);
    }
    *span = where(lt(s.h, x), s.h * unit, *span);
    leg->slowness = search_slowness(&s) * unit, leg->error = s.slack * leg->slowness;
    leg->grazes = s.grazes, leg->ends_near = s.ends_near;
    return s.found;
}

INLINE void segments(const struct job *job, struct run *run, struct leg *leg, int count,
                     int wants_slope) {
    series c[ROWS];
    vec unit = run->next_step;
    struct segment_result start = model_segment(job, &run->kept, run->t, run->voltage);
    model_expand(c, start.first, unit);
    const vec *flow = c[FLOW], *gap = c[GAP], *leak = c[LEAK];
    leg->rate = c[RATE][0], leg->gap = gap[0];
    mask is_valid = is_finite(leg->rate) & is_finite(gap[0]) & lt(all(LEAST_UNIT), unit);
    leg->status = where(is_valid, all(OK), all(INVALID));

    vec limit = v_min(start.piece, leg->limit), most = limit / unit, voltage;
    vec x = accepted(job, run, c, &start, v_min(proposed(flow, gap), most), &voltage, wants_slope);
    /* A step of nothing means that the coefficients overflowed: try again in a smaller unit. */
    mask stuck = ~lt(ZERO, x) & lt(ZERO, limit), going = run->going & is_valid & ~stuck;
    vec reach = where(stuck, unit / RETREAT, where(lt(x, most), unit * x, unit));
    x = where(stuck, ZERO, x);
    vec span = where(lt(x, most), unit * x, limit), whole = span;

    vec log_gain = ZERO, crossed = all(-1), approach = ZERO;
#if CHECKED > 3
    for (int i = 0; i < CHECKED - FIRST_WATCH; i++) {
        const vec *watch = c[FIRST_WATCH + i];
        if (deflects[i]) { /* the saltation of a perturbation across the last switch */
            vec ratio = v_abs(watch[1] / unit / run->switch_speed);
            mask is_bent = is(run->last_switch, i) & is_finite(ratio);
            if (any(is_bent)) log_gain = where(is_bent, log_of_size(ratio), log_gain);
        }
        /* Aim just past the switch, so that the next segment finds it changed. */
        vec slack = start.size[FIRST_WATCH + i] + swing(watch, x) + v_abs(watch[1] * run->t / unit);
        slack = EPSILON * slack + LEAST_SLACK;
        mask found = polynomial_root(run, watch, PAST_SWITCH * slack, &span, slack, PAST_SWITCH / 2,
                                     going, leg);
        crossed = where(found, all(i), crossed);
        approach = where(found, slope_at(watch, span / unit) / unit, approach);
    }
#endif
    run->last_switch = where(stuck, run->last_switch, crossed);
    run->switch_speed = where(stuck, run->switch_speed, approach);

    leg->noise = EPSILON * 2 * (start.size[GAP] + where(stuck, ZERO, v_abs(gap[1]) * x + v_abs(gap[2]) * x * x));
    vec slack = leg->noise + v_min(run->voltage_error, MOST_INHERITED * leg->noise), h = span;
    vec lift = run->bias * CLOSE * leg->noise;
    mask found = polynomial_root(run, gap, lift, &h, slack, CLOSE, going, leg);
    if (any(found & lt(VAGUE * span, leg->error))) {
        /* Where the threshold is itself a solution, no other solution can reach it. */
        mask barred = found & le(-MOST_INHERITED * slack, gap[0]);
        for (int i = 0; i < 2; i++)
            barred &= ~is(model_barrier(job, &run->kept, i ? span * 0.618 : h).flat, 0);
        h = where(barred, span, h), found &= ~barred, leg->grazes &= ~barred;
    }
    leg->to_switch = where(le(ZERO, crossed), span, start.piece);
    run->last_switch = where(lt(h, span), all(-1), run->last_switch);
    if (any(lt(h, whole))) {
        x = where(lt(h, whole), h / unit, x);
        voltage = where(lt(h, whole), horner(flow, x), voltage);
    }
    vec mean_leak = POLYNOMIAL(k, leak[k] * (1.0 / (k + 1)), x);
    /* On a steep upstroke, the spike is where the time left to the threshold is below rounding. */
    vec instant = EPSILON * v_abs(run->t);
    mask is_steep = going & lt(gap[0], leg->rate * instant);
    if (any(is_steep)) {
        is_steep &= lt(LEAST_SCALE * run->height, gap[0]) & lt(ZERO, h) & ~found;
        is_steep &= lt(gap[0], model_upstroke(job, &run->kept, h, voltage).least * instant);
        found |= is_steep, leg->error = where(is_steep, instant, leg->error);
        leg->slowness = where(is_steep, -unit / slope_at(gap, x), leg->slowness);
    }
    leg->h = h, leg->found = found;
    leg->voltage = where(stuck, run->voltage, voltage);
    leg->log_gain = where(stuck, ZERO, log_gain + h * mean_leak);
    leg->gain = v_exp(leg->log_gain);
    leg->speed = wants_slope ? -slope_at(gap, x) / unit : leg->rate;
    /* A search that stops short had loose bounds, and a shorter step tightens them. */
    mask is_short = lt(ZERO, h) & lt(h, whole) & lt(run->last_switch, ZERO);
    run->next_step = where(is_short, v_min(reach, h), reach);
}
