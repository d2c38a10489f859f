/* The state of the runs from one spike to the next, and what one segment does to it. */
#pragma once
#include "job.h"

struct run {
    struct kept kept; /* the model's own values */
    vec period, frequency;
    vec cycles, t, status; /* given; a lane whose status is not OK is left alone */
    vec slope, log_gain;   /* results: the derivative is slope * exp(log_gain) */
    vec error;             /* of the new t */
    vec voltage, room, reach, carried, crossed, approach;
    double bias; /* given: -1, 0 or +1, as in breaks.py */
    mask going;
    mask was_open;   /* whether a switch has just ended a segment well below the threshold */
    mask close_call; /* whether rounding may have decided if the voltage met the threshold */
    mask pinned;     /* whether the spike is exactly at a switch that dropped the threshold */
};

struct leg {
    vec limit; /* given */
    vec status, h, error, slowness, noise, rate, gap, voltage, gain, log_gain, speed;
    vec to_switch; /* the time from the segment's start to the next switch, or infinity */
    mask found;
    mask grazes, ends_near; /* as in struct search */
};

INLINE void wrap(struct run *run) {
    vec whole = v_floor(run->t * run->frequency);
    run->cycles += whole;
    run->t -= whole * run->period;
}
