"""The list of periodic orbits that a proof gives. The list in doubles is only its first guess."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from circlemaps.dynamics.orbits.orbit_results import PeriodicOrbit, PeriodicOrbits
from circlemaps.dynamics.rotation.proposals import Proposals
from circlemaps.engine.crossing.precise import arithmetic, bits_for, published
from circlemaps.errors import BudgetError, UndecidedError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.proofs.checker.fields import Interval
from circlemaps.proofs.provers.drafts import UnprovedError
from circlemaps.proofs.provers.newton import ProvedOrbit
from circlemaps.proofs.provers.orbit_prover import prove_orbits
from circlemaps.support.locking import Locking

_GUARD_BITS = 32


def proved_orbits(
    phi: CircleMap, in_doubles: Callable[[], PeriodicOrbits], most: int | None, digits: int | None
) -> PeriodicOrbits:
    """The orbits that are proved. Every number in them is read from the proved bounds."""
    doubt = ""
    try:
        found = in_doubles()
    except (UndecidedError, BudgetError) as error:
        found, doubt = PeriodicOrbits((), False, borderline=True), f" In doubles: {error}"
    guesses = [(x.locking.spikes, x.locking.cycles, float(x.times[0])) for x in found]
    if found.continuum and not guesses:
        raise UnprovedError(
            "No isolated periodic orbit was found, only a continuum of neutral ones, and balls "
            "cannot prove those.",
            [(Fraction(0), Fraction(1))],
        )
    try:
        proof = prove_orbits(phi, guesses, digits, Proposals(phi), most)
    except UnprovedError as error:
        raise UnprovedError(f"{error}{doubt}", error.region) from None
    orbits = [_from_bounds(phi, orbit, digits) for orbit in proof.orbits]
    orbits.sort(key=lambda orbit: (orbit.locking.spikes, orbit.phase_bounds))
    found = replace(found, max_period=None, borderline=False) if proof.complete else found
    return replace(
        found, orbits=tuple(orbits), complete=proof.complete, certificate=proof.certificate,
        reason=proof.reason,
    )  # fmt: skip


def _from_bounds(phi: CircleMap, orbit: ProvedOrbit, digits: int | None) -> PeriodicOrbit:
    bits = bits_for(digits or 17)
    xp = arithmetic(bits + _GUARD_BITS)

    def middle(bounds: Interval) -> Fraction:
        return Fraction(0) if bounds[0] <= 0 <= bounds[1] else (bounds[0] + bounds[1]) / 2

    def number(x: Fraction, unit: Any = 1) -> Any:
        value = xp.context.mpf(x.numerator) / x.denominator * unit
        return float(value) if digits is None else published(value, bits)

    # A phase that would be shown as 1 is shown as 0, and its bounds are then just below that.
    wraps = [int(upper > 1 - Fraction(1, 10 ** (digits or 14))) for _, upper in orbit.phases]
    bounds = [(lower - k, upper - k) for (lower, upper), k in zip(orbit.phases, wraps, strict=True)]
    phases = [max(middle(x), Fraction(0)) for x in bounds]
    turns = [whole + k for whole, k in zip(orbit.turns, wraps, strict=True)]
    first, period = phases.index(min(phases)), xp.number(phi.core.exact_point()[-1])
    times = [
        phases[i] + turns[i] - turns[first] + orbit.cycles * (i < first)
        for i in (*range(first, orbit.spikes), *range(first))
    ]
    return PeriodicOrbit(
        Locking(orbit.spikes, orbit.cycles),
        np.array([number(x) for x in sorted(phases)]),
        np.array([number(x, period) for x in times]),
        number(middle(orbit.multiplier)),
        orbit.stable,
        tuple(sorted(bounds)),
        orbit.multiplier,
    )
