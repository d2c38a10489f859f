"""Putting exact numbers into expressions, without trusting what sympy then makes of them.

sympy finds the sign and the integer part of an irrational number in floating point, and can be
wrong: it has `floor(tanh(200)) = 1`. It also works out any power, however large.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

import sympy as sp
from flint import arb
from sympy.core.function import AppliedUndef

from circlemaps.engine.balls.arithmetic import (
    UNKNOWN,
    Ball,
    Indeterminate,
    evaluate,
    expanded,
    precision,
)
from circlemaps.errors import InputError
from circlemaps.model import functions as fn
from circlemaps.model import limits
from circlemaps.model.functions import Expr
from circlemaps.model.pieces import Incline, Knot, Level

_BITS = 2048
_LARGEST = arb((1, 10_000))
_TABLES = (fn.Held, fn.Joined, fn.Gradient, Knot, Level, Incline)


def exactly(expr: Expr, known: Mapping[Expr, Expr]) -> Expr:
    """`expr.xreplace(known)`, or `Indeterminate` unless balls confirm each decision in that.

    >>> x = sp.Symbol("x")
    >>> exactly(fn.Floor(x) + fn.Magnitude(1 - x), {x: sp.pi})
    2 + pi
    """
    if not expr.args:
        return _checked(known[expr]) if expr in known else expr
    args = [exactly(arg, known) for arg in expr.args]
    if all(new is old for new, old in zip(args, expr.args, strict=True)):
        return expr
    if expr.func in (fn.Floor, fn.Frac):
        _confirm(fn.Floor, args[0])
    elif expr.func in (fn.Step, fn.Magnitude, fn.Larger):
        _confirm(fn.Step, args[0] - sp.Add(*args[1:]))
    try:
        if expr.is_Pow or expr.func is sp.exp:
            result = limits.power(*args) if expr.is_Pow else limits.exponential(*args)
        else:
            result = expr.func(*args)
    except InputError as error:
        raise Indeterminate(str(error)) from None
    except Exception as error:  # sympy fails in many ways, as on asin(cos(1e300))
        raise Indeterminate(f"sympy cannot work out a value of {expr.func.__name__}.") from error
    return _checked(result)


@lru_cache(maxsize=1024)
def confirm_reading(expr: Expr) -> None:
    """Confirm the decisions that `reduced` makes of an expression as the user wrote it."""
    leaves = [
        part
        for part in sp.preorder_traversal(expr)
        if part.is_NumberSymbol
        or ((part.is_Pow or part.func in fn.SMOOTH) and all(x.is_Rational for x in part.args))
    ]
    if not leaves:
        return
    holes = {leaf: sp.Dummy(f"hole {k}", real=True) for k, leaf in enumerate(leaves)}
    symbols = defaultdict(lambda: sp.Dummy(real=True), {x.name: x for x in holes.values()})
    inputs = {call.name: symbols[call.name].__add__ for call in expr.atoms(AppliedUndef)}
    known = {hole: fn.reduced(leaf, {}, {}) for leaf, hole in holes.items()}
    exactly(fn.reduced(_holed(expr, holes), symbols, inputs), known)


def _holed(expr: Expr, holes: Mapping[Expr, Expr]) -> Expr:
    if expr in holes or not expr.has(*holes):
        return holes.get(expr, expr)
    args = [_holed(arg, holes) for arg in expr.args]
    is_call = isinstance(expr, sp.Function | sp.Max | sp.Min | sp.Rel)
    return expr.func(*args, evaluate=False) if is_call else expr.func(*args)


def _value(number: Expr) -> Ball:
    with precision(_BITS):
        return UNKNOWN if number.has(*_TABLES) else evaluate(expanded(number), {})


@lru_cache(maxsize=4096)
def _checked(expr: Expr) -> Expr:
    """`expr`, unless it is a number that is vast, or of whose sign sympy is mistaken."""
    if expr.is_number and not expr.is_Rational:
        value = _value(expr)
        if not (value.is_nan() or abs(value) < _LARGEST):
            raise Indeterminate(limits.LARGE_NUMBER)
        if (value > 0 and expr.is_positive is False) or (value < 0 and expr.is_negative is False):
            raise Indeterminate(f"sympy mistakes the sign of {expr!s:.100}.")
    return expr


def _confirm(function: Expr, u: Expr) -> None:
    if u.is_number and not u.is_Rational and (said := function(u)).is_Integer:
        value, k = _value(u), int(said)
        if not (k <= value < k + 1 if function is fn.Floor else value >= 0 if k else value < 0):
            what = "integer part" if function is fn.Floor else "sign"
            raise Indeterminate(
                f"The {what} of {u!s:.100} is not what sympy says, or is undecided."
            )
