/* The approach to the first crossing of a smooth closed form, in single precision.

   At a time h after the reset, the voltage exceeds the threshold by
       level + drift h + the sum of WAVES terms exp(growth h) (c cos(omega h) + s sin(omega h)),
   with no growth positive. The steps are those of search.h, towards a threshold lowered by twice
   what single precision can err, so they pass no crossing. They end where the voltage must go on
   rising to the threshold and well beyond. */
#pragma once
#include "singles.h"

#define PACKS (GROUP * WIDTH / SINGLES)
#define MOST_STEPS 24
#define FURTHEST 80
#define EACH_WAVE(j) _Pragma("GCC unroll 4") for (int j = 0; j < WAVES; j++)
#define PI 3.141592653589793
#define LN2 0.6931471805599453

/* One number for each lane of a group, in either arrangement. */
union column { narrow_vec vecs[GROUP]; singles packs[PACKS]; };

/* The excess in units of its size and of its fastest wave's time scale, so that singles can hold
   it. A wave's `bend` bounds its second derivative, and in these units its third. */
struct sketch {
    union column level, drift, c[WAVES], s[WAVES], growth[WAVES], omega[WAVES], bend[WAVES];
    union column h; /* 0 for a lane to try; afterwards, near the root. Otherwise NaN */
};

INLINE void draw(struct sketch *k, int g, const struct waves_result *w, mask is_fit) {
    vec inverse = 1 / w->size;
    k->level.vecs[g] = narrowed(w->level * inverse);
    if (DRIFTS) k->drift.vecs[g] = narrowed(w->drift * w->unit * inverse);
    EACH_WAVE(j) {
        k->c[j].vecs[g] = narrowed(w->c[j] * inverse);
        k->bend[j].vecs[g] = narrowed(w->bend[j] * inverse);
        if (decays[j]) k->growth[j].vecs[g] = narrowed(w->growth[j]);
        if (!oscillates[j]) continue;
        k->s[j].vecs[g] = narrowed(w->s[j] * inverse);
        k->omega[j].vecs[g] = narrowed(w->omega[j]);
    }
    k->h.vecs[g] = narrowed(where(is_fit, ZERO, all(NAN)));
}

struct glimpse { singles gap, speed, bend, most; };

INLINE struct glimpse glimpse(const struct sketch *k, int e, int is_first) {
    singles h = k->h.packs[e], gap = -k->level.packs[e];
    singles speed = each(-0.0), bend = speed, most = each(0x1p-40); /* above any underflow */
    if (DRIFTS) speed = k->drift.packs[e], gap -= speed * h;
    EACH_WAVE(j) {
        singles p = k->c[j].packs[e], growth = each(0), fade = each(1), dp, ddp;
        if (decays[j]) growth = k->growth[j].packs[e];
        if (decays[j] && !is_first) fade = power_of_two(growth * (float)(1 / LN2) * h);
        if (oscillates[j]) {
            singles omega = k->omega[j].packs[e], q = k->s[j].packs[e], c = p, cosine, sine;
            if (!is_first) {
                half_turns(&cosine, &sine, omega * (float)(1 / PI) * h);
                p = c * cosine + q * sine, q = q * cosine - c * sine;
            }
            p *= fade, q *= fade, dp = omega * q, ddp = -omega * omega * p;
            if (decays[j]) ddp += growth * (growth * p + 2 * dp), dp += growth * p;
        } else {
            p *= fade, dp = growth * p, ddp = growth * dp;
        }
        gap -= p, speed += dp, bend += ddp, most += k->bend[j].packs[e] * fade;
    }
    return (struct glimpse){gap, speed, bend, most};
}

/* Moves the lanes that are going, and returns those that go on. */
INLINE flags advance(singles *place, flags going, struct glimpse at, int is_first) {
    singles h = *place, speed = at.speed, inverse = about_inverse(greater(speed, each(0x1p-30)));
    singles margin = 0x1p-19f + h * 0x1p-21f, twice = 2 * (at.gap - margin);
    singles near = 1.5f * (at.gap + margin) * inverse, swing = at.most * near;
    singles most = lesser(at.bend + swing * (1.0f / 3), at.most);
    /* The root is made a little large, so that the sum below is safe where it cancels. */
    singles root = square_root(greater(speed * speed * 1.000001f + most * twice, each(0)));
    flags closing = (swing * 4 < speed) & (swing * near * near < speed * 0x1p-11f);
    singles ahead = h + (singles)(closing & (flags)(margin * inverse));
    ahead += lesser(twice / (speed + root), near);
    flags is_clear = twice > 2 * margin;
    flags is_good = (is_first ? is_clear : is_clear | closing) & (ahead < FURTHEST);
    *place = pick(going, (singles)((flags)ahead | ~is_good), h); /* all bits set is NaN */
    return going & is_good & ~closing;
}

INLINE void approach(struct sketch *k, int packs) {
    singles *h = k->h.packs;
    flags going[PACKS], busy = {0};
    for (int e = 0; e < packs; e++)
        busy |= going[e] = advance(&h[e], h[e] == 0, glimpse(k, e, 1), 1);
    for (int steps = 1; some(busy) && steps < MOST_STEPS; steps++) {
        struct glimpse at[PACKS];
        busy = (flags){0};
        for (int e = 0; e < packs; e++) at[e] = glimpse(k, e, 0);
        for (int e = 0; e < packs; e++) busy |= going[e] = advance(&h[e], going[e], at[e], 0);
    }
    for (int e = 0; some(busy) && e < packs; e++) h[e] = pick(going[e], each(NAN), h[e]);
}
