"""The periodic orbit on which a given orbit settles."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from circlemaps.dynamics.long_runs import walk_brackets
from circlemaps.engine.crossing.precise import arithmetic, bits_for, published
from circlemaps.errors import UndecidedError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.graph.order import keeps_order
from circlemaps.support.arrays import Floats
from circlemaps.support.locking import Locking
from circlemaps.support.status import Status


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
    usual, most = (1e-10, 2**20) if phi.core.is_compiled else (1e-6, 2**13)
    found = walk_brackets.of_monotone(phi, tolerance or usual, most)
    status = int(found["status"])
    is_bounded = status in (Status.BUDGET, Status.UNDECIDED) and found["lower_spikes"]
    if not (is_bounded or status in (Status.OK, Status.LOCKED, Status.NEUTRAL)):
        raise phi.core.failure(status, "once its transient is over")
    cycles, spikes, upper_cycles, upper_spikes = map(int, found.tolist()[:4])
    return Regime((cycles, spikes), (upper_cycles, upper_spikes), status)


def _returns(phi: CircleMap, t: Floats, spikes: int) -> tuple[Floats, Floats]:
    """Where the orbits of `t` are after so many spikes: whole periods, and the rest."""
    run = phi.core.orbits(phi.core.points(t.shape), t, 1, skip=spikes - 1, times=False)
    return run.cycles, np.where(run.status == Status.OK, run.t, np.nan)


def settled(phi: CircleMap, t: float, locking: Locking) -> float | None:
    """A time on the periodic orbit to which the orbit of `t` tends, under a monotone map.

    That orbit is the first zero of `φ^p(t) - t - q` in the direction in which `t` moves, so it is
    found at once however slow the approach is. None if no zero is found.
    """
    period = float(phi.period)

    def excess(times: Floats) -> Floats:
        cycles, rest = _returns(phi, times, locking.spikes)
        return np.asarray((cycles - locking.cycles) * period + (rest - times))

    step = float(excess(np.array([t]))[0])
    if abs(step) <= 4e-16 * period:
        return t
    ahead = np.geomspace(abs(step), period / locking.spikes, 64)
    ahead = np.unique([*ahead, *np.linspace(0, period / locking.spikes, 128), period])
    times = t + np.sign(step) * ahead
    for _ in range(12):
        passed = np.flatnonzero(excess(times)[1:] * np.sign(step) <= 0)
        if not len(passed):
            break
        t = float(times[passed[0]])
        times = np.linspace(t, times[passed[0] + 1], 33)
    return t if abs(excess(np.array([t]))[0]) < 1e-12 * period * locking.spikes else None


def one_turn(phi: CircleMap, t: float, spikes: int) -> tuple[Floats, Floats]:
    """The `spikes + 1` times of a periodic orbit near `t`, and φ' at all but the last.

    Newton's steps are kept only while they close the orbit better.
    """
    period, points = float(phi.period), phi.core.points()
    best: tuple[Floats, Floats] | None = None
    least = np.inf
    for _ in range(16):  # beside a saddle-node the first steps only halve the distance
        run = phi.core.orbits(points, np.array([t]), spikes, slopes=True)
        assert run.times is not None
        assert run.slopes is not None
        times, slopes = np.append(t, run.times[0]), run.slopes[0]
        with np.errstate(all="ignore"):
            excess = (run.t[0] - t) - period * np.rint((run.t[0] - t) / period)
            step = excess / (1 - np.prod(slopes))
        if best is not None and not abs(excess) < least:
            break
        best, least = (times, slopes), abs(excess)
        if not 0 < abs(step) < 1e-4 * period:
            break
        t += step
    assert best is not None
    return best


def precise_turn(phi: CircleMap, t: float, spikes: int, digits: int) -> tuple[list[Any], list[Any]]:
    """`one_turn` in mpmath numbers of an arithmetic that has digits to spare."""
    work = digits + 15
    xp = arithmetic(bits_for(work) + 20)
    context, period = xp.context, xp.number(phi.core.exact_point()[-1])
    x, tolerance = context.mpf(float(t)), period * context.mpf(10) ** -(digits + 8)
    for _ in range(6 + work.bit_length()):
        orbit = phi.orbit(published(x, xp.bits), spikes, digits=work + len(str(spikes)))
        times = [context.mpf(time) for time in orbit]
        slopes = [context.mpf(slope) for slope in phi.derivative(orbit[:-1], digits=work)]
        excess = times[-1] - x - period * context.nint((times[-1] - x) / period)
        stiffness = 1 - context.fprod(slopes)
        is_neutral = abs(stiffness) * period < tolerance
        if abs(excess) <= tolerance * (1 if is_neutral else min(1, abs(stiffness))):
            return times, slopes
        if is_neutral or not abs(excess / stiffness) < period / 1e5:
            break
        x += excess / stiffness
    raise UndecidedError(
        f"An orbit of {spikes} spikes closes in doubles, but not to {digits} digits. The map may "
        "be at the very edge of a locking."
    )
