"""From a question to the statement that is asked for, and from a checked one to the answer."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from circlemaps.balls.ball_arithmetic import Ball, ends, evaluate
from circlemaps.model.values import exact
from circlemaps.proofs.checker import Statement
from circlemaps.proofs.checker.fields import CertificateError, number


def is_locked(statement: Statement, spikes: int, cycles: int) -> bool:
    """True if the statement gives an attracting orbit of this locking; false if it excludes any.

    Raises:
        CertificateError: if it does neither.
    """
    claim: Mapping[str, Any] = statement.claim
    locking = f"{spikes}:{cycles}"
    if statement.kind == "rotation number":
        if claim.get("locking") == locking:
            return True
        # The bounds are those of every orbit that goes on firing, and so of every periodic one.
        if not number(claim["lower"]) <= Fraction(cycles, spikes) <= number(claim["upper"]):
            return False
    elif statement.kind == "periodic orbits":
        if any(orbit["locking"] == locking and orbit["stable"] for orbit in claim["orbits"]):
            return True
    elif statement.kind == "no periodic orbit" and claim["locking"] == locking:
        return False
    raise CertificateError(f"The statement does not decide whether the map is locked {locking}.")


def bound(given: Any, side: int) -> Fraction:
    """A user's number exactly, or if it is irrational, a lower (0) or upper (1) bound."""
    x = exact(given, "A number")
    return Fraction(x.p, x.q) if x.is_Rational else ends(evaluate(x, {}))[side]


def double(x: Ball, side: int) -> float:
    """A double below (0) or above (1) a ball."""
    end = ends(x)[side]
    is_inside = float(end) < end if side else float(end) > end
    return math.nextafter(float(end), math.inf * (2 * side - 1)) if is_inside else float(end)
