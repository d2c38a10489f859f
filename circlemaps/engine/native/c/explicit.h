/* One iterate of a map that is given by a formula or by a user's function. */
#pragma once
#include "run.h"

#define GROUP 4
#define AGE 0

INLINE void search_spikes(struct job *job, struct run *runs, int count, int is_spike,
                          int wants_slope) {
    int stopped = must_stop(job);
    for (int g = 0; g < count; g++) {
        struct run *run = &runs[g];
        mask going = is(run->status, OK);
        wrap(run);
        run->t = where(going, run->t, all(NAN));
        if (wants_slope) run->slope = model_slope(job, &run->kept, run->t).slope;
        struct image_result at = model_image(job, &run->kept, run->t);
        run->t = at.image, run->error = at.error;
        vec status = where(is_finite(at.image), all(stopped ? STOPPED : OK), all(INVALID));
        run->status = where(going, status, run->status);
    }
}
