/* Noisy trials of a model with one variable.
 *
 * A slot is a run of trials at one parameter point. A tile gives each lane one slot, and has a row
 * for each of its trials, so whatever depends on time alone is computed once for all the rows.
 * The few trials that come near the threshold in a step are packed into vectors of their own.
 */
#pragma once
#include <stdlib.h>

#include "bridge.h"

#define ROWS 256
#define PLACES (ROWS * WIDTH)

struct trials {
    uint64_t key;
    double start, stop, dt;
    const int64_t *first, *size, *offset; /* each slot's first trial, their number, its first run */
    const double *voltage, *wake;         /* each run's start */
    int64_t *counts;                      /* each run's spikes */
    int8_t *status;                       /* each slot's */
    double *failed_at;
    int64_t most, length, capacity; /* of the spikes, in the order found. length is -1 past most */
    double *times;
    int32_t *runs;
};

/* A place is row * WIDTH + lane. */
struct queue {
    int64_t place[PLACES + WIDTH];
    double voltage[PLACES + WIDTH], next[PLACES + WIDTH];
};

struct tile {
    struct kept kept;
    struct segment_result step;
    vec t, status, failed_at;
    uvec first, offset;
    vec voltages[2][ROWS], wake[ROWS], deviates[4][ROWS];
    uint8_t near[ROWS], irregular[ROWS], used[ROWS]; /* a bit for each lane */
    struct queue queue;
};

#define LOAD(type, address) ({ type loaded; memcpy(&loaded, address, sizeof loaded); loaded; })

INLINE vec pick(vec x, ivec lane) {
#if WIDTH == 8
    return _mm512_permutexvar_pd((__m512i)lane, x);
#else
    vec picked;
    EACH_LANE(i) picked[i] = x[lane[i]];
    return picked;
#endif
}

INLINE mask first_lanes(int count) {
    vec lane;
    EACH_LANE(i) lane[i] = i;
    return lt(lane, all(count));
}

INLINE uvec of_place(uvec base, ivec place) {
    return (uvec)pick((vec)base, place & (WIDTH - 1)) + (uvec)place / WIDTH;
}

INLINE int enqueue(struct queue *q, const uint8_t *marks, int rows, const vec *old, const vec *new) {
    int count = 0;
    for (int row = 0; row < rows; row += 8) {
        uint64_t bits = 0;
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++) bits |= (uint64_t)marks[row + i] << i * WIDTH;
        for (; bits; bits &= bits - 1, count++) {
            int place = q->place[count] = row * WIDTH + __builtin_ctzll(bits);
            q->voltage[count] = ((const double *)old)[place];
            q->next[count] = ((const double *)new)[place];
        }
    }
    return count;
}

/* Keeps in the queue the trials that crossed, or have no value. */
INLINE int sift(struct tile *tile, int count, uint64_t key, uint64_t step) {
    struct queue *q = &tile->queue;
    uint8_t verdicts[ROWS];
    for (int at = 0; at < count; at += WIDTH) {
        ivec place = LOAD(ivec, q->place + at), lane = place & (WIDTH - 1);
        vec a = pick(tile->step.first, lane) - LOAD(vec, q->voltage + at);
        vec b = pick(tile->step.last, lane) - LOAD(vec, q->next + at), u[4];
        uniforms(key, of_place(tile->first, place), BRIDGES, step, u);
        mask crossed = crosses(a, b, pick(tile->step.variance, lane), u[0]);
        verdicts[at / WIDTH] = lanes_of(crossed | ~is_finite(a + b));
    }
    int kept = 0;
    for (int i = 0; i < count; i++) {
        q->place[kept] = q->place[i], q->voltage[kept] = q->voltage[i], q->next[kept] = q->next[i];
        kept += verdicts[(unsigned)i / WIDTH] >> (unsigned)i % WIDTH & 1;
    }
    return kept;
}

static int make_room(struct trials *o) {
    o->capacity = o->capacity ? 2 * o->capacity : 1 << 14;
    if (o->capacity > o->most + WIDTH) o->capacity = o->most + WIDTH;
    double *times = realloc(o->times, o->capacity * sizeof *times);
    if (times) o->times = times;
    int32_t *runs = realloc(o->runs, o->capacity * sizeof *runs);
    if (runs) o->runs = runs;
    if (!times || !runs || o->length > o->most) o->length = -1;
    return o->length >= 0;
}

/* Finishes the step for the queue: from a crossing, or else from the start of the step. */
static void settle(const struct job *job, struct trials *o, struct tile *tile, int count,
                   int has_crossed, uint64_t step, vec *new) {
    const struct queue *q = &tile->queue;
    for (int at = 0; at < count && o->length >= 0; at += WIDTH) {
        ivec place = LOAD(ivec, q->place + at), lane = place & (WIDTH - 1);
        struct kept kept;
#pragma GCC unroll 64
        for (unsigned i = 0; i < sizeof kept / sizeof(vec); i++)
            ((vec *)&kept)[i] = pick(((vec *)&tile->kept)[i], lane);
        struct legs l = {
            .now = pick(tile->t, lane), .end = pick(tile->step.end, lane),
            .voltage = LOAD(vec, q->voltage + at), .next = LOAD(vec, q->next + at),
            .first = pick(tile->step.first, lane), .last = pick(tile->step.last, lane),
            .variance = pick(tile->step.variance, lane), .trial = of_place(tile->first, place),
            .going = first_lanes(count - at), .crossed = NONE,
        };
        l.h = l.end - l.now;
        if (REFRACTORY) EACH_LANE(i) l.wake[i] = ((double *)tile->wake)[place[i]];
        if (has_crossed) {
            fail(&l, l.going & ~is_finite(l.first - l.voltage + l.last - l.next), INVALID);
            l.crossed = l.going;
        }
        uvec run = of_place(tile->offset, place);
        for (uint64_t leg = 0; any(l.going); leg++) {
            if (leg >> LEG_BITS || *job->stop) {
                fail(&l, l.going, BUDGET);
                break;
            }
            if (o->length + WIDTH > o->capacity && !make_room(o)) return;
            vec spike;
            unsigned fired = lanes_of(next_leg(job, &kept, &l, o->key, step << LEG_BITS | leg, &spike));
            int64_t length = o->length;
#pragma GCC unroll 8
            EACH_LANE(i) {
                o->times[length] = spike[i], o->runs[length] = run[i];
                length += fired >> i & 1;
            }
            o->length = length;
        }
        int used = count - at < WIDTH ? count - at : WIDTH;
        for (int i = 0; i < used; i++) {
            ((double *)new)[q->place[at + i]] = l.voltage[i];
            if (REFRACTORY) ((double *)tile->wake)[q->place[at + i]] = l.wake[i];
        }
        for (unsigned bad = lanes_of(~is(l.status, OK)); bad; bad &= bad - 1) {
            int i = __builtin_ctz(bad);
            tile->status[lane[i]] = l.status[i], tile->failed_at[lane[i]] = l.now[i];
        }
    }
}

/* The plain step of every trial. Returns whether any is stiff, or wakes within the step. */
INLINE int advance(const struct job *job, struct tile *tile, int rows, unsigned going,
                   const vec *restrict z, const vec *restrict old, vec *restrict new) {
    struct kept kept = tile->kept;
    struct segment_result step = tile->step;
    vec t = tile->t, far = FAR * step.variance;
    unsigned any_irregular = 0;
    for (int row = 0; row < rows; row++) {
        struct advance_result next = model_advance(job, &kept, old[row], z[row]);
        vec a = step.first - old[row], b = step.last - next.voltage;
        mask is_irregular = lt(all(1), next.strain), is_awake = ~NONE;
        if (REFRACTORY) {
            is_awake = lt(tile->wake[row], step.end);
            is_irregular |= lt(t, tile->wake[row]);
        }
        new[row] = REFRACTORY ? where(is_awake, next.voltage, old[row]) : next.voltage;
        unsigned used = tile->used[row] & going & lanes_of(is_awake);
        any_irregular |= tile->irregular[row] = used & lanes_of(is_irregular);
        tile->near[row] = used & ~lanes_of(is_irregular) & ~lanes_of(lt(ZERO, a) & lt(far, a * b));
    }
    return any_irregular;
}

static int load_tile(const struct job *job, const struct trials *o, struct tile *tile, int64_t from) {
    vec columns[PARAMETERS];
    int rows = 0;
    memset(tile, 0, sizeof *tile);
    EACH_LANE(i) {
        int is_used = from + i < job->count;
        int64_t slot = is_used ? from + i : from, size = is_used ? o->size[slot] : 0;
        for (int p = 0; p < PARAMETERS; p++) columns[p][i] = job->parameters[slot * PARAMETERS + p];
        tile->first[i] = o->first[slot], tile->offset[i] = o->offset[slot];
        for (int row = 0; row < size; row++) {
            tile->voltages[0][row][i] = o->voltage[o->offset[slot] + row];
            tile->wake[row][i] = o->wake[o->offset[slot] + row];
            tile->used[row] |= 1 << i;
        }
        tile->status[i] = is_used ? OK : STOPPED;
        rows = size > rows ? size : rows;
    }
    model_prepare(job, &tile->kept, columns);
    return rows;
}

static void run_tile(const struct job *job, struct trials *o, struct tile *tile, int rows) {
    vec tick = all(1), slack = all(1e-9 * o->dt), stop = all(o->stop);
    tile->t = all(o->start);
    for (uint64_t step = 0; o->length >= 0 && !*job->stop; step++) {
        mask is_going = lt(tile->t, stop) & is(tile->status, OK);
        if (!any(is_going)) break;
        vec limit = o->start + tick * o->dt;
        limit = where(lt(limit, stop - slack), limit, stop);
        tile->step = model_segment(job, &tile->kept, tile->t, limit, slack);
        for (int row = 0; row < rows && step % 4 == 0; row++) {
            vec z[4];
            gaussians(o->key, tile->first + row, STEPS, step / 4, z);
#pragma GCC unroll 4
            for (int i = 0; i < 4; i++) tile->deviates[i][row] = z[i];
        }
        vec *old = tile->voltages[step % 2], *new = tile->voltages[1 - step % 2];
        if (advance(job, tile, rows, lanes_of(is_going), tile->deviates[step % 4], old, new))
            settle(job, o, tile, enqueue(&tile->queue, tile->irregular, rows, old, new), 0, step, new);
        int count = sift(tile, enqueue(&tile->queue, tile->near, rows, old, new), o->key, step);
        if (count) settle(job, o, tile, count, 1, step, new);
        tick = where(eq(tile->step.end, limit), tick + 1, tick);
        tile->t = where(is_going, tile->step.end, tile->t);
    }
}

/* Each job's row is a slot's parameters and its noise. cm_collect must follow. */
void cm_trials(const struct job *job, struct trials *o) {
    struct tile *tile = aligned_alloc(_Alignof(struct tile), sizeof *tile);
    if (!tile) o->length = -1;
    for (int64_t from = 0; from < job->count && o->length >= 0; from += WIDTH) {
        run_tile(job, o, tile, load_tile(job, o, tile, from));
        for (int i = 0; i < WIDTH && from + i < job->count; i++)
            o->status[from + i] = tile->status[i], o->failed_at[from + i] = tile->failed_at[i];
    }
    for (int64_t i = 0; i < o->length; i++) o->counts[o->runs[i]]++;
    free(tile);
}

/* Sorts the spikes by run into `times`, if it is given, and frees them. */
void cm_collect(struct trials *o, int64_t *ends, double *times) {
    for (int64_t i = o->length - 1; times && i >= 0; i--) times[--ends[o->runs[i]]] = o->times[i];
    free(o->times);
    free(o->runs);
}
