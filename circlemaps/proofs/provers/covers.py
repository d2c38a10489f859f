"""Cutting an arc into cells that hold no periodic point of a locking, but for known ones."""

from collections import deque
from contextlib import suppress
from fractions import Fraction

from flint import ctx

from circlemaps.balls.ball_arithmetic import Budget, ball
from circlemaps.balls.ball_maps import BallMap
from circlemaps.errors import BudgetError
from circlemaps.proofs.checker.fields import Interval
from circlemaps.proofs.checker.iterates import examine, holds_one_of
from circlemaps.proofs.provers.drafts import UnprovedError, near_middle
from circlemaps.proofs.provers.newton import ProvedOrbit, locate, sign_at
from circlemaps.support.interval_set import IntervalSet

CIRCLE = Fraction("0.000381966"), Fraction("1.000381966")
"""All phases. No cell could hold an orbit on the seam, so that is not at a round number."""

_MOST_CELLS = 12_000
_SHOWN_WIDTH = 1e-12  # the least uncertainty in a message, whose phases have 12 decimals


class TooCoarse(UnprovedError):
    """Cells have become as narrow as the precision allows."""


def cover(
    f: BallMap,
    locking: tuple[int, int],
    span: Interval,
    orbits: list[ProvedOrbit],
    budget: Budget,
    discover: bool = False,
) -> list[Fraction]:
    """Cuts of `span` into cells that hold no periodic point of this locking but those of `orbits`.

    With `discover`, any other orbit that comes to light is added to them, even if this then fails.
    """
    cells, cuts, stuck = deque([span]), [span[0]], list[Interval]()
    known = [phase for orbit in orbits for phase in orbit.phases]
    finest = max([Fraction(1, 2 ** (ctx.prec // 2)), *(64 * (b - a) for a, b in known)])
    for _ in range(_MOST_CELLS):
        if not cells or budget.left < 0 or len(stuck) > 16:
            break
        cell, most = cells.popleft(), None
        share = Budget(allowed := min(budget.left, 20_000 * locking[0]))
        with suppress(BudgetError):
            most = examine(f, locking, cell, share) if cell[1] - cell[0] < 0.3 else None
        budget.left -= allowed - share.left
        if discover and most == 1 and not holds_one_of(cell, known):
            orbit = _orbit_in(f, locking, cell, budget)
            if orbit is not None and not orbit.is_among(orbits):
                orbits.append(orbit)
                known += orbit.phases
        if most == 0 or (most == 1 and holds_one_of(cell, known)):
            cuts.append(cell[1])
        elif cell[1] - cell[0] < finest:
            stuck.append(cell)
        else:
            cut = near_middle(*cell)
            cells += [(cell[0], cut), (cut, cell[1])]
    if not (cells or stuck):
        return sorted(cuts)
    region = list(IntervalSet([*cells, *stuck]))
    places = [
        f"{round(float(a + b) / 2, 12) % 1:.12g} ± {max(float(b - a), _SHOWN_WIDTH):.0e}"
        for a, b in region
    ]
    places = list(dict.fromkeys(places))
    what = f"{'Another' if known else 'A'} {locking[0]}:{locking[1]} orbit is not excluded"
    why = f"at {ctx.prec} bits" if stuck else "with the work allowed"
    message = f"{what} {why}, at the phases {', '.join(places[:4])}{', ...' * (len(places) > 4)}."
    raise (TooCoarse if stuck else UnprovedError)(message, region)


def _orbit_in(
    f: BallMap, locking: tuple[int, int], cell: Interval, budget: Budget
) -> ProvedOrbit | None:
    if sign_at(f, locking, cell[0], budget) * sign_at(f, locking, cell[1], budget) >= 0:
        return None
    return locate(f, locking, (ball((cell[0] + cell[1]) / 2) * f.period).mid(), budget)
