/* The highest points of side * (φⁿ(x) - x - m), as Landscape in families/continuation/peaks.py,
   which explains the method. Phases and heights are in periods.

   This file knows no model. It calls the cm_orbits of one, so it is compiled once for all. */
#pragma once
#include "orbit_request.h"

#define LANES 32         /* the orbits in one call of cm_orbits, and the most in a zoom's grid */
#define MOST_PHASES 1024 /* in a survey's grid */
#define BRINK_ROUNDS 5
#define EACH(i, count) for (int i = 0; i < (count); i++)

/* As Terrain in peak_search.py. */
struct terrain {
    int64_t spikes, has_gaps, is_neuron, zoom_phases, survey_phases, rivals, most_rounds;
    double noise, widest, late, clear_height, height_accuracy, offset;
};

struct peak { double height, phase, blur; };

struct landscape {
    const struct terrain *terrain;
    void (*orbits)(struct job *, const struct orbits *);
    struct job job; /* with the same point in each of its rows */
    double period, cycles, side;
    int has_failed; /* whether the fuel ran out, or a closed form degenerated */
};

INLINE double phase_of(double x) { return x - floor(x); }
INLINE double or_lowest(double x) { return isnan(x) ? -INFINITY : x; }

static int highest(const double *values, int count) {
    int best = 0;
    EACH(i, count) if (or_lowest(values[i]) > or_lowest(values[best])) best = i;
    return best;
}

/* φⁿ(x) - x - m at each phase, as Family.advance. */
static void advance(struct landscape *l, const double *phases, int count, int64_t spikes,
                    double cycles, double *found) {
    for (int next = 0; next < count;) {
        double starts[LANES], t[LANES], whole[LANES];
        int8_t status[LANES];
        int source[LANES], used = 0;
        for (; next < count && used < LANES; next++) {
            double start = phases[next] * l->period;
            found[next] = NAN;
            if (isfinite(start))
                source[used] = next, starts[used] = t[used] = start, whole[used++] = 0;
        }
        if (!used || l->has_failed) continue;
        l->job.count = used;
        l->orbits(&l->job, &(struct orbits){
            .skip = spikes - 1, .length = 1, .cycles = whole, .t = t, .status = status});
        l->has_failed = l->job.fuel < 0;
        EACH(i, l->has_failed ? 0 : used) {
            double made = (whole[i] - cycles) + (t[i] - starts[i]) / l->period;
            int is_late = status[i] == NEVER || (status[i] == BUDGET && made > 20);
            found[source[i]] = status[i] == OK ? made : is_late ? l->terrain->late : NAN;
            l->has_failed |= status[i] == DEGENERATE;
        }
    }
}

static void heights(struct landscape *l, const double *phases, int count, double *found) {
    advance(l, phases, count, l->terrain->spikes, l->cycles, found);
    EACH(i, count) found[i] *= l->side;
}

/* Phases in the range of φ. If that has gaps, `steps` is left with φ(x) - x. */
static void enter(struct landscape *l, const double *phases, int count, double *steps,
                  double *entered) {
    if (!l->terrain->has_gaps) {
        EACH(i, count) entered[i] = phases[i];
        return;
    }
    advance(l, phases, count, 1, 0, steps);
    EACH(i, count) entered[i] = steps[i] < l->terrain->late ? phase_of(phases[i] + steps[i]) : NAN;
}

/* Replaces a positive height by a later one of its orbit, where that has the other sign. */
static void settle(struct landscape *l, const double *entered, int count, double *found) {
    static const int ageing[] = {1, 1, 2, 4, 8, 16, 32};
    const struct terrain *terrain = l->terrain;
    double starts[count], age[count], phases[count], later[count];
    int source[count], used = 0;
    EACH(i, count)
        if (found[i] > 0 && found[i] < terrain->late) source[used] = i, starts[used++] = entered[i];
    if (!used) return;
    advance(l, starts, used, 2 * terrain->spikes, 2 * l->cycles, age);
    EACH(k, terrain->is_neuron ? 7 : 0) {
        EACH(i, used) phases[i] = age[i] < 1 - 2 * l->cycles ? phase_of(starts[i] + age[i]) : NAN;
        advance(l, phases, used, ageing[k], 0, later);
        EACH(i, used) if (!isnan(phases[i])) age[i] += later[i];
    }
    EACH(i, used) phases[i] = phase_of(starts[i] + age[i]);
    heights(l, phases, used, later);
    EACH(i, used) {
        double height = age[i] < terrain->late / 2 ? later[i] : l->side * terrain->late;
        double doubt = 16 * terrain->noise, *first = &found[source[i]];
        if (height < (*first < terrain->clear_height ? -doubt : doubt)) *first = height;
    }
}

static void on_range(struct landscape *l, const double *phases, int count, double *steps,
                     double *found) {
    double entered[count];
    int is_blank = 1;
    enter(l, phases, count, steps, entered);
    EACH(i, count) is_blank &= isnan(entered[i]) != 0;
    heights(l, is_blank ? phases : entered, count, found);
    if (l->terrain->has_gaps && !is_blank) settle(l, entered, count, found);
}

static struct peak zoom(struct landscape *l, double phase, double width, int is_ranged) {
    const struct terrain *terrain = l->terrain;
    int count = terrain->zoom_phases, last = count - 1, is_caught = is_ranged;
    struct peak peak = {NAN, phase, width};
    for (int round = 0; round < terrain->most_rounds && !l->has_failed; round++) {
        double phases[LANES], steps[LANES], found[LANES], least = INFINITY;
        EACH(i, count) phases[i] = peak.phase + width * ((2.0 * i - last) / last);
        if (is_ranged) on_range(l, phases, count, steps, found);
        else heights(l, phases, count, found);
        EACH(i, count) found[i] = or_lowest(found[i]), least = found[i] < least ? found[i] : least;
        int best = highest(found, count);
        double top = found[best], spacing = width * (2.0 / last);
        int is_flat = !(top - least > 8 * terrain->noise);
        if (is_flat) best = last / 2;
        peak = (struct peak){top > -INFINITY ? top : NAN, phases[best], is_flat ? width / 3 : spacing};
        double beside = fmax(found[best < 2 ? 0 : best - 2], found[best > last - 2 ? last : best + 2]);
        double enough = fmax(fabs(top) * fmin(fabs(top), terrain->height_accuracy), terrain->noise);
        int is_done = (!(top - beside > enough) && best > 1 && best < last - 1) || spacing < EPSILON / 2;
        int is_lost = is_flat && width < terrain->widest && fabs(top) < terrain->late;
        is_caught |= !(best == 0 || best == last || is_lost);
        if (is_caught && is_done) break;
        width = is_caught ? spacing : fmin(width * 16, terrain->widest);
    }
    return peak;
}

/* The best phase near a jump that is within `width` after `left`. */
static struct peak brink(struct landscape *l, double left, double width) {
    static const double places[] = {-3, 0, 1, 4}, reaches[] = {3, 1, 1, 3};
    double phases[4 * BRINK_ROUNDS], widths[4 * BRINK_ROUNDS], found[4 * BRINK_ROUNDS], steps[LANES];
    EACH(round, BRINK_ROUNDS) {
        double near[17], rises[16];
        width /= 16;
        EACH(i, 17) near[i] = left + width * i;
        advance(l, near, 17, 1, 0, steps);
        EACH(i, 16) rises[i] = fmax(fabs((near[i + 1] + steps[i + 1]) - (near[i] + steps[i])), 0);
        left = near[highest(rises, 16)];
        EACH(i, 4)
            phases[4 * round + i] = left + places[i] * width, widths[4 * round + i] = reaches[i] * width;
    }
    on_range(l, phases, 4 * BRINK_ROUNDS, steps, found);
    int best = highest(found, 4 * BRINK_ROUNDS);
    return (struct peak){or_lowest(found[best]), phases[best], widths[best]};
}

/* Refines a rough peak, and keeps the higher of that and the best so far. */
static void compete(struct landscape *l, struct peak rough, struct peak *best) {
    if (rough.height > -l->terrain->late) rough = zoom(l, rough.phase, rough.blur, 1);
    if (rough.height > best->height) *best = rough;
}

/* Strikes out the nodes of a survey's grid on either side of each spike from a phase. */
static void strike_orbit(struct landscape *l, double phase, double *ranked) {
    const struct terrain *terrain = l->terrain;
    int count = terrain->survey_phases;
    for (int64_t spike = 0;; spike++) {
        double place = (isnan(phase) ? 0 : phase_of(phase)) * count - terrain->offset, step;
        ranked[((int)floor(place) + count) % count] = ranked[(int)ceil(place) % count] = -INFINITY;
        if (spike == terrain->spikes) return;
        advance(l, &phase, 1, 1, 0, &step);
        phase = step < terrain->late ? phase_of(phase + step) : NAN;
    }
}

static struct peak survey(struct landscape *l, double known) {
    const struct terrain *terrain = l->terrain;
    int count = terrain->survey_phases;
    double grid[MOST_PHASES], steps[MOST_PHASES], found[MOST_PHASES], ranked[MOST_PHASES];
    double cell = 1.0 / count;
    EACH(i, count) grid[i] = (i + terrain->offset) / count;
    on_range(l, grid, count, steps, found);
    EACH(i, count) found[i] = or_lowest(found[i]);
    EACH(i, count) {
        double before = found[i ? i - 1 : count - 1], after = found[i + 1 < count ? i + 1 : 0];
        ranked[i] = found[i] >= before && found[i] >= after ? found[i] : -INFINITY;
    }
    if (isfinite(known)) strike_orbit(l, known, ranked);
    struct peak best = {-INFINITY, grid[0], cell};
    EACH(rank, terrain->rivals) {
        int i = highest(ranked, count);
        if (ranked[i] == -INFINITY) break;
        compete(l, (struct peak){ranked[i], grid[i], cell}, &best);
        ranked[i] = -INFINITY;
    }
    if (terrain->has_gaps) {
        EACH(i, count) ranked[i] = fabs(cell + steps[i + 1 < count ? i + 1 : 0] - steps[i]);
        EACH(rank, 2) {
            int i = highest(ranked, count);
            if (!(ranked[i] > 4 * cell)) break;
            compete(l, brink(l, grid[i], cell), &best);
            ranked[i] = -INFINITY;
        }
    }
    int top = highest(found, count);
    if (found[top] > best.height) best = (struct peak){found[top], grid[top], cell};
    double entered;
    enter(l, &best.phase, 1, steps, &entered);
    return (struct peak){
        best.height > -INFINITY ? best.height : NAN, isnan(entered) ? 0 : entered, best.blur};
}

/* The peak uphill of a phase, first looked for within `width`. If that is NaN, the highest peak
   that is not on the orbit of the phase. The blur is NaN if the search has failed. */
struct peak cm_peak(const struct terrain *terrain, void (*orbits)(struct job *, const struct orbits *),
                    const struct job *job, const double *point, int64_t columns, double cycles,
                    double side, double phase, double width) {
    double rows[LANES * columns];
    EACH(i, LANES) memcpy(&rows[i * columns], point, columns * sizeof *point);
    struct landscape l = {terrain, orbits, *job, point[columns - 1], cycles, side, 0};
    l.job.parameters = rows;
    struct peak peak = isnan(width) ? survey(&l, phase) : zoom(&l, phase, width, 0);
    if (l.has_failed) peak.blur = NAN;
    return peak;
}
