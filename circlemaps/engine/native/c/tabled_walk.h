/* A table for the long walk of one map: see `leap` in walk.h. */
#pragma once
#include <stdlib.h>
#include "table.h"

struct walk_table {
    struct map_table table;
    struct builder builder;
    int64_t steps; /* that the walk has asked it for */
};

/* An empty table for the job's one point, or NULL if there is no memory. */
struct walk_table *cm_open_table(const struct job *job, stepper *step) {
    struct walk_table *w = aligned_alloc(64, sizeof *w);
    if (!w) return NULL;
    start_builder(&w->builder, job, step, 0);
    clear_table(&w->table);
    w->steps = 0;
    return w;
}

void cm_close_table(struct walk_table *w) { free(w); }

void cm_leap(void *data, struct leap *leap, double last) {
    struct walk_table *w = data;
    const struct job *job = &w->builder.job;
    vec period = all(job->parameters[PARAMETERS]), frequency = 1 / period;
    vec cycles = all(leap->cycles), t = all(leap->t), part, c[SAMPLES];
    for (; leap->count < last && !*job->stop; leap->count++) {
        int place = (int)place_of(t, frequency, &part)[0];
        w->steps++;
        if (w->table.entry[place] == NO_PIECE)
            visit(&w->builder, &w->table, place, w->steps, 0, period[0]);
        int entry = w->table.entry[place];
        if (entry == NO_PIECE) break;
        _Pragma("GCC unroll 16") for (int k = 0; k < SAMPLES; k++)
            c[k] = all(w->table.rows[entry * SAMPLES + k]);
        step_by(c, part, period, frequency, &cycles, &t);
        leap->errors += w->table.errors[entry];
    }
    leap->cycles = cycles[0], leap->t = t[0];
}
