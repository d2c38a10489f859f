/* Single steps of the true search, for the tables, which are compiled apart from it. */
#pragma once
#include "job.h"

#define MOST_STEPPED 32
typedef union { vec vecs[MOST_STEPPED / WIDTH]; double lanes[MOST_STEPPED]; } stepped;

/* One step of the true search from each of several spikes. */
struct steps {
    int count, wants_slope;       /* given */
    int64_t points[MOST_STEPPED]; /* given: whose parameters to use */
    stepped t;                    /* given; afterwards, the next spike less its whole periods */
    stepped cycles, error, status, slope, log_slope;
    uint32_t close_calls; /* a bit for each */
};

typedef void stepper(struct job *job, struct steps *steps);

/* The other way round: a table moves an orbit on until it has made `last` steps or is in a hole. */
struct leap { double cycles, t, errors, count; }; /* as struct place in walk.h */
typedef void leaper(void *table, struct leap *leap, double last);
