"""Which attractor each first spike, and each initial voltage, leads to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from circlemaps._pickles import Pickled
from circlemaps.dynamics.orbits.orbit_results import PeriodicOrbit, PeriodicOrbits
from circlemaps.dynamics.orbits.returns import sample
from circlemaps.errors import BudgetError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.graph.branches import follow, graph_of, images
from circlemaps.maps.graph.jumps import preimages
from circlemaps.maps.graph.settled import settled
from circlemaps.support.arrays import Floats
from circlemaps.support.bisection import bisect, cut

Labels: TypeAlias = NDArray[np.int64]
"""Two rows: the index of a stable orbit, or -1; and by how many periods its pattern is shifted."""

_SAME = 1e-13  # edges this close together, relative to their span, are one
_CELLS = 4096
_ARRIVED = 1e-8  # of a period, from a spike of a stable orbit
# The margin above 1 for a multiplier to repel. A neutral orbit is a double root, so its multiplier
# has only half the digits of a double.
_REPELLING = 1e-7
_INSIDE = 1e-12  # in periods: a step in from the end of an arc, clear of that end's rounding
_AT_GAP = 1e-11  # ten such steps: an edge of a basin this near to a gap of the range is at it
_TRAP_RADII = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)  # in periods, tried from the widest down
_LEAST_CONTRACTION = 1e-6  # a floor on 1 - |multiplier|, which divides an estimate of the work
_MOST_SPIKES = 2e7  # in one round of the bisection for the edges: a limit on the work


@dataclass(frozen=True)
class Partition(Pickled):
    """The labels of the phases between successive `edges`, which span one period."""

    edges: Floats
    labels: Labels
    error: float = 0.0  # the share of the phases whose label is wrong

    def __call__(self, x: Floats) -> Labels:
        """The labels of times in periods. A spike one period later shifts its pattern by one."""
        is_finite = np.isfinite(x)
        x = np.where(is_finite, x, 0)
        turns = np.floor(x - self.edges[0])
        place = np.searchsorted(self.edges[1:-1], x - turns, side="right")
        orbit, shift = self.labels[:, place]
        return np.array([np.where(is_finite, orbit, -1), shift + turns], np.int64)


def copies(orbit: PeriodicOrbit) -> int:
    """The number of distinct patterns that shifts by whole periods make of an orbit."""
    return max(abs(orbit.locking.cycles), 1)


def _spikes(
    period: float, stable: Sequence[PeriodicOrbit], others: Floats
) -> tuple[Floats, Labels]:
    """The phases of the stable orbits with their labels, and `others` with none, sorted."""
    phases, labels = [others], [np.array([[-1], [0]]).repeat(len(others), axis=1)]
    for index, orbit in enumerate(stable):
        turns, phase = np.divmod(orbit.times / period, 1)
        phases.append(phase)
        labels.append(np.array([np.full(len(turns), index), -turns], np.int64))
    order = np.argsort(np.concatenate(phases))
    return np.concatenate(phases)[order], np.concatenate(labels, axis=1)[:, order]


def _partition(edges: Floats, label: Callable[[Floats], Labels]) -> Partition:
    edges = _distinct(edges, 0, 1)
    labels = label((edges[1:] + edges[:-1]) / 2)
    is_new = np.append(True, np.diff(labels).any(axis=0))
    return Partition(edges[np.append(is_new, True)], labels[:, is_new])


def _distinct(edges: Floats, lo: float, hi: float) -> Floats:
    least = _SAME * max(hi - lo, abs(lo), abs(hi))
    edges = np.sort(edges[(edges > lo) & (edges < hi - least)])
    return np.array([lo, *edges[np.diff(edges, prepend=lo) > least], hi])


def of_monotone(phi: CircleMap, orbits: PeriodicOrbits) -> Partition:
    """On the settled range, one point between each two stable spikes parts their basins.

    It is an unstable spike, or a jump. The rest of the circle follows by stepping back.
    """
    period, locking = phi.period, orbits[0].locking
    repelling = [
        orbit for orbit in orbits if not orbit.stable and orbit.multiplier > 1 + _REPELLING
    ]
    neutral = [orbit.phases for orbit in orbits if not orbit.stable and orbit not in repelling]
    neutral += [np.array(arc) % 1 for arc in orbits.continuum]
    stable = [orbit for orbit in orbits if orbit.stable]
    if len(stable) == copies(stable[0]) == 1 and not neutral:
        return Partition(np.array([0.0, 1.0]), np.zeros((2, 1), np.int64))
    lo, labels = _spikes(period, stable, np.concatenate([np.empty(0), *neutral]))
    hi = np.append(lo[1:], lo[0] + 1)

    phases, steps, _ = settled(phi)
    parts = np.array([(a + k, b + k) for k in (-1, 0, 1, 2) for a, b in phases])

    def moves_on(x: Floats) -> NDArray[np.bool_]:
        start, end = parts[np.searchsorted(parts[:, 0], x, side="right") - 1].T
        s = sample(phi, np.maximum(start, np.minimum(x, end - _INSIDE)) * period, locking.spikes)
        return np.asarray(s.cycles - locking.cycles + s.excess > 0)

    known = np.sort(
        [x + k for orbit in repelling for x in orbit.phases for k in (0, 1)] + [math.inf]
    )
    divides = known[np.searchsorted(known, lo)]
    is_unknown = divides > hi
    if is_unknown.sum() * locking.spikes > _MOST_SPIKES:
        raise BudgetError(f"The basins of a {locking} orbit have too many edges to find.")
    divides[is_unknown] = bisect(moves_on, lo[is_unknown], hi[is_unknown])
    for end, start in zip(parts[:-1, 1], parts[1:, 0], strict=True):
        # Nothing lands in a gap, so its middle parts the basins with no rounding to mind.
        middle = (end + start) / 2
        is_at_gap = (end - _AT_GAP < divides) & (divides < start + _AT_GAP) & is_unknown
        divides[is_at_gap & (end < start) & (lo < middle) & (middle < hi)] = middle
    found = Partition(np.array([divides[-1] - 1, *divides]), labels)
    for _ in range(steps):
        found = _pulled_back(phi, found)
    return found


def _pulled_back(phi: CircleMap, later: Partition) -> Partition:
    """The labels of first spikes, from those of the spikes that follow them."""
    period, edges = phi.period, []
    for branch in graph_of(phi).branches:
        low, high = sorted(x / period for x in branch[2:])
        turns = np.arange(math.floor(low) - 2, math.ceil(high) + 2)
        passed = np.add.outer(turns, later.edges[1:]).ravel()
        passed = passed[(low < passed) & (passed < high)]
        edges += [branch.lo, *preimages(phi, branch, passed * period)]
    return _partition(
        np.array(edges) / period % 1, lambda x: later(images(phi, x * period) / period)
    )


def _trap(phi: CircleMap, orbit: PeriodicOrbit) -> float:
    """A distance from the spikes of a stable orbit within which runs only come nearer to them."""
    spikes = orbit.locking.spikes
    if spikes <= 64 and spikes > 50 * (1 - abs(orbit.multiplier)):  # else arriving is quick
        for radius in _TRAP_RADII:
            offsets = radius * np.append(np.linspace(-1, -0.05, 20), np.linspace(0.05, 1, 20))
            starts = np.add.outer(orbit.times, offsets * phi.period)
            s = sample(phi, starts.ravel(), 2 * spikes)
            moves = (s.cycles - 2 * orbit.locking.cycles + s.excess).reshape(starts.shape)
            if np.all(abs(offsets + moves) < abs(offsets)):
                return radius
    return _ARRIVED


def by_iteration(phi: CircleMap, stable: Sequence[PeriodicOrbit]) -> Partition:
    """For any map: follow a grid of first spikes, and look closer wherever neighbours part.

    Its `error` comes from further first spikes, which took no part in that.
    """
    period, (phases, labels) = phi.period, _spikes(phi.period, stable, np.empty(0))
    nearest = Partition(
        (np.append(phases[-1] - 1, phases) + np.append(phases, phases[0] + 1)) / 2, labels
    )
    around = np.concatenate([phases - 1, phases, phases + 1])
    counts = np.array([*map(copies, stable), 1])
    traps = np.array([_trap(phi, orbit) for orbit in stable])
    slowest = max(o.locking.spikes / max(1 - abs(o.multiplier), _LEAST_CONTRACTION) for o in stable)
    is_compiled = phi.core.is_compiled
    most = min(1000 + 100 * slowest, 50_000 if is_compiled else 2_000)

    def label(x: Floats) -> Labels:
        found, pending = np.array([[-1], [0]]).repeat(len(x), axis=1), np.arange(len(x))
        cycles, t, steps = np.zeros(len(x)), x * period, 16
        while len(pending) and steps < most:
            run = follow(phi, t, 1, cycles=cycles, skip=steps)
            fires = np.isfinite(run.times[:, 0])
            turns, phase = np.divmod(np.where(fires, run.t, 0) / period, 1)
            radius = traps[nearest(phase)[0]]
            is_there = fires & (around[np.searchsorted(around, phase - radius)] < phase + radius)
            orbit, shift = nearest(phase[is_there])
            shift += (run.cycles + turns)[is_there].astype(np.int64)
            found[:, pending[is_there]] = orbit, shift % counts[orbit]
            going = fires & ~is_there
            pending, cycles, t, steps = pending[going], run.cycles[going], run.t[going], 2 * steps
        return found

    # The grid's points avoid the simple fractions, at which unstable orbits often are.
    x = np.array([_INSIDE, *(np.arange(_CELLS) + 0.381966) / _CELLS, 1 - _INSIDE])
    found = label(x)
    while True:
        parts = np.diff(found).any(axis=0)
        is_open = parts & (np.diff(x) > _SAME)
        if not 0 < 7 * is_open.sum() < (32 if is_compiled else 4) * _CELLS - len(x):
            break
        fresh = cut(x[:-1][is_open], x[1:][is_open])
        place = np.searchsorted(x, fresh)
        x, found = np.insert(x, place, fresh), np.insert(found, place, label(fresh), axis=1)
    partition = _partition(
        (x[:-1] + x[1:])[parts] / 2, lambda at: found[:, np.searchsorted(x[:-1], at, side="left")]
    )
    probes = (np.arange(1, 1 + _CELLS // 4, dtype=np.float64) * math.sqrt(2)) % 1
    truth = label(probes)
    is_wrong = (partition(probes) != truth).any(axis=0)
    if 40 * slowest > most:  # runs that have not arrived may yet
        is_wrong |= truth[0] < 0
    return replace(partition, error=float(is_wrong.mean()))


def in_voltage(
    phi: CircleMap, first_spikes: Partition, t0: float, lo: float, hi: float
) -> tuple[Floats, Labels]:
    """Edges between the voltages `lo` and `hi` at the time `t0`, and the labels between them.

    Solutions cannot cross, so the first spike is a monotone function of the voltage.
    """

    def first(v: Floats) -> Floats:
        return np.array(follow(phi, np.full(len(v), t0), 1, voltage=v).times[:, 0] / phi.period)

    if first(np.array([hi - _SAME * (hi - lo)]))[0] == math.inf:
        return np.array([lo, hi]), np.array([[-1], [0]])
    if first(np.array([lo]))[0] == math.inf:  # the lower voltages stay silent
        lo, floor = bisect(lambda v: np.isfinite(first(v)), np.array([lo]), np.array([hi]))[0], [lo]
    else:
        floor = []
    earliest, latest = t0 / phi.period, first(np.array([lo]))[0]
    turns = np.arange(math.floor(earliest), math.floor(latest) + 1)
    passed = np.add.outer(turns, first_spikes.edges[:-1]).ravel()
    passed = passed[(earliest < passed) & (passed < latest)]
    ends = np.full(len(passed), lo), np.full(len(passed), hi)
    edges = np.append(bisect(lambda v: first(v) < passed, *ends), lo)
    edges = _distinct(edges, min([lo, *floor]), hi)
    return edges, first_spikes(first((edges[1:] + edges[:-1]) / 2))
