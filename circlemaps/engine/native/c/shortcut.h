/* The usual spike of a smooth closed form: approached in single precision, and finished by one
   evaluation in doubles, with a bound on what that leaves. A lane for which any of this fails goes
   to the general search, as if nothing had been tried. */
#pragma once
#include "approach.h"

/* The excess and three derivatives, in the sketch's time, and a bound on the second. */
struct look { vec h, excess, speed, bend, jerk, most; };

INLINE struct look look(const struct waves_result *w, vec h) {
    vec excess = w->level, speed = all(-0.0), bend = speed, jerk = speed, most = speed;
    if (DRIFTS) speed = w->drift * w->unit, excess += speed * h;
    vec time = h * w->unit;
    EACH_WAVE(j) {
        vec growth = w->growth[j], omega = w->omega[j];
        vec fade = decays[j] ? v_exp(w->exponent[j] * time) : all(1);
        vec p[4] = {w->c[j] * fade}, q = ZERO;
        if (oscillates[j]) {
            vec cosine = v_cos_turns(w->turns[j] * time), sine = v_sin_turns(w->turns[j] * time);
            p[0] = (w->c[j] * cosine + w->s[j] * sine) * fade;
            q = (w->s[j] * cosine - w->c[j] * sine) * fade;
        }
        _Pragma("GCC unroll 3") for (int n = 0; n < 3; n++) {
            p[n + 1] = oscillates[j] ? omega * q : growth * p[n];
            if (oscillates[j] && decays[j]) p[n + 1] += growth * p[n];
            q = decays[j] ? growth * q - omega * p[n] : -omega * p[n];
        }
        excess += p[0], speed += p[1], bend += p[2], jerk += p[3], most += w->bend[j] * fade;
    }
    return (struct look){time, excess, speed, bend, jerk, most};
}

/* Inverts the cubic Taylor polynomial. If u is Newton's step, and the pace is 1 + most / speed,
   that errs by less than pace^3 u^4. Returns the lanes in which this is below rounding. */
INLINE mask finished(struct run *run, const struct waves_result *w, struct look at, vec begin,
                     int wants_slope) {
    vec inverse = 1 / at.speed, u = -at.excess * inverse, half = 0.5 * at.bend * inverse;
    vec step = u + u * u * (u * (2 * half * half - at.jerk * inverse * (1.0 / 6)) - half);
    vec far = v_abs(u) * (at.most * inverse + 1), noise = 2 * EPSILON * w->size;
    mask found = lt(ZERO, at.speed) & lt(far, all(0x1p-10))
        & le(far * far * far * v_abs(at.excess), noise * 0.25);
    vec h = at.h + step * w->unit, t = begin + h;
    vec error = noise * inverse * w->unit + EPSILON * (v_abs(begin) + h + v_abs(t));
    run->t = where(found, t, run->t), run->error = where(found, error, run->error);
    if (wants_slope) { /* Brette (2004), Proposition 2 */
        vec speed = at.speed + step * (at.bend + 0.5 * step * at.jerk);
        run->slope = where(found, w->rate * w->unit / speed, run->slope);
        run->log_gain = where(found, w->leak * h, run->log_gain);
    }
    return found;
}

/* The general search, for the lanes that have not been found. */
static void search_rest(struct job *job, struct run *runs, int count, const mask *found,
                        int wants_slope) {
    vec cycles[GROUP], times[GROUP];
    for (int g = 0; g < count; g++) {
        cycles[g] = runs[g].cycles, times[g] = runs[g].t;
        runs[g].status = where(found[g], all(STOPPED), runs[g].status);
    }
    search_spikes(job, runs, count, 1, wants_slope);
    for (int g = 0; g < count; g++) {
        struct run *run = &runs[g];
        run->status = where(found[g], all(OK), run->status);
        run->cycles = where(found[g], cycles[g], run->cycles);
        run->t = where(found[g], times[g], run->t);
    }
}

/* As search_spikes. */
static void next_spikes(struct job *job, struct run *runs, int count, int is_spike,
                        int wants_slope) {
    if (!is_spike || must_stop(job)) {
        search_spikes(job, runs, count, is_spike, wants_slope);
        return;
    }
    struct waves_result waves[GROUP];
    struct sketch sketch;
    vec begins[GROUP];
    for (int g = 0; g < count; g++) {
        struct run *run = &runs[g];
        wrap(run);
        struct launch_result launch = model_launch(job, &run->kept, run->t);
        begins[g] = run->t + launch.refractory;
        struct waves_result w = model_waves(job, &run->kept, begins[g], launch.voltage);
        mask is_fit = is(run->status, OK) & lt(ZERO, launch.room) & le(ZERO, launch.refractory)
            & is_finite(launch.room) & le(w.size, MOST_CANCELLATION * (w.scale + launch.room));
        EACH_WAVE(j) if (decays[j]) is_fit &= le(w.exponent[j], ZERO);
        w.rate -= launch.drift, waves[g] = w;
        draw(&sketch, g, &w, is_fit);
    }
    int packs = (count * WIDTH + SINGLES - 1) / SINGLES;
    for (int g = count; g < packs * SINGLES / WIDTH; g++) draw(&sketch, g, &waves[0], NONE);
    approach(&sketch, packs);

    struct look looks[GROUP];
    mask found[GROUP], missed = NONE;
    for (int g = 0; g < count; g++) looks[g] = look(&waves[g], widened(sketch.h.vecs[g]));
    for (int g = 0; g < count; g++) {
        found[g] = finished(&runs[g], &waves[g], looks[g], begins[g], wants_slope);
        missed |= is(runs[g].status, OK) & ~found[g];
    }
    if (any(missed)) search_rest(job, runs, count, found, wants_slope);
}
