/* The walks of walk.h on coarse steps. Each lane has a parameter point, and is seen to as soon as
   it has fired. A walk that turns out long stops to make a sketch of φ, and from then on needs its
   lane only where the sketch is not good. */
#pragma once
#include "sketch.h"
#include "walk.h"

/* Most lockings are found before either of these, and the walks that are left are mostly long. */
#define PATIENCE 48        /* spikes in all */
#define LONG_TURN 20       /* spikes in one comparison */

#define SKETCH_ERROR 8     /* the most that a piece may add to the error, over a step's aim */
#define SKETCH_BELOW 1e-3  /* the tolerance under which a walk is much longer than a sketch */
#define LONGEST_RUN 64     /* of sketched steps, after which whole periods are put aside */
#define MOST_RUNS 4096     /* before the lane takes a true step, at which Ctrl-C is noticed */
#define MOST_HARMONIC (PIECES / 5) /* so that each wave of the formulas has several nodes */

/* Times are in periods here, and so the walk's own period is 1. */
struct seat {
    int64_t point;
    struct walk walk;
    struct lane lane;
    int64_t spikes; /* that the lane has computed for the walk */
    int may_sketch;
    int node; /* of the sketch, that is being computed: -1 before the first, PIECES after the last */
    struct sketch sketch;
};

/* Takes the walk on to the image of its place. Returns whether it has more to do. */
INLINE int walk_on(struct seat *seat, double t, double error, int steps, enum status status) {
    struct lane *lane = &seat->lane;
    if (lane->walks->plateaus) {
        double top = plateau(lane->walks, seat->point, lane->at.t, t);
        if (fabs(top - t) > BERTH * error) error = EPSILON; /* the true orbit is on it too */
        t = top;
    }
    lane->at.t = t, lane->at.errors = error, lane->at.count += steps;
    if (status == OK && !(error < MOST_ERROR)) status = CLOSE_CALL;
    return (status == OK && lane->at.count != lane->target) || decide(lane, status);
}

/* Takes a lane's spike. Returns whether the lane has more to do. */
INLINE int fired(const struct job *job, struct seat *seat, double t, double error, double slope,
                 enum status status) {
    struct place *at = &seat->lane.at;
    if (seat->node < 0 || seat->node == PIECES) {
        if (!walk_on(seat, t, error, 1, status)) return 0;
        int is_long = ++seat->spikes >= PATIENCE || seat->lane.target >= LONG_TURN;
        if (is_long && seat->may_sketch && seat->node < 0) seat->node = 0;
    } else {
        struct nodes *nodes = &seat->sketch.nodes;
        nodes->interval[BEFORE + seat->node] = t - seat->node * (1.0 / PIECES);
        nodes->slope[BEFORE + seat->node] = slope;
        nodes->error[BEFORE + seat->node] = status == OK ? error : INFINITY;
        if (++seat->node == PIECES) fit(&seat->sketch, SKETCH_ERROR * job->accuracy);
    }
    for (int runs = 0;; runs++) {
        double whole = floor(at->t);
        at->cycles += whole, t = at->t -= whole, error = at->errors;
        if (seat->node != PIECES || runs == MOST_RUNS) return 1;
        double left = seat->lane.target - at->count;
        int wanted = seat->lane.walks->plateaus ? 1 : left < LONGEST_RUN ? left : LONGEST_RUN;
        int steps = sketched_steps(&seat->sketch, &t, &error, wanted);
        if (!steps) return 1;
        if (!walk_on(seat, t, error, steps, OK)) return 0;
    }
}

/* Sends a lane after the next spike that its walk needs. */
INLINE void send(struct run *run, int i, const struct seat *seat) {
    int is_node = seat->node >= 0 && seat->node < PIECES;
    double period = run->period[i];
    run->t[i] = (is_node ? seat->node * (1.0 / PIECES) : seat->lane.at.t) * period;
    run->flight.inherited[i] = is_node ? 0 : seat->lane.at.errors * period;
    run->cycles[i] = 0, run->status[i] = OK;
}

void cm_walks(struct job *job, const struct walks *walks) {
    struct run runs[GROUP];
    struct seat seats[GROUP][WIDTH];
    int64_t points[GROUP][WIDTH] = {{0}}, taken = 0, busy = 0;
    unsigned idle[GROUP];
    memset(runs, 0, sizeof runs);
    for (int g = 0; g < GROUP; g++) runs[g].status = all(STOPPED), idle[g] = (1u << WIDTH) - 1;
    for (;;) {
        for (int g = 0; g < GROUP; g++) {
            unsigned fresh = 0;
            for (; idle[g] && taken < job->count; idle[g] &= idle[g] - 1, busy++)
                points[g][__builtin_ctz(idle[g])] = taken++, fresh |= idle[g] & -idle[g];
            if (!fresh) continue;
            load_points(job, &runs[g], points[g]);
            vec harmonic = model_bandwidth(job, &runs[g].kept).highest * runs[g].period;
            for (; fresh; fresh &= fresh - 1) {
                int i = __builtin_ctz(fresh);
                struct seat *seat = &seats[g][i];
                seat->point = points[g][i], seat->spikes = 0, seat->node = -1;
                seat->may_sketch = harmonic[i] < MOST_HARMONIC + 0.5 && walks->tolerance < SKETCH_BELOW;
                walks->results[seat->point] = (struct bracket){0};
                seat->walk = (struct walk){.result = &walks->results[seat->point]};
                seat->lane = (struct lane){walks, &seat->walk, {0, START}, 1, 1, 0, WARM_UP};
                send(&runs[g], i, seat);
            }
        }
        if (!busy) return;
        some_spikes(job, runs, 1);
        if (job->fuel < 0 || *job->stop) return;
        for (int g = 0; g < GROUP; g++) {
            struct run *run = &runs[g];
            vec status = where(close_calls(job, run), all(CLOSE_CALL), run->status);
            vec t = run->cycles + run->t * run->frequency, error = run->error * run->frequency;
            vec slope = run->slope * v_exp(run->log_gain);
            for (unsigned due = lanes_of(~run->going) & ~idle[g]; due; due &= due - 1) {
                int i = __builtin_ctz(due);
                if (fired(job, &seats[g][i], t[i], error[i], slope[i], (enum status)status[i]))
                    send(run, i, &seats[g][i]);
                else run->status[i] = STOPPED, idle[g] |= 1u << i, busy--;
            }
        }
    }
}
