"""Putting exact numbers into expressions, with nothing left for sympy to decide.

`model/constants.py` says how. This adds a bound on size, since sympy works out any power.
"""

from collections.abc import Mapping

from flint import arb

from circlemaps.balls.ball_arithmetic import Indeterminate
from circlemaps.errors import InputError
from circlemaps.model import size_limits
from circlemaps.model.constant_balls import Expr, enclosures
from circlemaps.model.constants import applied, guarded

_LARGEST = arb((1, 10_000))


def exactly(expr: Expr, known: Mapping[Expr, Expr]) -> Expr:
    """`expr.xreplace(known)`, or `Indeterminate` if that makes a vast number.

    >>> import sympy as sp
    >>> from circlemaps.model.functions import Floor, Magnitude
    >>> x = sp.Symbol("x")
    >>> exactly(Floor(x) + Magnitude(1 - x), {x: sp.pi})
    2 + pi
    """
    try:
        if expr.args:
            result = applied(expr.func, *(exactly(arg, known) for arg in expr.args))
        else:
            result = guarded(known.get(expr, expr))
    except InputError as error:
        raise Indeterminate(str(error)) from None
    for value in () if result.is_Rational else enclosures(result):
        if abs(value) > _LARGEST:
            raise Indeterminate(size_limits.LARGE_NUMBER)
        if abs(value) < _LARGEST:
            break
    return result
