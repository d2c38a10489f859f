"""Building expressions in such a way that sympy has no irrational number to decide about.

sympy finds signs, zeros and integer parts in floating point as it builds an expression, and can be
wrong: it has `floor(tanh(200)) = 1` and `sqrt(log(tanh(1000))**2) = 0`. But it does that only to
what it takes for a number. So every function and power is built by `applied`, which keeps one rule:

    The only numbers that sympy sees are *monomials*, and sums and products of them.

A monomial is a rational times rational powers of π, e and positive rationals. Its sign is that of
its coefficient, and sympy's algebra on it is that of integers. Any other constant has its
innermost arguments `Sealed`, as in `tanh(Sealed(20))`, and so has a sum that is inside a function
or a power. To sympy that is an expression in real symbols, to which it applies only identities
that hold for all their values. What needs the value is decided by Arb, in `constant_balls.py`.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair

from circlemaps._pickles import PickledCall
from circlemaps.model import size_limits
from circlemaps.model.constant_balls import (
    Evaluated,
    Expr,
    Opaque,
    Sealed,
    integer_part,
    is_constant,
    is_well_conditioned,
    sign,
)

SMOOTH = (
    sp.sin, sp.cos, sp.tan, sp.exp, sp.log, sp.sinh, sp.cosh, sp.tanh, sp.sech,
    sp.asin, sp.acos, sp.atan, sp.erf,
)  # fmt: skip
_WAVES = (sp.sin, sp.cos, sp.tan)
_MOST_TERMS = 500
_MOST_OPERATIONS = 60  # simplifying more could take long


class RealFunction(PickledCall, sp.Function):  # type: ignore[misc]
    """A function of our own, which sympy cannot evaluate, so its arguments need no seal."""

    def _eval_is_real(self) -> bool:
        return True


@lru_cache(maxsize=8192)
def applied(function: Any, *args: Expr) -> Expr:
    """`function(*args)`, for arguments that keep the rule.

    >>> applied(sp.sin, sp.pi / 6), applied(sp.tanh, sp.Integer(20)).is_number
    (1/2, False)
    """
    args = tuple(map(_opened, args))
    if issubclass(function, sp.Heaviside):
        function = sp.Heaviside
    if function is sp.Pow and args[0] is sp.E:
        function, args = sp.exp, args[1:]
    if (simpler := _by_branch(function, *args)) is not None:
        return simpler
    if function is sp.Mul:  # a sum cancels its own reciprocal, in which it is sealed
        factors = [factor for arg in args for factor in sp.Mul.make_args(arg)]
        bases = {x.base.number for x in factors if x.is_Pow and isinstance(x.base, Sealed)}
        if any(x.is_Add and x in bases for x in factors):
            args = tuple(Sealed(x) if x.is_Add and x in bases else x for x in factors)
    elif not (function in SMOOTH and _is_monomial(args[0])):  # as in the table of sin(π/6)
        args = _sealed_arguments(function, args)
    return _opened(_resealed(_built(function, args)))


def substituted(expr: Expr, known: Mapping[Expr, Expr]) -> Expr:
    """`expr.xreplace(known)`, built again so that it keeps the rule, whether or not it did."""
    if expr in known:
        return guarded(known[expr])
    if isinstance(expr, Opaque):
        return guarded(expr.number)
    if expr is sp.S.GoldenRatio:
        return (1 + sp.sqrt(5)) / 2
    if not expr.args:
        return expr
    return applied(expr.func, *(substituted(arg, known) for arg in expr.args))


@lru_cache(maxsize=8192)
def guarded(expr: Expr) -> Expr:
    """Any expression, built again so that it keeps the rule."""
    if isinstance(expr, Opaque) or not expr.args:
        return substituted(expr, {})
    return applied(expr.func, *map(guarded, expr.args))


def differentiated(expr: Expr, symbol: Expr) -> Expr:
    """`expr.diff(symbol)`, in which sympy would ask whether each sum of numbers is zero."""
    sums = {x: Sealed(x) for x in expr.atoms(sp.Add) if _is_visible(x)}
    return guarded(expr.xreplace(sums).diff(symbol)) if sums else expr.diff(symbol)


def expanded(expr: Expr) -> Expr:
    """`expr` with its products multiplied out, so that terms cancel, unless they are many."""
    return _expanded(expr) if _term_count(expr) <= _MOST_TERMS else expr


def is_identically_zero(constant: Expr) -> bool:
    """Whether an identity shows a constant to be zero, as for `sin(1)**2 + cos(1)**2 - 1`."""
    constant = expanded(guarded(constant))
    if constant == 0 or sp.count_ops(constant) > _MOST_OPERATIONS:
        return bool(constant == 0)
    # Symbols stand for π and for roots too, so that sympy has only algebra to go by.
    monomials = {x for x in sp.preorder_traversal(constant) if _is_monomial(x) and not x.is_Mul}
    symbols = {x: sp.Dummy(positive=True) for x in monomials if not x.is_Rational}
    symbols |= {x: sp.Dummy(real=True) for x in constant.atoms(Opaque)}
    return bool(sp.simplify(constant.xreplace(symbols)) == 0)


@lru_cache(maxsize=8192)
def as_numbers(expr: Expr) -> Expr:
    """`expr` with constants that `float`, `evalf` and `<` accept, and get right.

    `guarded` turns the result back into an expression of the same value, so a number may be kept
    in this form. Nothing that sympy then builds from it may be used in a proof.
    """
    if _is_monomial(expr):
        return expr
    if not is_constant(expr):
        args = tuple(map(as_numbers, expr.args))
        return expr if args == expr.args else _built(expr.func, args)
    constant = guarded(expr)
    if is_well_conditioned(constant) and not constant.has(RealFunction):
        try:
            if guarded(plain := _unsealed(constant)) == constant:
                return plain
        except size_limits.SYMPY_FAULTS:
            pass
    return Evaluated(constant)


def _by_branch(function: Any, *args: Expr) -> Expr | None:
    """An identity that holds on one branch, if Arb shows that a constant is on it."""
    if function not in (sp.Abs, sp.Pow, sp.asin, sp.acos, sp.atan) or not is_constant(u := args[0]):
        return None
    if function is sp.Abs:
        return None if (side := sign(u)) is None else side * u
    if function is sp.Pow:  # of a power
        if not u.is_Pow or _is_monomial(u) or args[1].is_Integer:
            return None
        is_even = u.exp.is_Integer and u.exp.p % 2 == 0
        side = sign(u.base)
        is_valid = side == 1 or (side == -1 and is_even)
        return applied(sp.Pow, side * u.base, u.exp * args[1]) if is_valid else None
    side, wave = u.as_coeff_Mul()
    if abs(side) != 1 or wave.func not in ((sp.tan,) if function is sp.atan else (sp.sin, sp.cos)):
        return None
    angle = _opened(wave.args[0]) + (sp.pi / 2 if wave.func is sp.cos else 0)
    if (k := integer_part(angle / sp.pi + sp.S.Half)) is None:
        return None
    principal = side * (angle - k * sp.pi) * (-1 if k % 2 and function is not sp.atan else 1)
    return sp.pi / 2 - principal if function is sp.acos else principal


def _built(function: Any, args: tuple[Expr, ...]) -> Expr:
    if function is sp.Pow or function is sp.exp:
        return size_limits.power(*args) if function is sp.Pow else size_limits.exponential(*args)
    # sympy's simplification of floor, Max and the like takes time exponential in their size.
    is_kept = _is_sympys(function) and function not in SMOOTH
    return function(*args, evaluate=False) if is_kept else function(*args)


def _is_sympys(function: Any) -> bool:
    """Whether this is a function or a comparison of which sympy knows the values."""
    is_call = issubclass(function, sp.Function | sp.Max | sp.Min | sp.Rel)
    is_foreign = issubclass(function, AppliedUndef) or function.__module__.startswith("circlemaps")
    return is_call and not is_foreign


def _is_monomial(x: Expr) -> bool:
    if x.is_Mul:
        return all(map(_is_monomial, x.args))
    if x.is_Pow or x.func is sp.exp:
        base, exponent = x.args if x.is_Pow else (sp.E, x.args[0])
        is_positive = base in (sp.pi, sp.E) or (base.is_Rational and base.p > 0)
        return bool(is_positive and exponent.is_Rational)
    return bool(x.is_Rational or x is sp.pi or x is sp.E)


def _is_visible(x: Expr) -> bool:
    """Whether `x` is a number of the kind that sympy sees."""
    return all(map(_is_visible, x.args)) if x.is_Add or x.is_Mul else _is_monomial(x)


def _sealed_arguments(function: Any, args: tuple[Expr, ...]) -> tuple[Expr, ...]:
    if function is sp.Pow:
        base, exponent = args
        if _is_monomial(base) and exponent.is_Rational and (exponent.q == 1 or sign(base) != -1):
            return args
        is_sealed = _is_visible(base) and base not in (0, 1, sp.E)
        return Sealed(base) if is_sealed else _with_sums_sealed(base), _with_sums_sealed(exponent)
    if function is sp.exp and args[0].is_Rational:
        return args
    if function in SMOOTH and _is_visible(args[0]):
        # Whole turns and a minus sign stay outside, so that sin(2π - 1) is -sin(1).
        number = expanded(args[0])
        turns = number.coeff(sp.pi).as_coeff_Add()[0] * sp.pi if function in _WAVES else 0
        if (rest := number - turns) == 0:
            rest, turns = number, 0
        side = -1 if function is not sp.log and rest.could_extract_minus_sign() else 1
        return (side * Sealed(side * rest) + turns if rest != 0 else rest,)
    if not (_is_sympys(function) or function is ExprCondPair):
        return args
    is_fixed = all(map(_is_visible, args))
    return tuple(
        Sealed(x) if _is_visible(x) and (is_fixed or not x.is_Rational) else _with_sums_sealed(x)
        for x in args
    )


def _with_sums_sealed(x: Expr) -> Expr:
    if not (x.is_Add or x.is_Mul):
        return x
    if x.is_Add and _is_visible(x):
        return Sealed(x)
    args = tuple(map(_with_sums_sealed, x.args))
    return x if args == x.args else x.func(*args)


def _opened(x: Expr) -> Expr:
    """`x` without the seals that are in no function or power."""
    if isinstance(x, Opaque):
        return guarded(x.number)
    if not (x.is_Add or x.is_Mul):
        return x
    args = tuple(map(_opened, x.args))
    return x if args == x.args else x.func(*args)


@lru_cache(maxsize=8192)
def _resealed(x: Expr) -> Expr:
    """`x` with seals on the numbers that sympy has put into it, as in `log(1/2) = -log(2)`."""
    if not x.args:
        return x
    args = tuple(map(_resealed, x.args))
    if not (x.is_Add or x.is_Mul):
        args = _sealed_arguments(x.func, tuple(map(_opened, args)))
    return x if args == x.args else _built(x.func, args)


def _unsealed(x: Expr) -> Expr:
    if isinstance(x, Opaque):
        return _unsealed(x.number)
    return x.func(*map(_unsealed, x.args)) if x.args else x


def _term_count(x: Expr) -> int:
    counts = [_term_count(arg) for arg in ((x.number,) if isinstance(x, Opaque) else x.args)] or [1]
    return sum(counts) if x.is_Add else math.prod(counts) if x.is_Mul else max(counts)


def _expanded(x: Expr) -> Expr:
    # Terms that cancel can leave a number inside a function, so sympy does one level at a time.
    # Sealed sums first cancel their reciprocals, and are then multiplied out too.
    if not (x.is_Add or x.is_Mul):
        return applied(x.func, *map(_expanded, x.args)) if x.args else _opened(x)
    once = _multiplied_out(x)
    opened = _opened(once)
    return once if opened is once else _multiplied_out(opened)


def _multiplied_out(x: Expr) -> Expr:
    if not (x.is_Add or x.is_Mul):
        return _expanded(x) if x.args else x
    return _resealed(sp.expand_mul(x.func(*map(_multiplied_out, x.args)), deep=False))
