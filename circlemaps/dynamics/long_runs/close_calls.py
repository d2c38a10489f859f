"""Whether a long run can be trusted after it has passed within rounding of a jump or a corner.

That is a *close call* (see `engine/crossing/breaks.py`). The run is followed twice more, with every
spike pushed down, and then up, by more than its rounding. It is trusted if that makes no
difference.
"""

import numpy as np
from numpy.typing import NDArray

from circlemaps.engine.crossing.requests import Orbits
from circlemaps.maps.interface import MapCore
from circlemaps.support.arrays import Floats
from circlemaps.support.status import Status

_TURNS = 8  # a cycle is followed again for this many turns, plus `_MORE_SPIKES`
_MORE_SPIKES = 64  # in these, a slope of 1.2 magnifies one push to `_STRAY`
_STRAY = 1e-8  # of a period: far more than the pushes add up to, unless a break magnifies them
_REPELS = 0.01  # the logarithm of a multiplier that is plainly more than 1
_TRANSIENT = 512  # spikes, in which runs that go to cycles of different rates part by periods
_SHIFT = 2  # periods: runs of one rate that keep their order part by less


def _spread(core: MapCore, run: Orbits, rows: np.ndarray, t: Floats, spikes: int) -> Floats:
    """How many periods apart the plain and the two pushed orbits get. Not finite if one ends."""
    points = run.points[rows]
    times = [core.orbits(points, t, spikes, bias=b, budget=run.budget).times for b in (-1, 0, 1)]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.ptp(np.array(times), axis=0).max(axis=1) / points[:, -1])


def _repels(core: MapCore, run: Orbits, rows: np.ndarray, turns: np.ndarray) -> np.ndarray:
    longest = int(turns.max())
    logs = core.orbits(run.points[rows], run.t[rows], longest, log_slopes=True).log_slopes
    assert logs is not None
    return np.asarray(np.sum(logs, axis=1, where=np.arange(longest) < turns[:, None]) > _REPELS)


def are_doubtful(core: MapCore, points: Floats, t: Floats, spikes: int) -> NDArray[np.bool_]:
    """Whether rounding, at a break, decides where each time is after that many spikes."""
    run = core.orbits(points, t, 1, skip=spikes - 1, times=False, close_calls=True)
    assert run.close_calls is not None
    found = np.zeros(len(t), bool)
    if len(rows := np.flatnonzero(run.close_calls)):
        found[rows] = ~(_spread(core, run, rows, t[rows], spikes) < _STRAY)
    return found


def undecided(core: MapCore, run: Orbits, starts: Floats, turns: np.ndarray) -> NDArray[np.bool_]:
    """Which runs under a periodic drive say nothing of the true orbit of their start.

    `turns` has the spikes of the cycle on which each run ends, or 0. A cycle that attracts from
    both sides of a corner is trusted. One that rounding keeps on its side of a jump, or carries
    over it, is not. One that repels is left to the caller: a run stays on it only by landing
    exactly.
    """
    assert run.close_calls is not None
    is_doubted = (run.close_calls > 0) & (run.status == Status.OK) & (run.points[:, -1] > 0)
    if len(rows := np.flatnonzero(is_doubted & (turns > 0))):
        is_doubted[rows] = ~_repels(core, run, rows, turns[rows])
    is_late = is_doubted & (run.close_calls > run.skip)
    found = is_late & (turns == 0)
    if len(rows := np.flatnonzero(is_late & ~found)):
        spikes = _TURNS * int(turns[rows].max()) + _MORE_SPIKES
        found[rows] = ~(_spread(core, run, rows, run.t[rows], spikes) < _STRAY)
    if len(rows := np.flatnonzero(is_doubted & ~found)):
        found[rows] = ~(_spread(core, run, rows, starts[rows], _TRANSIENT) < _SHIFT)
    return np.asarray(found)
