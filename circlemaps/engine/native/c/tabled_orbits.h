/* Long orbits, each with a table of its own map. Many go in turn, so that the processor has work
   while one waits for a polynomial. One that lands in a hole waits until there are enough such to
   fill the vectors of the true search. What an orbit does depends on nothing but its own past. */
#pragma once
#include <stdlib.h>
#include "orbit_request.h"
#include "table.h"
#include "transpose.h"

#define SLOTS (MOST_STEPPED + 16) /* orbits in progress: a full search, and enough to hide latency */
#define MOST_IDLE 128             /* table steps forgone by waiting that cost about one search */
#define AHEAD 16                  /* spikes to prefetch: the processor cannot foresee so many rows */
#define GIVEN_BACK CLOSE_CALL     /* the status of an orbit to follow again without a table */

struct slot {
    double cycles, t, period;
    int64_t n; /* the place of the next spike in the records: negative while they are passed over */
    int64_t point;
    double *times;
    struct map_table *table;
};

/* The orbits that are going by their tables, side by side. Their slots' times are out of date. */
typedef union { vec vecs[SLOTS / WIDTH]; double lanes[SLOTS]; } across;
struct going {
    across cycles, t, period, frequency;
    across part; /* the finest one in which t lies, counted from time 0 */
    const double *pieces[SLOTS];
    struct slot *slots[SLOTS];
    int count;
};

struct pool {
    struct going going;
    struct slot *waiting[SLOTS], *ready[SLOTS]; /* for the true search, and to be going again */
    int waitings, readies;
    struct job *job;
    const struct orbits *o;
    struct builder builder;
    int64_t next_point;
};

static void record_slope(const struct orbits *o, const struct slot *s, double slope, double log_slope) {
    if (o->slopes) o->slopes[s->point * o->stride + s->n] = slope;
    if (o->log_slopes) o->log_slopes[s->point * o->stride + s->n] = log_slope;
}

/* Fills the rest of the records of an orbit that has ended. */
static void record_end(const struct orbits *o, struct slot *s, int status) {
    double missing = status == NEVER ? INFINITY : NAN;
    for (s->n = s->n < 0 ? 0 : s->n; s->n < o->length; s->n++) {
        if (s->times) s->times[s->n] = missing;
        record_slope(o, s, missing, missing);
    }
}

/* Gives the slot to the next point that is still firing, if there is one. */
static void admit(struct pool *pool, struct slot *s) {
    const struct orbits *o = pool->o;
    while (pool->next_point < pool->job->count) {
        int64_t point = pool->next_point++;
        double period = pool->job->parameters[point * (PARAMETERS + 1) + PARAMETERS];
        *s = (struct slot){o->cycles[point], o->t[point], period, -o->skip, point,
                           o->times ? o->times + point * o->stride : NULL, s->table};
        if (!(period > 0)) {
            o->status[point] = GIVEN_BACK;
            continue;
        }
        if (o->status[point] == OK) {
            clear_table(s->table);
            pool->ready[pool->readies++] = s;
            return;
        }
        record_end(o, s, o->status[point]);
    }
}

static void retire(struct pool *pool, struct slot *s, int status) {
    const struct orbits *o = pool->o;
    o->cycles[s->point] = s->cycles, o->t[s->point] = s->t, o->status[s->point] = status;
    if (status != GIVEN_BACK) record_end(o, s, status);
    admit(pool, s);
}

static void set_going(struct going *going, struct slot *s) {
    int i = going->count++;
    going->cycles.lanes[i] = s->cycles, going->t.lanes[i] = s->t;
    going->period.lanes[i] = s->period, going->frequency.lanes[i] = 1 / s->period;
    going->slots[i] = s;
}

/* Takes orbit i out of turn. The last takes its place. */
static void set_aside(struct going *going, int i) {
    int last = --going->count;
    going->slots[i]->cycles = going->cycles.lanes[i], going->slots[i]->t = going->t.lanes[i];
    across *columns[] = {&going->cycles, &going->t, &going->period, &going->frequency, &going->part};
    for (int k = 0; k < 5; k++) columns[k]->lanes[i] = columns[k]->lanes[last];
    going->pieces[i] = going->pieces[last], going->slots[i] = going->slots[last];
}

/* For an orbit that is complete or in a hole: its piece, if the hole can be filled now.
   Otherwise the orbit is set aside. */
static __attribute__((noinline)) int interrupt(struct pool *pool, int i, int place) {
    struct slot *s = pool->going.slots[i];
    int is_complete = s->n == pool->o->length;
    if (!is_complete) {
        visit(&pool->builder, s->table, place, s->n + pool->o->skip, s->point, s->period);
        if (s->table->entry[place] != NO_PIECE) return s->table->entry[place];
    }
    set_aside(&pool->going, i);
    if (is_complete) retire(pool, s, OK);
    else pool->waiting[pool->waitings++] = s;
    return NO_PIECE;
}

INLINE void find_pieces(struct pool *pool) {
    struct going *going = &pool->going;
    across places;
    for (int g = 0; g * WIDTH < going->count; g++)
        places.vecs[g] = place_of(going->t.vecs[g], going->frequency.vecs[g], &going->part.vecs[g]);
    const int64_t length = pool->o->length;
    for (int i = going->count - 1; i >= 0; i--) {
        const struct slot *s = going->slots[i];
        int place = (int)places.lanes[i], entry = s->table->entry[place];
        if (__builtin_expect(entry == NO_PIECE || s->n == length, 0)) {
            entry = interrupt(pool, i, place);
            if (entry == NO_PIECE) continue;
        }
        going->pieces[i] = s->table->rows + entry * SAMPLES;
    }
}

/* One step of every orbit that has a piece. Spare lanes compute with whatever they last held. */
static void table_round(struct pool *pool) {
    struct going *going = &pool->going;
    const struct orbits *o = pool->o;
    int wants_slope = pool->builder.wants_slope;
    find_pieces(pool);
    across times, slopes, log_slopes;
    for (int g = 0; g * WIDTH < going->count; g++) {
        vec c[SAMPLES], period = going->period.vecs[g];
        vec *cycles = &going->cycles.vecs[g], *t = &going->t.vecs[g];
        transpose(c, going->pieces + g * WIDTH, 0, SAMPLES);
        vec x = step_by(c, going->part.vecs[g], period, going->frequency.vecs[g], cycles, t);
        times.vecs[g] = *cycles * period + *t;
        if (!wants_slope) continue;
        transpose(c, going->pieces + g * WIDTH, TO_SLOPES, SAMPLES);
        log_slopes.vecs[g] = polynomial(c, x);
        if (o->slopes) slopes.vecs[g] = c[SIGN] * v_exp(log_slopes.vecs[g]);
    }
    for (int i = 0, count = going->count; i < count; i++) {
        struct slot *s = going->slots[i];
        if (s->n >= 0 && s->times) {
            s->times[s->n] = times.lanes[i];
            __builtin_prefetch(s->times + s->n + AHEAD, 1);
        }
        if (s->n >= 0 && wants_slope)
            record_slope(o, s, o->slopes ? slopes.lanes[i] : 0, log_slopes.lanes[i]);
        s->n++;
    }
}

/* One true step for waiting orbits. At a close call the table's rounding may have chosen the side
   of a jump, so the orbit is given back. */
static void search_round(struct pool *pool) {
    struct steps steps;
    steps.count = pool->waitings < MOST_STEPPED ? pool->waitings : MOST_STEPPED;
    steps.wants_slope = pool->builder.wants_slope;
    struct slot **slots = pool->waiting + (pool->waitings -= steps.count);
    for (int i = 0; i < steps.count; i++)
        steps.points[i] = slots[i]->point, steps.t.lanes[i] = slots[i]->t;
    pool->builder.step(pool->job, &steps);
    for (int i = 0; i < steps.count; i++) {
        struct slot *s = slots[i];
        int status = steps.close_calls >> i & 1 ? GIVEN_BACK : (int)steps.status.lanes[i];
        s->cycles += steps.cycles.lanes[i], s->t = steps.t.lanes[i];
        if (status != OK) {
            retire(pool, s, status);
            continue;
        }
        if (s->n >= 0 && s->times) s->times[s->n] = s->cycles * s->period + s->t;
        if (s->n >= 0 && steps.wants_slope)
            record_slope(pool->o, s, steps.slope.lanes[i], steps.log_slope.lanes[i]);
        s->n++;
        pool->ready[pool->readies++] = s;
    }
}

/* Continues the orbits whose status is OK. Each must start from a spike.
   Returns 0, with nothing done, if there is no memory for the tables. */
int cm_tabled_orbits(struct job *job, const struct orbits *o, stepper *step) {
    int count = job->count < SLOTS ? job->count : SLOTS, wants_slope = o->slopes || o->log_slopes;
    struct map_table *tables = aligned_alloc(64, count * sizeof *tables);
    if (!tables) return 0;
    struct slot slots[SLOTS];
    struct pool pool = {.job = job, .o = o};
    static double blank[TO_SLOPES + SAMPLES];
    for (int i = 0; i < SLOTS; i++) pool.going.pieces[i] = blank;
    start_builder(&pool.builder, job, step, wants_slope);
    for (int i = 0; i < count; i++) slots[i].table = &tables[i], admit(&pool, &slots[i]);
    for (int idle = 0; (pool.going.count || pool.waitings || pool.readies) && !*job->stop;) {
        while (pool.readies) set_going(&pool.going, pool.ready[--pool.readies]);
        table_round(&pool);
        /* Once no point is left to take a slot, the orbits that wait most set the time. */
        if (pool.next_point == job->count) idle += pool.waitings;
        if (pool.waitings >= MOST_STEPPED || idle > MOST_IDLE || (pool.waitings && !pool.going.count))
            search_round(&pool), idle = 0;
    }
    free(tables);
    return 1;
}
