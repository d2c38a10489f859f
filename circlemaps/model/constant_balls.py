"""The sign, the integer part and the digits of a constant, as far as Arb can prove them.

This also has the two atoms in which a constant is kept from sympy. `constants.py` puts it there.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, reduce
from operator import add, mul
from typing import Any, TypeAlias

import sympy as sp
from flint import arb, ctx, fmpq
from mpmath.libmp import from_man_exp

from circlemaps._pickles import Pickled
from circlemaps.errors import InputError

Expr: TypeAlias = Any  # sympy has no type annotations
Ball: TypeAlias = Any  # a `flint.arb`

# Enough to tell tanh(10000) from 1, yet a function takes only milliseconds at the last.
_PRECISIONS = (128, 512, 2048, 8192, 32768)
_LONGEST_SERIES = 512
_UNKNOWN = arb.nan()
_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)  # its holder does not exist in the child


class precision:
    """Hold flint's global precision at `bits`, one thread at a time, and then put it back."""

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def __enter__(self) -> None:
        self._lock = _lock
        self._lock.acquire()
        self._before = ctx.prec, ctx.cap
        ctx.prec, ctx.cap = self._bits, _LONGEST_SERIES

    def __exit__(self, *_: object) -> None:
        ctx.prec, ctx.cap = self._before
        self._lock.release()


class Opaque(Pickled, sp.AtomicExpr):  # type: ignore[misc]
    """An atom that stands for a real `number`, of which sympy learns only what Arb proves."""

    __slots__ = ("number",)
    is_real = is_commutative = True

    def __new__(cls, number: Expr) -> "Opaque":
        atom: Opaque = super().__new__(cls)
        atom.number = number
        return atom

    def _arguments(self) -> dict[str, Any]:
        return {"number": self.number}

    def _hashable_content(self) -> tuple[Expr]:
        return (self.number,)

    def _eval_is_extended_positive(self) -> bool | None:
        found = sign(self.number)
        return None if found is None else found > 0

    def _eval_is_extended_negative(self) -> bool | None:
        found = sign(self.number)
        return None if found is None else found < 0

    def _eval_evalf(self, prec: int) -> Expr:
        mantissa, exponent = map(int, approximation(self.number, prec).man_exp())
        return sp.Float._new(from_man_exp(mantissa, exponent, prec, "n"), prec)

    def _sympystr(self, printer: Any) -> str:
        text = printer._print(self.number)
        return str(text if text.isalnum() else f"({text})")

    def _latex(self, printer: Any) -> str:
        return rf"\left({printer._print(self.number)}\right)"


class Sealed(Opaque):
    """A number that sympy takes for a symbol, so that `tanh(Sealed(20))` decides nothing."""

    __slots__ = ()
    is_number = False


class Evaluated(Opaque):
    """A constant whose digits sympy gets from Arb, since floating point would lose them."""

    __slots__ = ()
    is_number = True


def _power(base: Ball, exponent: Ball) -> Ball:
    if exponent.is_integer() and exponent > 0 and base.contains(0):  # flint would give NaN
        return arb(0, base.abs_upper() ** exponent)
    return base**exponent if exponent.is_integer() or base >= 0 else _UNKNOWN


def _step(u: Ball) -> Ball:
    return arb(1) if u >= 0 else arb(0) if u < 0 else arb(0).union(arb(1))


_SMOOTH = "sin cos tan exp log sinh cosh tanh sech asin acos atan erf"
# By name, since the primitives of `functions.py` are themselves decided here.
_OPERATIONS: Mapping[str, Callable[..., Ball]] = {
    **{name: getattr(arb, name) for name in _SMOOTH.split()},
    "Add": lambda *terms: reduce(add, terms),
    "Mul": lambda *factors: reduce(mul, factors),
    "Pow": _power,
    "Abs": abs,
    "Magnitude": abs,
    "Larger": arb.max,
    "Step": _step,
    "Floor": arb.floor,
    "Frac": lambda u: u - u.floor(),
    "Select": lambda flag, a, b: a if flag == 1 else b if flag == 0 else a.union(b),
}


@lru_cache(maxsize=8192)
def is_constant(expr: Expr) -> bool:
    """Whether `expr` is made of numbers, smooth functions and primitives alone."""
    if not expr.args:
        return bool(expr.is_Rational or expr in (sp.pi, sp.E) or isinstance(expr, Opaque))
    is_known = expr.func.__name__ in _OPERATIONS and not hasattr(expr, "name")  # not an input
    return is_known and all(map(is_constant, expr.args))


@lru_cache(maxsize=8192)
def enclosure(constant: Expr, bits: int = _PRECISIONS[0]) -> Ball:
    """A ball that holds the constant, or NaN if it may have no real value."""
    if isinstance(constant, Opaque):
        return enclosure(constant.number, bits)
    args = [enclosure(arg, bits) for arg in constant.args]
    with precision(bits):
        if constant.is_Rational:
            return arb(fmpq(constant.p, constant.q))
        if not args:
            return arb.pi() if constant is sp.pi else arb.const_e()
        if not all(arg.is_finite() for arg in args):
            return _UNKNOWN
        value = _OPERATIONS[constant.func.__name__](*args)
        return value if value.is_finite() else _UNKNOWN


def enclosures(expr: Expr) -> Iterator[Ball]:
    """Ever narrower finite balls around `expr`. There are none unless it is a constant."""
    if is_constant(expr):
        yield from (x for bits in _PRECISIONS if (x := enclosure(expr, bits)).is_finite())


def sign(expr: Expr) -> int | None:
    """The sign of a constant, or None if it is undecided or `expr` is not a constant."""
    if expr.is_Rational:
        return int(expr.p > 0) - int(expr.p < 0)
    for x in enclosures(expr):
        if x > 0 or x < 0 or x.is_zero():
            return int(x > 0) - int(x < 0)
    return None


def integer_part(expr: Expr) -> Expr | None:
    """The integer part of a constant, or None likewise."""
    if expr.is_Rational:
        return sp.Integer(expr.p // expr.q)
    for x in enclosures(expr):
        with precision(_PRECISIONS[-1]):
            if abs(x) < arb((1, _PRECISIONS[-1])) and (k := x.floor().unique_fmpz()) is not None:
                return sp.Integer(int(k))
    return None


def approximation(constant: Expr, bits: int = 64) -> Ball:
    """An exact ball that agrees with the constant to that many bits.

    No ball shows that `sin(1)**2 + cos(1)**2 - 1` is zero. It counts as zero here, and nowhere in
    a proof, once its ball is smaller than any number that can be written or asked for.
    """
    for spare in _PRECISIONS:
        x = enclosure(constant, spare + bits - bits % 64)
        if x.is_finite() and (x.is_exact() or x.rel_accuracy_bits() > bits + 2):
            with precision(bits + 10):
                return (+x).mid()
    if x.is_finite() and x.abs_upper() < arb((1, -bits - spare // 2)):
        return arb(0)
    raise InputError(
        f"The value of {constant!s:.100} cannot be decided: it may be exactly at a jump or a "
        "pole. Write it in a simpler form."
    )


def as_double(constant: Expr) -> float:
    """The constant as a double, which is infinite if it is too large, and NaN if it is not real."""
    if next(enclosures(constant), None) is None:
        return math.nan
    return float(approximation(constant))


@lru_cache(maxsize=8192)
def is_well_conditioned(constant: Expr) -> bool:
    """Whether the digits of every part of it survive the few spare bits that sympy allows."""
    x, parts = (
        enclosure(constant),
        [constant.number] if isinstance(constant, Opaque) else constant.args,
    )
    is_narrow = x.is_finite() and x.rel_accuracy_bits() >= _PRECISIONS[0] - 12
    return bool(is_narrow) and all(map(is_well_conditioned, parts))
