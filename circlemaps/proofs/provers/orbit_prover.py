"""Proving periodic orbits from rough guesses, that there are no others, and their exponents."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

from flint import arb

from circlemaps.balls.ball_arithmetic import Budget, ball, precision
from circlemaps.balls.ball_maps import BallMap
from circlemaps.maps.circle_map import CircleMap
from circlemaps.proofs.certificate import Certificate
from circlemaps.proofs.checker.fields import CertificateError, Interval
from circlemaps.proofs.checker.iterates import periodic_point
from circlemaps.proofs.provers.covers import CIRCLE, TooCoarse, cover
from circlemaps.proofs.provers.drafts import PRECISIONS, WORK, Draft, UnprovedError, outwards
from circlemaps.proofs.provers.newton import ProvedOrbit, locate, locate_between, sign_changes
from circlemaps.proofs.provers.orbit_search import MOST_SEARCHED, Found, LockingSearch, Proposer
from circlemaps.proofs.provers.order_prover import find_order

_EVERY_PHASE = Fraction(0), Fraction(1)
_USUAL_DIGITS = 16  # those of a double

Guess = tuple[int, int, float | Fraction]
"""Numbers of spikes and of cycles, and the time of one spike; or as a `Fraction`, its phase."""


@dataclass(frozen=True)
class ProvedOrbits:
    """Some orbits. If the list is not `complete`, `reason` and `region` say why."""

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
    guesses: Sequence[Guess],
    digits: int | None = None,
    proposer: Proposer | None = None,
    most: int | None = None,
) -> ProvedOrbits:
    """Prove an orbit near each guess, and its stability. Also try to prove that there is no other.

    With a `proposer` the guesses are only hints: orbits that they miss are searched for, of up to
    `most` spikes, and a guess is dropped if all the orbits of its locking are found without it.

    Raises:
        UnprovedError: if there is no orbit, or a guess can neither be made a proof nor dropped.
    """
    draft, bits_to_try = Draft(phi, "A proof"), precisions(digits)
    prover, failure = _ListProver(draft, digits, proposer is not None), None
    if guesses:
        try:
            return prover.prove(guesses, bits_to_try[:1] if proposer else bits_to_try, not proposer)
        except UnprovedError as error:
            failure = error
    if proposer is None:
        raise failure or UnprovedError("There is no guess at a periodic orbit.", [_EVERY_PHASE])
    reasons = []
    if prover.order and not prover.orbits:  # then doubles may be wrong about the locking itself
        search = LockingSearch(draft, proposer, most=most, precisions=bits_to_try)
        if found := search.attracting():
            orbit, later = found.orbit, [bits for bits in bits_to_try if bits >= found.bits]
            return prover.prove([(orbit.spikes, orbit.cycles, _middle(orbit))], later)
        reasons = search.reasons
    if guesses:
        try:
            return prover.prove(guesses, bits_to_try[1:])
        except UnprovedError as error:
            raise UnprovedError(" ".join([str(error), *reasons]), error.region) from None
    raise UnprovedError(
        " ".join(["No isolated periodic orbit was found.", *reasons])
        + " That there is none of any period cannot be proved by a finite computation. "
        "cm.prove_locking can exclude a given one.",
        [_EVERY_PHASE],
    )


def _middle(orbit: ProvedOrbit) -> Fraction:
    return (orbit.phases[0][0] + orbit.phases[0][1]) / 2


def _time(f: BallMap, guess: float | Fraction) -> Any:
    return (ball(guess) * f.period).mid() if isinstance(guess, Fraction) else arb(float(guess))


class _ListProver:
    """Turns guesses into a list of orbits. If it `searches`, it may add to them and drop some.

    Attributes:
        order: The witness that the map keeps order, or nothing.
        orbits: Those that the last attempt found.
    """

    def __init__(self, draft: Draft, digits: int | None, searches: bool) -> None:
        self._draft, self._digits, self._searches = draft, digits, searches
        self._for_newton, self._for_cells = Budget(2 * WORK), Budget(2 * WORK)
        self.orbits: list[ProvedOrbit] = []
        self.order: dict[str, Any] = {}
        self._unordered: UnprovedError | None = None
        with precision(PRECISIONS[0]):
            f = draft.in_balls()
            try:
                self.order = find_order(f, Budget(WORK))
            except UnprovedError as error:
                self._unordered = error

    def prove(
        self, guesses: Sequence[Guess], bits_to_try: Sequence[int], is_final: bool = True
    ) -> ProvedOrbits:
        """The list at the first precision that is enough, or if `is_final`, else at the last."""
        for bits in bits_to_try:
            with precision(bits):
                f = self._draft.in_balls()
                lost = self._locate(f, guesses)
                if lost or all(map(self._is_sharp, self.orbits)):
                    witness, gap = self._completeness(f)
                else:  # this precision fails anyway, and completeness is the costly part
                    witness, gap = {}, ""
                lost = [] if witness and self._searches else self._not_dropped(f, lost)
                if lost:
                    spikes, cycles, t = lost[0]
                    phase = Fraction(float(_time(f, t) / f.period) % 1)
            is_last = is_final and bits == bits_to_try[-1]
            if lost:
                why = f"at {bits} bits" if self._for_newton.left >= 0 else "with the work allowed"
                failure = UnprovedError(
                    f"Doubles propose a {spikes}:{cycles} orbit near the phase {float(phase):.12g}"
                    f", but {why} none that attracts or repels was proved there. {gap}".strip(),
                    [(phase - Fraction(1, 10**6), phase + Fraction(1, 10**6))],
                )
            elif not self.orbits:
                failure = UnprovedError(
                    "The orbits that doubles propose do not exist.", [_EVERY_PHASE]
                )
            elif not all(map(self._is_sharp, self.orbits)):
                failure = UnprovedError(f"{bits} bits do not give the orbits to so many digits.")
            elif isinstance(gap, TooCoarse) and not is_last:
                failure = gap
            else:
                return self._certified(witness, gap, bits)
        raise failure

    def _is_sharp(self, orbit: ProvedOrbit) -> bool:
        """Whether it is known to the digits asked for, or to those of a double."""
        unit = Fraction(1, 10 ** ((self._digits or _USUAL_DIGITS) + 1))
        lower, upper = orbit.multiplier
        size = 1 if lower <= 0 <= upper else abs(lower)
        return upper - lower < unit * size and all(b - a < unit for a, b in orbit.phases)

    def _locate(self, f: BallMap, guesses: Sequence[Guess]) -> list[Guess]:
        """Set `orbits`, and return the guesses that do not lead to one of their own."""
        self.orbits, lost = [], []
        for guess in guesses:
            orbit = locate(f, guess[:2], _time(f, guess[2]), self._for_newton)
            if orbit is None or (self._searches and orbit.is_among(self.orbits)):
                lost.append(guess)
            else:
                self.orbits.append(orbit)
        return lost

    def _completeness(self, f: BallMap) -> tuple[dict[str, Any], UnprovedError | str]:
        """The witness that there is no other orbit, or else why there is none."""
        if not (self.order and self.orbits):
            return {}, self._unordered or ""
        first = self.orbits[0]
        locking, around = (first.spikes, first.cycles), sorted(first.phases)
        around.append((around[0][0] + 1, around[0][1] + 1))
        span = min(((a[0], b[1]) for a, b in pairwise(around)), key=lambda x: x[1] - x[0])
        budget = Budget(allowed := min(self._for_cells.left, WORK))
        try:
            cuts = cover(f, locking, span, self.orbits, budget, self._searches)
        except UnprovedError as error:
            if (
                self._searches
                and first.spikes <= MOST_SEARCHED
                and not isinstance(error, TooCoarse)
            ):
                self._add_by_signs(f, locking)
            return {}, error
        finally:
            self._for_cells.left -= allowed - budget.left
        return {"order": self.order, "cuts": cuts}, ""

    def _add_by_signs(self, f: BallMap, locking: tuple[int, int]) -> None:
        """Under very weak forcing cells would be too many, but F can be seen to change sign."""
        for arc, sign in sign_changes(f, locking, [], self._for_newton):
            orbit = locate_between(f, locking, arc, sign, self._for_newton)
            if orbit is not None and not orbit.is_among(self.orbits):
                self.orbits.append(orbit)

    def _not_dropped(self, f: BallMap, lost: list[Guess]) -> list[Guess]:
        """The guesses that are left, once all the orbits of their lockings have been looked for."""
        if self.order or not self._searches:
            return lost
        for locking in sorted({guess[:2] for guess in lost}):
            spikes, cycles = locking
            # An orbit that is gone round several times has this locking too.
            orbits = [
                x for x in self.orbits
                if spikes % x.spikes == 0 and x.cycles * spikes == cycles * x.spikes
            ]  # fmt: skip
            with suppress(UnprovedError):
                cover(f, locking, CIRCLE, orbits, self._for_cells, True)
                lost = [guess for guess in lost if guess[:2] != locking]
            self.orbits += [x for x in orbits if x.is_simple and not x.is_among(self.orbits)]
        return lost

    def _certified(
        self, witness: dict[str, Any], gap: UnprovedError | str, bits: int
    ) -> ProvedOrbits:
        entries = [orbit.entry() for orbit in self.orbits]
        claim = {"kind": "periodic orbits", "complete": bool(witness), "orbits": entries}
        try:
            certificate = self._draft.certify(claim, witness, bits, Budget(3 * WORK))
        except CertificateError as error:
            raise UnprovedError(f"The periodic orbits are undecided. {error}") from None
        region = getattr(gap, "region", ())
        return ProvedOrbits(tuple(self.orbits), bool(witness), certificate, str(gap), region)


def prove_exponent(draft: Draft, found: Found, digits: int | None) -> Certificate:
    """Enclose the Lyapunov exponent of an attracting orbit."""
    locking, budget = (found.orbit.spikes, found.orbit.cycles), Budget(WORK)
    for bits in (x for x in precisions(digits) if x >= found.bits):
        with precision(bits):
            f, orbit = draft.in_balls(), found.orbit
            if bits > found.bits:
                orbit = locate(f, locking, _time(f, _middle(orbit)), budget) or orbit
            size = abs(periodic_point(f, locking, orbit.phases[0], Budget(WORK))[1])
            is_sharp = size.rad() * 10 ** (digits or _USUAL_DIGITS) < size
            if not size > 0 or not (is_sharp or bits == precisions(digits)[-1]):
                continue
            claim: dict[str, Any] = {"kind": "Lyapunov exponent", "locking": orbit.locking}
            claim |= {"phase": orbit.phases[0], "per_spike": outwards(size.log() / orbit.spikes)}
            if orbit.cycles > 0:
                claim["per_time"] = outwards(size.log() / (orbit.cycles * f.period))
        return draft.certify(claim, {}, bits, Budget(WORK))
    raise UnprovedError(
        f"At {bits} bits the multiplier of the {orbit.locking} orbit may be zero, so its exponent "
        "is not enclosed."
    )
