"""The first root of a gap, by steps that cannot pass one. `c/search.h` is the same in C.

If the gap `g` closes at `speed`, and that speed rises no faster than `M`, the gap stays positive
for a time `2g / (speed + sqrt(speed² + 2Mg))`. Near a root, `M` comes from the present bend and a
bound on the third derivative, which makes the convergence cubic.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from circlemaps.engine.crossing.breaks import CLOSE
from circlemaps.engine.expressions.arithmetic import Arithmetic, Flag, Lanes, Number, State

MAX_PROBES = 32
"""After this many the search stops where it is, and a new segment takes over with new bounds."""

_LEAST_BEND = 1e-200  # keeps the step of a straight gap from 0/0, and is below any model's bend

Probe = Callable[[Lanes, Number], Mapping[str, Number]]


class Root(NamedTuple):
    h: Number  # how far the search got
    found: Flag  # whether that is a root
    error: Number  # if so, its rounding error
    slowness: Number  # and how far it moves for each unit of error in the gap
    grazes: Flag = False  # whether the gap turns within `CLOSE` roundings of zero
    ends_near: Flag = False  # whether it is that small at the end of the span


@dataclass
class _Search(State):
    """The arguments of `search`, and then the `Root` so far."""

    t: Number
    span: Number
    noise: Number
    skip: Flag
    armed: Flag  # whether the gap has been open, so that any touch now counts
    h: Number
    error: Number
    slowness: Number
    found: Flag = False
    grazes: Flag = False
    ends_near: Flag = False


def search(
    xp: Arithmetic,
    probe: Probe,
    lanes: Lanes,
    t: Number,
    span: Number,
    noise: Number,
    skip: Flag,
    armed: Flag = False,
) -> Root:
    """Search `[0, span]` from the time `t`, except in the lanes to `skip`.

    A gap that closes to within `noise` counts as a root. One that starts there does only if it
    is closing, or if the lane is `armed` because the gap was open just before.
    """
    zero, tiny, half, third = (xp.number(x) for x in (0, _LEAST_BEND, 0.5, 1 / 3))
    if not xp.any(xp.no(skip)):
        return Root(span, xp.no(skip), zero, zero)
    probes = 0

    def step(s: _Search) -> Flag:
        nonlocal probes
        probes += 1
        h, span, at = s.h, s.span, probe(s.kept, s.h)
        gap, speed, bend, jerk = at["gap"], at["speed"], at["bend"], at["most_jerk"]
        rising = speed > zero
        slack = s.noise + abs(speed) * xp.epsilon * (abs(s.t) + h)
        is_open = gap > slack
        touch = (gap <= slack) & (s.armed | rising | (gap < -slack))
        s.armed = s.armed | is_open
        is_near = abs(gap) < CLOSE * slack
        if xp.any(is_near):
            is_near, is_flat = (
                is_near & xp.no(s.skip),
                speed * speed <= 2 * CLOSE * slack * abs(bend),
            )
            s.grazes, s.ends_near = s.grazes | (is_near & is_flat), is_near & (h >= span)

        g = xp.where(is_open, gap, slack)
        newton = xp.div(g, speed)
        near = newton + newton * half
        local, anywhere = bend + jerk * near * third, at["most_bend"] + tiny
        is_local = rising & (local < anywhere)
        most = xp.where(is_local, local, anywhere)
        twice = g + g
        root = xp.sqrt(xp.max(speed * speed + most * twice, zero))
        safe = xp.div(xp.where(rising, twice, root - speed), xp.where(rising, speed + root, most))
        is_short = is_local & (safe < near)
        ahead = h + xp.where(is_local, xp.min(safe, near), safe)
        exact = is_short & is_open & (ahead <= span) & (jerk * near * near * near * 8 <= slack)

        found = (touch | exact) & xp.no(s.skip)
        ended = (h >= span) | s.skip
        s.found, s.h = found, xp.where(s.skip, span, xp.min(ahead, span))
        if xp.any(found):
            is_steep = rising & (speed * speed > 8 * abs(bend) * slack)
            nudged = xp.min(xp.max(h + xp.where(is_steep, xp.div(gap, speed), zero), zero), span)
            s.h = xp.where(touch & found, nudged, s.h)
            s.slowness = xp.div(1, xp.max(abs(speed), xp.sqrt(abs(bend) * slack)))
            s.error = slack * s.slowness
        if probes == MAX_PROBES:
            s.h = xp.where(found | ended, s.h, h)
        return found | ended | xp.no(ahead >= h) | (probes == MAX_PROBES)

    start = _Search(lanes, t, span, noise, skip, armed, h=zero, error=zero, slowness=zero)
    end = xp.repeat(step, start, Root._fields)
    return Root(**end | {flag: end[flag] != 0 for flag in ("found", "grazes", "ends_near")})
