"""Finding the period of a drive from its expression."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import sympy as sp

from circlemaps.model.equation import TIME, time_slope
from circlemaps.model.functions import Expr, Floor, Frac, Magnitude

MAX_CYCLES = 10_000
"""Drives that repeat together only after more cycles than this count as quasiperiodic."""

_TURNS = {sp.sin: 2 * sp.pi, sp.cos: 2 * sp.pi, sp.tan: sp.pi, Frac: sp.S.One}
_MAX_OPERATIONS = 200


@lru_cache(maxsize=256)
def component_periods(drives: tuple[Expr, ...]) -> tuple[Expr, ...] | None:
    """The periods of the drives' parts, no two in a fixed rational ratio; None if aperiodic.

    They are expressions in the parameters, and may be negative. Constant drives have none.
    """
    drives = tuple(drive.replace(Floor, lambda u: u - Frac(u)) for drive in drives)
    found: set[Expr] = set()
    if not all(_collect(drive, found) for drive in drives):
        return None
    periods = _merged(sorted(found, key=sp.default_sort_key))
    if len(periods) == 1:
        while _repeats(drives, periods[0] / 2) and len(found) < 8:
            found.add(periods[0])  # a drive that is constant in disguise repeats at every half
            periods = [periods[0] / 2]
    return tuple(periods)


def common_period(periods: Sequence[Expr], values: Mapping[Expr, Expr]) -> Expr | None:
    """The least common multiple of `periods` at these exact parameter values, if there is one."""
    actual = [period.xreplace(values) for period in periods]
    merged = _merged([period for period in actual if period.is_finite is not False])
    if len(merged) != 1:
        return None
    return -merged[0] if merged[0].is_negative else merged[0]


def _collect(expr: Expr, found: set[Expr]) -> bool:
    """Add the period of each oscillator in `expr`; False if time also appears outside one."""
    if expr == TIME:
        return False
    turn = _TURNS.get(expr.func)
    if turn is None:
        return all(_collect(arg, found) for arg in expr.args)
    slope, rest = sp.S.Zero, []
    for term in sp.Add.make_args(sp.expand_mul(expr.args[0], deep=False)):
        part = time_slope(term)
        if part is None:
            rest.append(term)
        else:
            slope += part
    if slope != 0:
        found.add(turn / slope)
    return all(_collect(term, found) for term in rest)


def _merged(periods: Sequence[Expr]) -> list[Expr]:
    groups: list[tuple[Expr, list[Expr]]] = []
    for period in periods:
        for unit, ratios in groups:
            ratio = period / unit
            if ratio.has(sp.Add) and sp.count_ops(ratio) < 30:
                ratio = sp.cancel(ratio)
            if ratio.is_Rational and _multiple([*ratios, abs(ratio)]) is not None:
                ratios.append(abs(ratio))
                break
        else:
            groups.append((period, [sp.S.One]))
    return [unit * _multiple(ratios) for unit, ratios in groups]


def _multiple(ratios: Sequence[Expr]) -> Expr:
    least = sp.Rational(math.lcm(*(r.p for r in ratios)), math.gcd(*(r.q for r in ratios)))
    return least if least <= MAX_CYCLES * max(ratios) else None


def _repeats(drives: Sequence[Expr], shift: Expr) -> bool:
    """Whether the shift visibly changes nothing, as half a turn does to sin² or |sin|."""

    def unsigned(u: Expr) -> Expr:
        return Magnitude(-u if u.could_extract_minus_sign() else u)

    def canonical(expr: Expr) -> Expr:
        expr = expr.replace(lambda e: e.func in _TURNS, lambda e: e.func(sp.expand_mul(e.args[0])))
        expr = expr.replace(Frac, lambda u: Frac(u - sp.floor(u.as_coeff_Add()[0])))
        return expr.replace(Magnitude, unsigned)

    return all(
        sp.count_ops(drive) < _MAX_OPERATIONS
        and canonical(drive.xreplace({TIME: TIME + shift})) == canonical(drive)
        for drive in drives
    )
