"""Rotation numbers by a walk down the Stern-Brocot tree. `c/walk.h` is the same in C.

If φ keeps orbits in order, the sign of `φ^q(x) - x - p` tells on which side of `p/q` the rotation
number lies. One orbit thus narrows a bracket of Farey neighbours, which after `n` spikes is
typically `1/n²` wide. A leak keeps two orbits in order only from the time at which both have begun,
so under a flow `x` must be a spike of an orbit that is a period old, not merely one in the range.

When one end of the bracket stands still, the orbit may be closing in on a cycle. The walk then
aims a probe past the cycle's extrapolated place. If both signs occur for `p/q`, that is the
rotation number, and between them lies an orbit that attracts.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from circlemaps.engine.arithmetic import Lanes, taken
from circlemaps.engine.crossing import Stepper
from circlemaps.engine.status import Status
from circlemaps.model.values import Floats

BRACKET = np.dtype([
    (name, np.float64)
    for name in ("lower_cycles", "lower_spikes", "upper_cycles", "upper_spikes", "noise", "status")
])  # fmt: skip

_START = 0.3819660112501051  # a phase with no special place in any model
_WARM_UP = 3
_OFFSETS = (1e-4, 1e-7, 1e-10)


class Place(NamedTuple):
    """A point of an orbit, in periods, with the sum of the errors so far and the last of them."""

    cycles: float
    phase: float
    errors: float = 0.0
    spikes: float = 0.0
    error: float = 0.0
    status: int = Status.OK

    def excess(self, origin: "Place", p: float) -> float:
        return (self.cycles - origin.cycles - p) + (self.phase - origin.phase)

    def noise(self, origin: "Place") -> float:
        return 2 * (self.errors - origin.errors + (self.spikes - origin.spikes) * self.error)


Request: TypeAlias = tuple[Place, float]  # go on from this place until this many spikes
Result: TypeAlias = tuple[float, float, float, float, float, int]


def _is_young(place: Place, start: Place, age: float) -> bool:
    return age > 0 and place.excess(start, age) < 0


class _Evidence:
    """What probes around the main orbit show about one fraction."""

    def __init__(
        self, p: float, q: float, main: Place, sign: int, age: float, patience: float
    ) -> None:
        self.p, self.q, self.main, self.signs, self.age = p, q, main, {sign} - {0}, age
        self.patience = patience  # spikes that a probe may take to come of age
        self.noise, self.status = 0.0, int(Status.OK)

    def probe(self, offset: float) -> Generator[Request, Place, tuple[bool, bool]]:
        """Whether the probe's orbit closes, and whether it falls onto the main one."""
        end = start = back = Place(0, self.main.phase + offset)
        entry = None
        while entry is None or end.spikes < entry.spikes + self.q:
            wanted = end.spikes + 1 if entry is None else entry.spikes + self.q
            end = yield end, min(wanted, self.q) if end.spikes < self.q else wanted
            if end.status != Status.OK:
                if end.status not in (Status.NEVER, Status.BUDGET):
                    self.status = end.status
                return False, False
            back = end if end.spikes == self.q else back
            if entry is None and not _is_young(end, start, self.age):
                entry = end
            elif entry is None and end.spikes > self.patience + self.q:
                return False, False
        excess, self.noise = end.excess(entry, self.p), end.noise(entry)
        if abs(excess) > self.noise:
            self.signs.add(1 if excess > 0 else -1)
        if len(self.signs) == 2:
            self.status = Status.LOCKED
        falls = abs(back.excess(start, self.p) + offset) < abs(offset) / 2
        return abs(excess) <= self.noise, falls and back.noise(start) < abs(offset) / 4

    def examine_closed(self) -> Generator[Request, Place, None]:
        for offset in _OFFSETS:
            sides = []
            for signed in (offset, -offset):
                sides.append((yield from self.probe(signed)))
                if self.status != Status.OK:
                    return
            if all(falls for _, falls in sides):
                self.status = Status.LOCKED
                return
            if offset == _OFFSETS[0]:
                all_close = all(closes for closes, _ in sides)
            # Orbits also close if they have fallen onto one, or if rounding is large.
            if all_close and not any(falls for _, falls in sides) and self.noise < offset / 100:
                self.status = Status.NEUTRAL
                return


def _walk(tolerance: float, most_spikes: float, age: float) -> Generator[Request, Place, Result]:
    main = yield Place(0, _START), _WARM_UP
    while main.status == Status.OK and _is_young(main, Place(0, _START), age):
        if main.spikes > most_spikes:
            return 0, 0, 0, 0, 0, Status.BUDGET
        main = yield main, main.spikes + 1
    patience = 2 * main.spikes
    lower = upper = (0.0, 0.0)
    origin = main = Place(0, main.phase, status=main.status)
    p, q, last_sign, streak, next_try, last_excess, last_change = 0.0, 1.0, 0, 0, 3, 0.0, 0.0
    while main.status == Status.OK:
        main = yield main, q
        if main.status != Status.OK:
            break
        p = round(main.excess(origin, 0)) if q == 1 else p
        excess, noise = main.excess(origin, p), main.noise(origin)
        sign, evidence = 1 if excess > 0 else -1, _Evidence(p, q, main, 0, age, patience)
        if abs(excess) <= noise:
            yield from evidence.examine_closed()
            if evidence.status == Status.OK and not evidence.signs:
                return (*lower, *upper, 0, Status.UNDECIDED)
            sign, excess, noise = max(evidence.signs, default=0), 0, 0
        if evidence.status == Status.OK:
            if q == 1:
                lower, upper = (p - 1, 1), (p + 1, 1)
            lower, upper = ((p, q), upper) if sign > 0 else (lower, (p, q))
            streak, next_try = (streak + 1, next_try) if sign == last_sign else (1, 3)
            change = excess - last_excess
            ratio = change / last_change if last_change else np.inf
            last_sign, last_excess, last_change = sign, excess, change
            is_last = lower[1] * upper[1] * tolerance >= 1
            if streak >= next_try or (is_last and streak >= 3):
                next_try *= 2
                evidence = _Evidence(*(upper if sign > 0 else lower), main, -sign, age, patience)
                if abs(change) <= 4 * noise:
                    yield from evidence.examine_closed()
                elif ratio < 1:
                    yield from evidence.probe(change * (0.25 + 2 * max(ratio, 0) / (1 - ratio)))
        if evidence.status in (Status.LOCKED, Status.NEUTRAL):
            return evidence.p, evidence.q, evidence.p, evidence.q, evidence.noise, evidence.status
        if evidence.status != Status.OK or is_last:
            return (*lower, *upper, 0, evidence.status)
        p, q = lower[0] + upper[0], lower[1] + upper[1]
        if q > most_spikes:
            return (*lower, *upper, 0, Status.BUDGET)
    return (*lower, *upper, 0, main.status)


def walks(
    stepper: Stepper, lanes: Lanes, tolerance: float, most_spikes: int, side: int, corners: Floats
) -> np.ndarray:
    """A `BRACKET` for each lane. `corners` holds the plateaus of the envelope on this `side`."""
    points = np.arange(len(corners))
    results = np.zeros(len(points), BRACKET)
    age = float(stepper.kernel.kind != "explicit")
    walkers = [_walk(tolerance, most_spikes, age) for _ in points]
    state = np.array([(*place, spikes) for place, spikes in map(next, walkers)]).T.copy()
    while len(points):
        cycles, phase, errors, spikes, error, status, target = state
        if len(points) == 1:
            one = taken(lanes, 0)
            spike = stepper.scalar().next(one, cycles[0], phase[0] * one["period"])
        else:
            spike = stepper.next(lanes, cycles, phase * lanes["period"])
        image = spike.t * lanes["frequency"]
        for corner, height in corners[points].transpose(1, 2, 0):
            plateau = height + side * np.floor(side * (phase - corner)) + cycles - spike.cycles
            image = np.where(side * (plateau - image) > 0, plateau, image)
        cycles[:], phase[:], status[:] = spike.cycles, image, spike.status
        error[:] = spike.error * lanes["frequency"]
        errors += error
        spikes += 1
        is_going = np.ones(len(points), bool)
        for i in np.flatnonzero((spikes == target) | (status != Status.OK)):
            try:
                place, wanted = walkers[points[i]].send(Place(*state[:-1, i].tolist()))
                state[:, i] = (*place, wanted)
            except StopIteration as end:
                results[points[i]], is_going[i] = end.value, False
        if not is_going.all():
            points, state, lanes = points[is_going], state[:, is_going], taken(lanes, is_going)
    return results
