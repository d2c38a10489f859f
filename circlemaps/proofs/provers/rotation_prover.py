"""Proving a rotation number."""

import math
from fractions import Fraction
from typing import Any

from circlemaps.balls.ball_arithmetic import Budget, ball, precision
from circlemaps.errors import BudgetError, NeverFiresError, UndecidedError
from circlemaps.proofs.certificate import Certificate
from circlemaps.proofs.checker import MOST_BITS, MOST_WORK
from circlemaps.proofs.checker.fields import MOST_SPIKES, Interval
from circlemaps.proofs.checker.iterates import orbit
from circlemaps.proofs.checker.rotation_claims import mean_rotation
from circlemaps.proofs.provers import residual
from circlemaps.proofs.provers.drafts import (
    FAILURES,
    PRECISIONS,
    WORK,
    Draft,
    UnprovedError,
    outwards,
    simplest,
)
from circlemaps.proofs.provers.orbit_search import (
    NARROW,
    START,
    Found,
    LockingSearch,
    Proposer,
    settle,
)
from circlemaps.proofs.provers.order_prover import find_order

_SHORT = WORK // 40  # an orbit of this much work is not worth a conjugacy


class RotationProver:
    """The ways to prove one map's rotation number. Each gives a certificate, or None."""

    def __init__(self, draft: Draft) -> None:
        self.draft, self.reasons = draft, list[str]()
        self._most_bits = PRECISIONS[1]  # for a long orbit, unless one was seen to need more
        with precision(PRECISIONS[0]):
            self._f = draft.in_balls()
            self._order: dict[str, Any] = {}
            try:
                self._order = find_order(self._f, Budget(WORK // 4))
            except UnprovedError as error:
                self.reasons.append(str(error))

    @property
    def keeps_order(self) -> bool:
        """Whether a hypothesis is proved that gives all orbits one rotation number."""
        return bool(self._order)

    def prove(self, tolerance: Fraction, proposer: Proposer, most: int | None) -> Certificate:
        """The exact rotation number if there is a way to it, and otherwise a bracket."""
        if found := self.by_mean(tolerance):
            return found
        search = LockingSearch(self.draft, proposer, min(tolerance / 16, NARROW), most)
        orbit = search.attracting() if self.keeps_order else None
        if orbit is not None and (found := self.by_periodic_orbit(orbit)):
            return found
        self.reasons += search.reasons
        self._most_bits = max(self._most_bits, search.bits)
        if search.known is not None:
            return self.bracket(tolerance, search.known, most, search.followed)
        if search.failure is None or isinstance(search.failure, UndecidedError | BudgetError):
            said = ["No rotation number was found.", *self.reasons, str(search.failure or "")]
            raise UnprovedError(" ".join(said))
        raise search.failure

    def _certify(
        self, bounds: Interval, witness: dict[str, Any], bits: int, work: float, **more: str
    ) -> Certificate | None:
        claim = {"kind": "rotation number", "lower": str(bounds[0]), "upper": str(bounds[1])}
        if witness["method"] != "conjugacy":
            witness = {**witness, "order": self._order}
        if witness["method"] in ("conjugacy", "mean") and bounds[0] != bounds[1]:
            claim |= {"lower": bounds[0], "upper": bounds[1]}  # type: ignore[dict-item]
        try:
            return self.draft.certify({**claim, **more}, witness, bits, Budget(work))
        except FAILURES as error:
            self.reasons.append(str(error))
            return None

    def by_mean(self, tolerance: Fraction) -> Certificate | None:
        if not self.keeps_order:
            return None
        with precision(bits := _bits_for(tolerance)):
            try:
                value = mean_rotation(self.draft.in_balls(), Budget(WORK))
            except FAILURES:
                return None
            if value is None or not (isinstance(value, Fraction) or value.is_finite()):
                return None
            bounds = (
                (value, value) if isinstance(value, Fraction) else outwards(value, tolerance / 8)
            )
        if bounds[1] - bounds[0] > tolerance:
            return None
        return self._certify(bounds, {"method": "mean"}, bits, WORK)

    def by_periodic_orbit(self, found: Found) -> Certificate | None:
        orbit, rotation = found.orbit, Fraction(found.orbit.cycles, found.orbit.spikes)
        witness = {"method": "periodic orbit", "phase": orbit.phases[0]}
        return self._certify((rotation, rotation), witness, found.bits, WORK, locking=orbit.locking)

    def by_conjugacy(self, tolerance: Fraction, work: float) -> Certificate | None:
        if not residual.is_smooth(self._f):
            return None
        bits, budget = _bits_for(tolerance), Budget(work)
        try:
            with precision(bits):
                bounds, witness = residual.propose(self.draft.in_balls(), tolerance, budget)
        except (*FAILURES, NeverFiresError) as error:
            self.reasons.append(str(error))
            return None
        for factor in (1, 2):  # the cells were only sampled
            more = {"method": "conjugacy", "cells": factor * witness["cells"]}
            if found := self._certify(bounds, {**witness, **more}, bits, work):
                return found
        return None

    def by_orbit(self, bounds: Interval, work: float) -> Certificate | None:
        if not self.keeps_order:
            return None
        for bits in (x for x in PRECISIONS if x <= self._most_bits):
            witness = {"method": "orbit", "phase": START, "skip": self._settling()[0]}
            if found := self._certify(bounds, witness, bits, min(work, MOST_WORK / 2)):
                return found
        return None

    def _settling(self) -> tuple[int, float]:
        """The number of spikes that make an orbit settled, and the work of one spike."""
        budget = Budget(WORK)
        with precision(PRECISIONS[0]):
            spikes, _ = settle(self._f, orbit(self._f, ball(START) * self._f.period, budget))
        return spikes, (WORK - budget.left) / spikes

    def bracket(
        self,
        tolerance: Fraction,
        known: Interval,
        max_spikes: int | None,
        followed: Interval | None,
    ) -> Certificate:
        """A bracket by the cheapest means.

        `known` should be a narrower one, and is not proved. `followed` is one to fall back on.
        """
        try:
            cost = self._settling()[1]
        except FAILURES as error:
            raise UnprovedError(f"No orbit can be followed in ball arithmetic. {error}") from None
        most = min(max_spikes or int(2 * WORK / cost), MOST_SPIKES)
        bounds = simplest_bracket(known, tolerance)
        spikes = math.inf if bounds is None else max(x.denominator for x in bounds)
        work = min(max(3 * WORK, most * cost), MOST_WORK / 2)
        found = self.by_conjugacy(tolerance, work) if spikes > min(most, _SHORT / cost) else None
        if found is None and bounds is not None and spikes <= most:
            found = self.by_orbit(bounds, WORK + 4 * cost * spikes)
        elif found is None and bounds is None:
            self.reasons.append(f"No orbit gave a narrower bracket than [{known[0]}, {known[1]}].")
        elif found is None and self.keeps_order:
            self.reasons.append(f"An orbit would need more than max_spikes={most}.")
        if found is not None:
            return found
        reason, width = " ".join(dict.fromkeys(self.reasons)), max(tolerance, Fraction(1, 10**15))
        while bounds is None or max(x.denominator for x in bounds) > max(
            1, min(most, _SHORT / cost)
        ):
            bounds = simplest_bracket(known, width := 4 * width)
        found = self.by_orbit(bounds, WORK)
        if found is None and followed is not None:
            found = self.by_orbit(bounds := followed, WORK)
        said = f"The rotation number is not proved to within {float(tolerance):g}. {reason}"
        if found is None:
            raise UnprovedError(said)
        raise UnprovedError(
            f"{said} It is proved to be in [{bounds[0]}, {bounds[1]}].", [bounds], found
        )


def _bits_for(tolerance: Fraction) -> int:
    return min(max(64, 48 + int(1 / tolerance).bit_length()), MOST_BITS)


def simplest_bracket(known: Interval, width: Fraction) -> Interval | None:
    """Fractions of small denominators, at most `width` apart, around a narrower bracket."""
    margin = width / 1024 if known[0] == known[1] else 0
    lower, upper = known[0] - margin, known[1] + margin
    if upper - lower > width:
        return None
    lowers = {simplest(lower - (width - upper + lower) * k / 16, lower) for k in range(17)}
    brackets = [(x, simplest(upper, x + width)) for x in sorted(lowers)]
    return min(brackets, key=lambda ends: max(x.denominator for x in ends))
