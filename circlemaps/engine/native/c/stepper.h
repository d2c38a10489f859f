/* From one spike to the next, as Stepper in stepper.py. */
#pragma once

#define AGE 1 /* in periods, from which an orbit keeps its order among others: see walk.py */

/* The voltage is compared at marks a whole number of periods apart, ever further. */
struct mark {
    vec cycles, t;  /* the time of the next mark */
    vec voltage;    /* at the last mark */
    vec stride;     /* time scales from the next mark to the one after it */
    vec time_scale; /* the period, or the time to rise by the height at the first speed, or 0 */
    vec log_gain;   /* since the last mark */
};

INLINE void move_mark(struct mark *mark, mask which) {
    if (AUTONOMOUS) mark->t = where(which, mark->t + mark->stride * mark->time_scale, mark->t);
    else mark->cycles = where(which, mark->cycles + mark->stride, mark->cycles);
    mark->stride = where(which, mark->stride * 2, mark->stride);
}

/* The status of lanes that have not fired yet. Solutions cannot cross, so one that is no higher
   after whole periods never will be. */
INLINE vec outlook(const struct run *run, const struct leg *leg, struct mark *mark) {
    mark->log_gain += leg->log_gain;
    mask at_mark = lt(ZERO, mark->time_scale) & le(leg->limit, leg->h);
    vec slack = run->voltage_error + v_abs(leg->speed) * EPSILON * v_abs(run->t);
    slack = where(lt(mark->log_gain, all(NO_GROWTH)), slack, ZERO);
    mask is_over = (at_mark & le(run->voltage - mark->voltage, slack)) | is(leg->h, INFINITY);
    if (AUTONOMOUS) is_over |= le(leg->rate, ZERO);
    mark->voltage = where(at_mark, run->voltage, mark->voltage);
    mark->log_gain = where(at_mark, ZERO, mark->log_gain);
    move_mark(mark, at_mark);
    return where(is_over, all(NEVER), where(is_finite(run->voltage), all(OK), all(INVALID)));
}

/* The lanes in which rounding may have decided whether this segment met the threshold: at a
   grazing, at a switch that ends it, or at one that began it. */
INLINE mask is_narrow(const struct leg *leg, mask after_switch) {
    mask at_end = (leg->found | leg->ends_near) & le(leg->to_switch - leg->h, CLOSE * leg->error);
    return leg->grazes | at_end | (after_switch & lt(v_abs(leg->gap), CLOSE * leg->noise));
}

/* Moves each run to its next spike: from the reset, or from the voltage that it holds. */
static void search_spikes(struct job *job, struct run *runs, int count, int is_spike,
                          int wants_slope) {
    struct mark marks[GROUP];
    struct leg legs[GROUP];
    vec origin[GROUP], push[GROUP];
    mask after_switch[GROUP];
    int busy = 0;
    for (int g = 0; g < count; g++) {
        struct run *run = &runs[g];
        wrap(run);
        struct launch_result launch = model_launch(job, &run->kept, run->t);
        vec begin = is_spike ? run->t + launch.refractory : run->t;
        vec time_scale = AUTONOMOUS ? launch.patience : run->period;
        mask is_proper = lt(ZERO, launch.room) & le(ZERO, launch.refractory);
        vec status = where(is_finite(launch.room) & is_finite(begin),
                           where(is_proper, all(OK), all(RESET)), all(INVALID));
        run->status = where(is(run->status, OK), status, run->status);
        run->going = is(run->status, OK);
        origin[g] = AUTONOMOUS ? begin : ZERO, push[g] = -launch.drift, after_switch[g] = run->was_open = NONE;
        run->t = begin - origin[g], run->height = launch.room;
        if (is_spike) run->voltage = launch.voltage;
        run->next_step = where(lt(ZERO, time_scale) & is_finite(time_scale), time_scale * 0.25, all(1));
        run->voltage_error = run->switch_speed = ZERO, run->last_switch = all(-1);
        marks[g] = (struct mark){run->cycles, run->t, run->voltage, all(2), time_scale, ZERO};
        move_mark(&marks[g], run->going);
        busy |= any(run->going);
    }
    for (int64_t done = 0; busy; done++) {
        if (done >= job->budget || must_stop(job)) {
            vec status = all(done >= job->budget ? BUDGET : STOPPED);
            for (int g = 0; g < count; g++)
                runs[g].status = where(runs[g].going, status, runs[g].status);
            break;
        }
        for (int g = 0; g < count; g++) {
            struct run *run = &runs[g];
            if (!AUTONOMOUS) {
                wrap(run);
                /* Rounding can leave a phase just below 0, where a repeating signal has no value. */
                run->t = where(lt(ZERO, run->period) & lt(run->t, ZERO), ZERO, run->t);
            }
            vec left = (marks[g].cycles - run->cycles) * run->period + (marks[g].t - run->t);
            legs[g].limit = where(lt(ZERO, marks[g].time_scale), v_max(left, ZERO), all(INFINITY));
        }
        segments(job, runs, legs, count, wants_slope);
        busy = 0;
        for (int g = 0; g < count; g++) {
            struct run *run = &runs[g];
            const struct leg *leg = &legs[g];
            mask going = run->going;
            if (!any(going)) continue;
            mask is_past = lt(leg->gap, -JUMP * leg->noise) | (leg->found & run->was_open);
            mask jumped = is(leg->h, 0) & is_past;
            run->close_call |= going & is_narrow(leg, after_switch[g]);
            run->pinned |= going & jumped & after_switch[g];
            after_switch[g] = le(leg->to_switch, leg->h);
            run->was_open =
                after_switch[g] & ~leg->ends_near & lt(CLOSE * leg->noise, leg->gap * leg->gain);
            if (wants_slope) { /* Brette (2004), Proposition 2, with moving reset and threshold */
                if (done == 0) push[g] = is_spike ? push[g] + leg->rate : all(-1);
                vec slope = where(jumped, all(done == 0 && is_spike), push[g] / v_abs(leg->speed));
                run->slope = where(going, slope, run->slope);
                run->log_gain = where(going, (done ? run->log_gain : ZERO) + leg->log_gain, run->log_gain);
            }
            run->t = where(going, run->t + leg->h, run->t);
            vec error = leg->error;
            if (done) error = v_max(run->voltage_error * leg->gain * leg->slowness, error);
            error = where(jumped, ZERO, error) + EPSILON * v_abs(run->t);
            run->error = where(going, error, run->error);

            vec status = leg->status;
            mask unfinished = going & is(status, OK) & ~leg->found;
            if (any(unfinished)) {
                run->voltage = leg->voltage;
                run->voltage_error = run->voltage_error * leg->gain + leg->noise;
                status = where(unfinished, outlook(run, leg, &marks[g]), status);
            }
            run->status = where(going, status, run->status);
            run->going = unfinished & is(status, OK);
            busy |= any(run->going);
        }
    }
    if (AUTONOMOUS)
        for (int g = 0; g < count; g++) runs[g].t += origin[g];
}
