"""The drift of a noisy run over a step that is too long for it: `c/systems/upstroke.h` in numpy.

On the upstroke of a spike the rate grows without bound, so no fixed step resolves it. Such a step
is subdivided under control of the error. It still has one increment of the noise, so the steps
that follow draw the same numbers.
"""

import numpy as np

from circlemaps.engine.systems.batch import Outcome
from circlemaps.engine.systems.dormand_prince import Attempt, Control, leap, root
from circlemaps.engine.systems.pack import Mask, Pack
from circlemaps.support.arrays import Floats

_TOLERANCE = 1e-7  # of a substep: about the error of the plain steps at the default dt
_INSTANT = 1e-5  # of dt: the rest of an upstroke that is so brief is left out
# The rate's second difference over a step, and its change over a step that reaches the threshold,
# relative to the rate. Within these, a plain step misplaces a spike by under 1% of dt.
_MOST_BEND, _MOST_CHANGE = 0.01, 0.05
# The same two times the step, relative to the noise's increment, which hides anything less.
_HIDDEN_BEND, _HIDDEN_CHANGE = 1e-3, 0.1
_MOST_SUBSTEPS = 20_000  # enough for a rate to grow through the whole range of doubles


def is_steep(p: Pack, h: Floats, stages: list[Floats], spread: Floats) -> Mask:
    """The lanes whose Runge–Kutta stages show that the step does not resolve a rising voltage."""
    k = np.array([stage[0] for stage in stages])
    middle, low, high = k[1] + k[2], k.min(axis=0), k.max(axis=0)
    bend, rising = abs(k[0] - middle + k[3]), p.live & p.free & (low > 0)
    steep: Mask = rising & (bend > _MOST_BEND / 2 * middle) & (h * bend > _HIDDEN_BEND * spread)
    if (arriving := rising & (-p.gap <= h * high)).any():
        # Stages stop at the threshold, so they may all have missed what lies on the way there.
        y = p.y.copy()
        y[0] -= p.gap / 2
        halfway = p.rates(p.t, y)[0][0]
        low, high = np.minimum(low, halfway), np.maximum(high, halfway)
        is_felt = h * low + _HIDDEN_CHANGE * spread <= h * high
        steep |= arriving & ((1 + _MOST_CHANGE) * low <= high) & is_felt
    return steep


def follow_upstroke(p: Pack, whole: Floats, lanes: Mask) -> tuple[Mask, Floats, Floats]:
    """Follow the drift of `lanes` for the time `whole`, and record what is due within it.

    Returns which of them stop at the threshold, how long each went on, and the states reached.
    """
    control, done = Control(p, _TOLERANCE, whole), np.zeros(p.count)
    t, first, gap = p.t, p.y, p.gap
    going, arrived = lanes, p.none
    while control.attempts < _MOST_SUBSTEPS:
        arrived = arrived | leap(p, going, _INSTANT * p.batch.step, _TOLERANCE)
        if not (going := going & ~arrived).any():
            break
        is_last = whole - done <= control.h
        length = h = np.where(going, np.minimum(control.h, whole - done), 0)
        step = Attempt(p, h, t + (done + h))
        error, y = step.error(control), step.y
        control.choose_step(h, error)
        good = going & (error <= 1)
        if (crossing := good & (step.gap >= 0)).any():
            fraction = root(p.gap, h * p.climb, step.gap, h * step.climbs[6])
            length = np.where(crossing, fraction * h, h)
            y = np.where(crossing, step.between(fraction), y)
        done = np.where(good, done + length, done)
        p.sample(good, t + done, h, step.between)
        p.t, p.y, p.f = t + done, np.where(good, y, p.y), np.where(good, step.k[6], p.f)
        p.gap, p.climb = np.where(good, step.gap, p.gap), np.where(good, step.climbs[6], p.climb)
        arrived, going = arrived | crossing, going & ~crossing & ~(good & is_last)
    p.finish(going & (done + control.h > done), Outcome.BUDGET)
    p.finish(going, Outcome.INVALID)
    reached = p.y.copy()
    reached[0] -= np.where(arrived, p.gap_at(p.t, p.y), 0)
    p.t, p.y, p.gap = t, first, gap
    return arrived, done, reached
