"""Proving that a map is not conjugate to a rational rotation."""

from fractions import Fraction
from typing import Any

from circlemaps.balls.ball_arithmetic import Budget, Indeterminate, precision
from circlemaps.errors import BudgetError, NeverFiresError
from circlemaps.proofs.certificate import Certificate
from circlemaps.proofs.checker.fields import CertificateError, Interval
from circlemaps.proofs.checker.orbit_claims import misses
from circlemaps.proofs.provers.drafts import (
    PRECISIONS,
    WORK,
    Draft,
    UnprovedError,
    near_middle,
)
from circlemaps.support.interval_set import IntervalSet

_PHASES = [Fraction(381966 * k % 10**6, 10**6) for k in range(1, 9)]
_MOST_PIECES = 2000


def prove_not_conjugate(draft: Draft, angle: Fraction) -> Certificate:
    """Find an orbit that does not close, for each piece of a parameter's range, if it has one."""
    ranges = {k: x for k, x in draft.problem.parameters.items() if isinstance(x, tuple)}
    budget, claim = Budget(WORK), {"kind": "not conjugate", "angle": str(angle)}
    region: list[Interval] = [(Fraction(0), Fraction(1))]
    for bits in PRECISIONS[:1] if ranges else PRECISIONS:
        pieces: list[dict[str, Any]] = []
        with precision(bits):
            draft.in_balls()  # a period that cannot be proved is no fault of one piece
            for name, whole in ranges.items():
                pieces, region = _pieces(draft, angle, name, whole, budget)
            if not ranges and (phase := _witness(draft, angle, {}, budget)) is not None:
                pieces, region = [{"phase": phase}], []
        if not region:
            return draft.certify(claim, {"pieces": pieces}, bits, Budget(WORK))
    where = "".join(
        f" for {name} in [{float(region[0][0])!r}, {float(region[-1][1])!r}]" for name in ranges
    )
    raise UnprovedError(
        f"No orbit could be shown not to close{where}, at {bits} bits"
        f"{'' if budget.left >= 0 else ' and with the work allowed'}. The map may be conjugate to "
        f"the rotation by {angle}, or the neuron silent.",
        region,
    )


def _witness(
    draft: Draft, angle: Fraction, part: dict[str, Interval], budget: Budget
) -> Fraction | None:
    for phase in _PHASES:
        try:
            if budget.left > 0 and misses(draft.problem, part, phase, angle, budget):
                return phase
        except (Indeterminate, BudgetError, CertificateError, NeverFiresError):
            continue
    return None


def _pieces(
    draft: Draft, angle: Fraction, name: str, whole: Interval, budget: Budget
) -> tuple[list[dict[str, Any]], list[Interval]]:
    """The pieces that have a witness, and what is left."""
    cells, pieces = [whole], []
    for _ in range(_MOST_PIECES):
        lower, upper = cells[0]
        if (phase := _witness(draft, angle, {name: cells[0]}, budget)) is not None:
            pieces.append((cells.pop(0)[1], phase))
        elif budget.left < 0 or (upper - lower) * 2**40 <= whole[1] - whole[0]:
            break
        else:
            cut = near_middle(*cells.pop(0))
            cells += [(lower, cut), (cut, upper)]
        if not cells:
            break
    covered = [{"up to": end, "phase": phase} for end, phase in sorted(pieces)]
    return covered, list(IntervalSet(cells))
