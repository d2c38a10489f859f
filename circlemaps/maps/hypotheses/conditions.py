"""Closed-form extremes of simple drives, and the conditions on the parameters that they give."""

import sympy as sp

from circlemaps.model import exponential_sums
from circlemaps.model.closed_form import closed_form
from circlemaps.model.equation import TIME, VOLTAGE, Equation, time_slope
from circlemaps.model.functions import Expr, Frac, Select, Step

_MOST_OPERATIONS = 150


def centre_and_swing(expr: Expr) -> tuple[Expr, Expr] | None:
    """`c` and `s` such that the extremes of `expr` over time are `c ± s`, both attained.

    They are known for a constant plus one sinusoid or one square wave.
    """
    if expr.has(VOLTAGE) or sp.count_ops(expr) > _MOST_OPERATIONS:
        return None
    waves = [wave for wave in expr.atoms(Select) if _is_square(wave)]
    if len(waves) == 1:
        low, high = (expr.xreplace({waves[0]: level}) for level in waves[0].args[1:])
        if low.has(TIME) or high.has(TIME):
            return None
        return sp.expand_mul((low + high) / 2), abs(sp.factor((high - low) / 2))
    if expr.has(Select):
        return None
    try:
        parts = exponential_sums.as_terms(expr)
    except exponential_sums.NoClosedForm:
        return None
    centre = parts.pop(exponential_sums.FLAT, (sp.S.Zero,))[0]
    if not parts:
        return centre, sp.S.Zero
    (shape, (c, s)), *others = parts.items()
    if others or shape.power or shape.growth != 0:
        return None
    square = c**2 + s**2
    return centre, sp.sqrt(sp.factor(sp.trigsimp(square) if square.has(sp.sin, sp.cos) else square))


def _is_square(wave: Expr) -> bool:
    """Whether it is `square(u, duty)`, which takes both its values."""
    if wave.args[0].func is not Step:
        return False
    offset, phase = wave.args[0].args[0].as_coeff_Add()
    return bool(phase.func is Frac and -1 < offset < 0 and time_slope(phase.args[0]))


def always_positive(expr: Expr) -> Expr | None:
    """The condition for `expr > 0` at all times."""
    found = centre_and_swing(expr)
    return None if found is None else _exceeds(*found)


def ever_positive(expr: Expr) -> Expr | None:
    """The condition for `expr > 0` at some time."""
    found = centre_and_swing(expr)
    return None if found is None else _exceeds(found[0] + found[1], sp.S.Zero)


def _exceeds(left: Expr, right: Expr) -> Expr:
    number, rest = sp.expand_mul(left).as_coeff_Add()
    return sp.Gt(left, right) if rest == 0 else sp.Gt(rest, right - number)


def forced_response(equation: Equation) -> tuple[Expr, Expr, Expr] | None:
    """For `V' = leak*V + drive`, with a drive that is a sum of sinusoids: the leak, and a solution.

    The solution is a sum of sinusoids too, plus a drift times `t` if there is no leak. The drift
    is given apart, last. The threshold must be a sum of sinusoids as well.
    """
    form = closed_form(equation)
    if form is None or form.switches:
        return None
    forced = dict(form.forced)
    drift = forced.pop(exponential_sums.FLAT._replace(power=1), (sp.S.Zero,))[0]
    is_steady = not any(shape.power or shape.growth != 0 for shape in (*forced, *form.threshold))
    if not is_steady or (drift != 0 and form.leak != 0):
        return None
    return form.leak, exponential_sums.as_expression(forced, TIME), drift
