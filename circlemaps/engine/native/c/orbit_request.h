/* What cm_orbits is asked for, as Orbits in requests.py. */
#pragma once
#include "job.h"

struct orbits {
    int64_t skip, length;  /* spikes to pass over, and then to record */
    double *cycles, *t;    /* each point's start, replaced by its last spike */
    const double *voltage; /* at the start, or NULL if the start is a spike */
    double *times, *slopes, *log_slopes; /* a row for each point, or NULL */
    int64_t stride;                      /* between those rows */
    int8_t *status;
    int64_t *close_calls; /* the last step that was one, counted from 1; or NULL */
    int64_t bias;         /* -1, 0 or +1, as in breaks.py */
};
