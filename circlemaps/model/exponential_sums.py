"""Sums of terms `h^k exp(λh) (c cos ωt + s sin ωt)`, where `h = t - t0`.

Such sums are closed under products, derivatives and the response of a linear equation, which
is what makes a closed form possible.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import sympy as sp

from circlemaps.model.constants import applied
from circlemaps.model.equation import START_TIME, TIME, time_slope
from circlemaps.model.functions import Expr, Select

_MAX_TERMS = 33
_MAX_POWER = 6


class Shape(NamedTuple):
    power: int
    growth: Any
    frequency: Any


Terms: TypeAlias = dict[Shape, tuple[Any, Any]]
"""The coefficients `(c, s)` of each shape. They may be of any type that has arithmetic."""

FLAT = Shape(0, sp.S.Zero, sp.S.Zero)


class NoClosedForm(Exception):
    """The expression is not such a sum, or the sum is too long to be worth having."""


def summed(terms: Iterable[tuple[Shape, tuple[Any, Any]]]) -> Terms:
    """Collect like terms."""
    total: Terms = {}
    for shape, (c, s) in terms:
        old_c, old_s = total.get(shape, (0, 0))
        total[shape] = (c + old_c, s + old_s)
    return total


def negated(terms: Terms) -> Terms:
    return {shape: (-c, -s) for shape, (c, s) in terms.items()}


def differentiated(terms: Terms) -> Terms:
    parts = []
    for shape, (c, s) in terms.items():
        power, growth, frequency = shape
        parts.append((shape, (growth * c + frequency * s, growth * s - frequency * c)))
        if power:
            parts.append((shape._replace(power=power - 1), (power * c, power * s)))
    return summed(parts)


def response(drive: Terms, leak: Expr) -> Terms:
    """One solution of `V' = drive + leak*V`, by undetermined coefficients."""
    parts = []
    for (power, growth, frequency), (c, s) in drive.items():
        rate = growth - leak
        if rate == 0 and frequency == 0:
            parts.append((Shape(power + 1, growth, frequency), (c / (power + 1), s)))
            continue
        norm = rate if frequency == 0 else _power(rate, 2) + _power(frequency, 2)
        inverse = _power(norm, -1)
        for k in range(power, -1, -1):
            if frequency == 0:
                c = c * inverse
            else:
                c, s = (rate * c - frequency * s) * inverse, (frequency * c + rate * s) * inverse
            parts.append((Shape(k, growth, frequency), (c, s)))
            c, s = -k * c, -k * s
    return summed(parts)


def _power(base: Expr, exponent: int) -> Expr:
    return applied(sp.Pow, base, sp.Integer(exponent))


def as_expression(terms: Terms, time: Expr) -> Expr:
    h = time - START_TIME
    return sp.Add(*(
        h**power * sp.exp(growth * h) * (c * sp.cos(omega * time) + s * sp.sin(omega * time))
        for (power, growth, omega), (c, s) in terms.items()
    ))  # fmt: skip


def as_terms(expr: Expr) -> Terms:
    """Decompose a smooth expression of time, or raise `NoClosedForm`."""
    terms = {shape: pair for shape, pair in _decompose(expr).items() if pair != (0, 0)}
    if len(terms) > _MAX_TERMS or any(shape.power > _MAX_POWER for shape in terms):
        raise NoClosedForm
    return terms


def _decompose(expr: Expr) -> Terms:
    zero, one = sp.S.Zero, sp.S.One
    if not expr.has(TIME):
        return {FLAT: (expr, zero)}
    if expr == TIME:
        return {FLAT: (START_TIME, zero), FLAT._replace(power=1): (one, zero)}
    if expr.is_Add:
        return summed(item for arg in expr.args for item in as_terms(arg).items())
    if expr.is_Mul:
        return _product([as_terms(arg) for arg in expr.args])
    if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= 16:
        return _product([as_terms(expr.base)] * int(expr.exp))
    if expr.is_Pow and not expr.base.has(TIME) and not expr.base.is_nonpositive:
        return _exponential(expr.exp * applied(sp.log, expr.base))
    if expr.func is sp.exp:
        return _exponential(expr.args[0])
    if expr.func in (sp.sinh, sp.cosh):
        rising, falling = (applied(sp.exp, side * expr.args[0]) / 2 for side in (1, -1))
        return as_terms(rising + falling if expr.func is sp.cosh else rising - falling)
    if expr.func in (sp.sin, sp.cos):
        frequency, phase = _slope(expr.args[0]), expr.args[0].xreplace({TIME: zero})
        c, s = applied(sp.cos, phase), applied(sp.sin, phase)
        return dict([_wave(0, zero, frequency, *((s, c) if expr.func is sp.sin else (c, -s)))])
    if expr.func is Select:
        flag, a, b = expr.args[0], as_terms(expr.args[1]), as_terms(expr.args[2])
        pairs = {key: (a.get(key, (zero, zero)), b.get(key, (zero, zero))) for key in a | b}
        return {
            k: (Select(flag, x[0], y[0]), Select(flag, x[1], y[1])) for k, (x, y) in pairs.items()
        }
    raise NoClosedForm


def _slope(argument: Expr) -> Expr:
    slope = time_slope(argument)
    if slope is None:
        raise NoClosedForm
    return slope


def _exponential(argument: Expr) -> Terms:
    at_start = sp.exp(argument.xreplace({TIME: START_TIME}))
    return {FLAT._replace(growth=_slope(argument)): (at_start, sp.S.Zero)}


def _wave(
    power: int, growth: Expr, frequency: Expr, c: Expr, s: Expr
) -> tuple[Shape, tuple[Expr, Expr]]:
    if frequency.could_extract_minus_sign():
        frequency, s = -frequency, -s
    return Shape(power, growth, frequency), (c, sp.S.Zero if frequency == 0 else s)


def _product(factors: list[Terms]) -> Terms:
    total = factors[0]
    for factor in factors[1:]:
        parts = []
        for (k1, g1, w1), (c1, s1) in total.items():
            for (k2, g2, w2), (c2, s2) in factor.items():
                k, g = k1 + k2, g1 + g2
                if w1 == 0 or w2 == 0:
                    parts.append(_wave(k, g, w1 + w2, c1 * c2, c1 * s2 + s1 * c2))
                else:
                    cc, ss, cs, sc = c1 * c2 / 2, s1 * s2 / 2, c1 * s2 / 2, s1 * c2 / 2
                    parts.append(_wave(k, g, w1 + w2, cc - ss, sc + cs))
                    parts.append(_wave(k, g, w1 - w2, cc + ss, sc - cs))
        total = summed(parts)
        if len(total) > _MAX_TERMS or sum(sp.count_ops(c) for c, _ in total.values()) > 2000:
            raise NoClosedForm
    return total
