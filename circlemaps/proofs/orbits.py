"""Proving periodic orbits from rough guesses, and that there are no others."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

from flint import arb, ctx

from circlemaps.engine.balls.arithmetic import (
    INFINITY,
    Ball,
    Budget,
    Indeterminate,
    as_fraction,
    ball,
    precision,
)
from circlemaps.engine.balls.maps import BallMap
from circlemaps.errors import BudgetError, NeverFiresError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.proofs.certificate import Certificate
from circlemaps.proofs.checker.fields import CertificateError, Interval
from circlemaps.proofs.checker.iterates import chain, examine, holds_one_of, periodic_point
from circlemaps.proofs.drafts import (
    FAILURES,
    PRECISIONS,
    WORK,
    Draft,
    UnprovedError,
    merged,
    near_middle,
    outwards,
)
from circlemaps.proofs.order import find_order

_MOST_CELLS = 12_000
_NEWTON_STEPS = 200


@dataclass(frozen=True)
class ProvedOrbit:
    """Bounds on a periodic orbit. The phases are in the order in which the spikes occur."""

    spikes: int
    cycles: int
    phases: tuple[Interval, ...]
    multiplier: Interval
    stable: bool

    @property
    def locking(self) -> str:
        return f"{self.spikes}:{self.cycles}"

    def entry(self) -> dict[str, Any]:
        """The orbit as a certificate states it."""
        return {key: getattr(self, key) for key in ("locking", "stable", "multiplier", "phases")}


@dataclass(frozen=True)
class ProvedOrbits:
    """One orbit for each guess. If the list is not `complete`, `reason` and `region` say why."""

    orbits: tuple[ProvedOrbit, ...]
    complete: bool
    certificate: Certificate
    reason: str = ""
    region: tuple[Interval, ...] = ()


def precisions(digits: int | None) -> list[int]:
    """The numbers of bits to try, for bounds that are good to that many digits."""
    extra = 0 if digits is None else max(0, math.ceil(3.33 * digits) - 40)
    return [min(bits + extra, 3072) for bits in PRECISIONS]


def prove_orbits(
    phi: CircleMap,
    guesses: Sequence[tuple[int, int, float]],
    complete: bool = True,
    digits: int | None = None,
) -> ProvedOrbits:
    """Prove an orbit near each guess `(spikes, cycles, time of one spike)`, and its stability.

    With `complete`, also try to prove that the map has no other periodic orbit.

    Raises:
        UnprovedError: if there is no guess, or one of them cannot be made a proof.
    """
    draft, budget = Draft(phi, "A proof"), Budget(WORK)
    if not guesses:
        raise UnprovedError(
            "No isolated periodic orbit was found, and that there is none of any period cannot be "
            "proved by a finite computation. cm.prove_locking can exclude a given one.",
            [(Fraction(0), Fraction(1))],
        )
    bits_to_try = precisions(digits)
    for bits in bits_to_try:
        with precision(bits):
            f = draft.in_balls()
            orbits, witness, reason, region = [], dict[str, Any](), "", tuple[Interval, ...]()
            for spikes, cycles, t in guesses:
                orbits.append(locate(f, (spikes, cycles), arb(float(t)), budget))
            found = tuple(orbit for orbit in orbits if orbit is not None)
            if len(found) < len(orbits):
                spikes, cycles, t = guesses[orbits.index(None)]
                continue
            try:
                witness = _completeness(f, found, Budget(WORK)) if complete else {}
            except UnprovedError as error:
                if isinstance(error, _TooCoarse) and bits < bits_to_try[-1]:
                    continue
                reason, region = str(error), error.region
        claim = {
            "kind": "periodic orbits",
            "complete": bool(witness),
            "orbits": [x.entry() for x in found],
        }
        try:
            certificate = draft.certify(claim, witness, bits, Budget(2 * WORK))
        except CertificateError as error:
            raise UnprovedError(f"The periodic orbits are undecided. {error}") from None
        return ProvedOrbits(found, bool(witness), certificate, reason, region)
    phase = Fraction(float(t) / phi.period % 1)
    raise UnprovedError(
        f"The {spikes}:{cycles} orbit near the phase {float(phase):.12g} is undecided at {bits} "
        f"bits{'' if budget.left >= 0 else ', for want of budget'}. It may be on the edge of its "
        "tongue, at a saddle-node or a grazing.",
        [(phase - Fraction(1, 10**6), phase + Fraction(1, 10**6))],
    )


class _TooCoarse(UnprovedError):
    """Cells have become as narrow as the precision allows."""


def locate(f: BallMap, locking: tuple[int, int], t: Ball, budget: Budget) -> ProvedOrbit | None:
    """The hyperbolic periodic orbit to which a damped Newton method leads from `t`, if any."""
    spikes, cycles = locking
    base, step, least, setbacks = t, arb(0), INFINITY, 0
    try:
        for _ in range(_NEWTON_STEPS):
            try:
                times, slope = chain(f, t, spikes, budget)
                miss = times[-1] - t - cycles * f.period
            except (Indeterminate, NeverFiresError):
                miss = slope = arb.nan()
            if not (slope.is_finite() and miss.abs_lower() < least):
                # A jump is close to a root that is about to graze, so it is approached with care.
                setbacks += 1 if abs(miss) > 1000 * least else 8
                if setbacks > 96 or step.is_zero():
                    return None
                step /= 2
                t = (base - step).mid()
                continue
            base, least, step = t, miss.abs_lower(), miss / (slope - 1)
            if not step.is_finite():
                return None
            doubt = step.rad() + f.period.upper() * arb((1, -ctx.prec))
            if abs(step.mid()) < 16 * doubt:
                return _bounded(f, locking, t + arb(0, (256 * doubt).upper()), budget)
            step = step.mid() if abs(step) < f.period / 8 else step.mid().sgn() * f.period.mid() / 8
            t = (base - step).mid()
    except (*FAILURES, NeverFiresError):
        pass
    return None


def _bounded(f: BallMap, locking: tuple[int, int], box: Ball, budget: Budget) -> ProvedOrbit | None:
    def phase(time: Ball) -> Interval:
        lower, upper = outwards(time / f.period)
        return lower - math.floor(upper), upper - math.floor(upper)

    first = phase(box)
    times, multiplier = periodic_point(f, locking, first, budget)
    if not (abs(multiplier) < 1 or abs(multiplier) > 1):
        return None
    bounds = outwards(multiplier, abs(as_fraction(multiplier)) / 2**ctx.prec or Fraction(1, 10**30))
    return ProvedOrbit(*locking, (first, *map(phase, times[1:])), bounds, bool(abs(multiplier) < 1))


def locate_stable(
    f: BallMap, locking: tuple[int, int], starts: Iterable[float], budget: Budget
) -> ProvedOrbit | None:
    for start in starts:
        orbit = locate(f, locking, t := arb(float(start)), budget)
        if orbit is not None and not orbit.stable:
            # Near a saddle-node, the stable orbit is just beyond the unstable one.
            offset = ball(orbit.phases[0][0]) - t / f.period
            offset -= (offset + 0.5).mid().floor()
            orbit = locate(f, locking, (t + 2 * offset * f.period).mid(), budget)
        if orbit is not None and orbit.stable:
            return orbit
    return None


def _completeness(f: BallMap, orbits: Sequence[ProvedOrbit], budget: Budget) -> dict[str, Any]:
    order, first = find_order(f, budget), orbits[0]
    around = sorted(first.phases)
    around.append((around[0][0] + 1, around[0][1] + 1))
    lower, upper = min(((a[0], b[1]) for a, b in pairwise(around)), key=lambda x: x[1] - x[0])
    known = [phase for orbit in orbits for phase in orbit.phases]
    return {
        "order": order,
        "cuts": cover(f, (first.spikes, first.cycles), (lower, upper), known, budget),
    }


def cover(
    f: BallMap, locking: tuple[int, int], span: Interval, known: Sequence[Interval], budget: Budget
) -> list[Fraction]:
    """Cuts of `span` into cells that hold no periodic point of this locking but a known one."""
    cells, cuts, stuck = deque([span]), [span[0]], list[Interval]()
    finest = max([Fraction(1, 2 ** (ctx.prec // 2)), *(64 * (b - a) for a, b in known)])
    for _ in range(_MOST_CELLS):
        if not cells or budget.left < 0 or len(stuck) > 16:
            break
        cell, most = cells.popleft(), None
        share = Budget(allowed := min(budget.left, 20_000 * locking[0]))
        with suppress(BudgetError):
            most = examine(f, locking, cell, share) if cell[1] - cell[0] < 0.3 else None
        budget.left -= allowed - share.left
        if most == 0 or (most == 1 and holds_one_of(cell, known)):
            cuts.append(cell[1])
        elif cell[1] - cell[0] < finest:
            stuck.append(cell)
        else:
            cut = near_middle(*cell)
            cells += [(cell[0], cut), (cut, cell[1])]
    if not (cells or stuck):
        return sorted(cuts)
    region = merged([*cells, *stuck])
    places = [f"{float(a + b) / 2:.12g} ± {max(float(b - a), 1e-12):.0e}" for a, b in region]
    places = list(dict.fromkeys(places))
    what = f"{'Another' if known else 'A'} {locking[0]}:{locking[1]} orbit is not excluded"
    why = f"at {ctx.prec} bits" if stuck else "with the work allowed"
    message = f"{what} {why}, at the phases {', '.join(places[:4])}{', ...' * (len(places) > 4)}."
    raise (_TooCoarse if stuck else UnprovedError)(message, region)


def exclude(draft: Draft, locking: tuple[int, int], budget: Budget) -> Certificate:
    """Prove that there is no periodic orbit of this locking."""
    for bits in PRECISIONS:
        try:
            with precision(bits):
                cuts = cover(draft.in_balls(), locking, (Fraction(0), Fraction(1)), [], budget)
            break
        except _TooCoarse as error:
            if bits == PRECISIONS[-1]:
                raise UnprovedError(str(error), error.region) from None
    claim = {"kind": "no periodic orbit", "locking": f"{locking[0]}:{locking[1]}"}
    return draft.certify(claim, {"cuts": cuts}, bits, Budget(2 * WORK))


def prove_exponent(
    draft: Draft, locking: tuple[int, int], starts: Sequence[float], digits: int | None
) -> Certificate:
    """Enclose the Lyapunov exponent of the stable orbit that is near one of the times."""
    budget = Budget(WORK)
    for bits in precisions(digits):
        with precision(bits):
            f = draft.in_balls()
            if (orbit := locate_stable(f, locking, starts, budget)) is None:
                continue
            size = abs(periodic_point(f, locking, orbit.phases[0], Budget(WORK))[1])
            if not size > 0:
                continue
            claim: dict[str, Any] = {"kind": "Lyapunov exponent", "locking": orbit.locking}
            claim |= {"phase": orbit.phases[0], "per_spike": outwards(size.log() / orbit.spikes)}
            if orbit.cycles > 0:
                claim["per_time"] = outwards(size.log() / (orbit.cycles * f.period))
        return draft.certify(claim, {}, bits, Budget(WORK))
    why = "No stable orbit could be proved" if orbit is None else "The multiplier may be zero"
    raise UnprovedError(f"{why}, so the {locking[0]}:{locking[1]} exponent is not enclosed.")
