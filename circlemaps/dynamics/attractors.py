"""The distinct spike patterns onto which a periodically driven neuron settles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np

from circlemaps.dynamics import basins
from circlemaps.dynamics.orbits import (
    PeriodicOrbit,
    PeriodicOrbits,
    is_monotone,
    lines,
    listed,
    periodic_orbits,
    polished,
)
from circlemaps.maps.circle_map import CircleMap, require_map
from circlemaps.maps.graph import values_at
from circlemaps.maps.interval_set import IntervalSet
from circlemaps.maps.polish import Precise
from circlemaps.model.equation import Equation
from circlemaps.model.values import exact


@dataclass(frozen=True)
class Attractor:
    """One copy of a stable `p:q` orbit: a pattern of `p` spikes that repeats every `q` periods.

    Attributes:
        orbit: The orbit.
        shift: The number of periods by which this copy comes after `orbit.times`.
        basin: The first spike times in `[0, q*period)` from which the spikes tend to the pattern.
        voltage_basin: The initial voltages between reset and threshold from which they do. It is
            None for an explicit map.
    """

    orbit: PeriodicOrbit
    shift: int
    basin: IntervalSet
    voltage_basin: IntervalSet | None
    _times: tuple[Any, ...]

    @property
    def times(self) -> np.ndarray:
        """The spikes in `[0, q*period)`, sorted."""
        return np.array(self._times)

    def __repr__(self) -> str:
        return (
            f"Attractor({self.orbit.locking}, times={listed(self._times)}, "
            f"basin of {self.basin.measure / self.basin.period:.1%})"
        )


@dataclass(frozen=True)
class Attractors(Sequence[Attractor]):
    """The attracting patterns of a map, by orbit and then by shift.

    Attributes:
        orbits: The `periodic_orbits` from which they come, which say if the list is `complete`.
    """

    patterns: tuple[Attractor, ...]
    orbits: PeriodicOrbits

    @property
    def complete(self) -> bool:
        """Whether the map has no other attracting pattern."""
        return self.orbits.complete

    def __getitem__(self, index: Any) -> Any:
        return self.patterns[index]

    def __iter__(self) -> Iterator[Attractor]:
        return iter(self.patterns)

    def __len__(self) -> int:
        return len(self.patterns)

    def __repr__(self) -> str:
        source = repr(self.orbits).partition("\n")[0]
        return f"Attractors({len(self)}, from {source}){lines(self.patterns)}"


def attractors(
    phi: CircleMap, *, t0: Any = 0, max_period: int | None = None, digits: int | None = None
) -> Attractors:
    """The `q` shifted copies of each stable `p:q` orbit (Tiesinga 2002, Fig. 2), with their basins.

    A map that is not locked has none. If φ increases on its range, the edges of the basins are
    found from the unstable orbits and the jumps, to within rounding. Otherwise basins can have
    infinitely many parts: they are found by iteration from a grid, which can miss a part narrower
    than 1/4096 of the period, and what reaches no listed orbit is in no basin.

    Args:
        t0: The time at which the voltages of `voltage_basin` are taken.
        max_period: As for `periodic_orbits`.
        digits: Give the orbits and the times to that many digits. Basins stay in doubles.

    >>> import circlemaps as cm
    >>> for attractor in attractors(cm.spike_map(cm.models.square_wave(T=0.56))):
    ...     print(attractor.times.round(4), round(attractor.basin.measure, 9))
    [0.3717] 0.56
    [0.9317] 0.56
    """
    period = require_map(phi, "attractors")._require_period("attractors")
    start, orbits = float(exact(t0, "t0")), periodic_orbits(phi, max_period=max_period)
    shown = orbits if digits is None else polished(phi, orbits, digits)
    stable = [orbit for orbit in orbits if orbit.stable]
    if not stable:
        return Attractors((), shown)
    first_spikes = (
        basins.of_monotone(phi, orbits) if is_monotone(phi) else basins.by_iteration(phi, stable)
    )
    source, voltages = phi._engine.source, None
    if isinstance(source, Equation):
        lo, hi = (float(values_at(phi, x, start)) for x in (source.reset, source.threshold))
        voltages = basins.in_voltage(phi, first_spikes, start, lo, hi)
    found = []
    for index, orbit in enumerate(orbit for orbit in shown if orbit.stable):
        count, is_its = basins.copies(orbit), first_spikes.labels[0] == index
        cells = np.array([first_spikes.edges[:-1], first_spikes.edges[1:]]).T[is_its]
        for shift in range(count):
            turns = (shift - first_spikes.labels[1, is_its]) % count
            basin = IntervalSet(((cells + turns[:, None]) * period).tolist(), count * period)
            by_voltage = None
            if voltages is not None:
                edges, (its, shifts) = voltages
                here = np.flatnonzero((its == index) & (shifts % count == shift))
                by_voltage = IntervalSet(zip(edges[here], edges[here + 1], strict=True))
            times = _shifted(phi, orbit, shift, digits)
            found.append(Attractor(orbit, shift, basin, by_voltage, times))
    return Attractors(tuple(found), shown)


def _shifted(phi: CircleMap, orbit: PeriodicOrbit, shift: int, digits: int | None) -> Any:
    count = basins.copies(orbit)
    if digits is None:
        return tuple(np.sort((orbit.times + shift * phi.period) % (count * phi.period)).tolist())
    precise = Precise(phi, digits)
    times = (precise.mpf(t) + shift * precise.period for t in orbit.times)
    length = count * precise.period
    return tuple(
        sorted(precise.published(t - int(mpmath.floor(t / length)) * length) for t in times)
    )
