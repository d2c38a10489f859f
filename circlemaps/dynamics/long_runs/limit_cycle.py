"""The periodic orbit on which a given orbit settles."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from circlemaps.dynamics.long_runs import walk_brackets
from circlemaps.dynamics.refinement import Brackets, closing_times
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.graph.order import keeps_order
from circlemaps.support.arrays import Floats
from circlemaps.support.bisection import EPSILON
from circlemaps.support.locking import Locking
from circlemaps.support.status import Status

_SCANS = 3  # each 32 times as fine, so that the first of several close zeros is the one bracketed
_CLOSED = 1e-12  # of a period for each spike: a larger excess is a jump, and not rounding
_COMPILED_WALK = (1e-10, 2**20)  # the usual width of the bracket, and the most spikes for it
_NUMPY_WALK = (1e-6, 2**13)  # likewise. After n spikes a bracket is typically 1/n² wide


@dataclass(frozen=True)
class Regime:
    """What one orbit of a monotone map shows: a bracket of the rotation number, and a status."""

    lower: tuple[int, int]  # cycles and spikes
    upper: tuple[int, int]
    status: int

    @property
    def locking(self) -> Locking | None:
        return Locking(*self.lower[::-1]) if self.status == Status.LOCKED else None


_kept: WeakKeyDictionary[CircleMap, dict[float | None, Regime | None]] = WeakKeyDictionary()


def regime(phi: CircleMap, tolerance: float | None = None) -> Regime | None:
    """The regime of a periodic map, or None if it is not monotone. Raises if it is silent."""
    known = _kept.setdefault(phi, {})
    if tolerance not in known:
        known[tolerance] = _regime(phi, tolerance)
    return known[tolerance]


def _regime(phi: CircleMap, tolerance: float | None) -> Regime | None:
    if not keeps_order(phi):
        return None
    usual, most = _COMPILED_WALK if phi.core.is_compiled else _NUMPY_WALK
    found = walk_brackets.of_monotone(phi, tolerance or usual, most)
    status = int(found["status"])
    is_bounded = status in (Status.BUDGET, Status.UNDECIDED) and found["lower_spikes"]
    if not (is_bounded or status in (Status.OK, Status.LOCKED, Status.NEUTRAL)):
        raise phi.core.failure(status, "once its transient is over")
    cycles, spikes, upper_cycles, upper_spikes = map(int, found.tolist()[:4])
    return Regime((cycles, spikes), (upper_cycles, upper_spikes), status)


def limit_of(phi: CircleMap, t: float, locking: Locking) -> float | None:
    """A time on the periodic orbit to which the orbit of `t` tends, under a monotone map.

    That orbit is the first zero of `φ^p(t) - t - q` in the direction in which `t` moves, so it is
    found at once however slow the approach is. None if no zero is found.
    """
    period, spikes = float(phi.period), locking.spikes

    def excess(times: Floats) -> Floats:
        run = phi.core.orbits(phi.core.points(times.shape), times, 1, skip=spikes - 1, times=False)
        rest = np.where(run.status == Status.OK, run.t, np.nan)
        return np.asarray((run.cycles - locking.cycles) * period + (rest - times))

    step = float(excess(np.array([t]))[0])
    if abs(step) <= 2 * EPSILON * period:
        return t
    # An orbit has a spike in each 1/p of the circle, on average. Look most closely near `t`.
    ahead = np.geomspace(abs(step), period / spikes, 64)
    ahead = np.unique([*ahead, *np.linspace(0, period / spikes, 128), period])
    times = t + np.sign(step) * ahead
    for _ in range(_SCANS):
        passed = np.flatnonzero(excess(times)[1:] * np.sign(step) <= 0)
        if not len(passed):
            return None
        times = np.linspace(times[passed[0]], times[passed[0] + 1], 33)
    lo, hi = np.sort(times[[0, -1]])[:, None]
    bracket = Brackets(lo, hi, np.ones(1), np.array([locking.cycles]))
    found = closing_times(phi, times[:1], spikes, bracket)
    return float(found[0]) if abs(excess(found)[0]) < _CLOSED * period * spikes else None
