"""mpmath's arithmetic, done directly in gmpy2, its own accelerator. It is some ten times faster."""

import operator
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import gmpy2
import mpmath

from circlemaps.engine.expressions.arithmetic import Arithmetic, Multiprecision, Number
from circlemaps.model.functions import Expr
from circlemaps.model.signal import Signal


class Mpfr(Multiprecision):
    """Its numbers have their precision only inside `active()`, which is local to the thread."""

    div, sqrt, exp, log = operator.truediv, gmpy2.sqrt, gmpy2.exp, gmpy2.log  # type: ignore[assignment]
    asin, pow = gmpy2.asin, operator.pow  # type: ignore[assignment]
    dot = Arithmetic.dot

    def __init__(self, bits: int, signals: Sequence[Signal] = ()) -> None:
        super().__init__(bits, signals)
        self.floor, self.tanh, self.atan = gmpy2.floor, gmpy2.tanh, gmpy2.atan
        self.erf, self.sech, self.finite = gmpy2.erf, gmpy2.sech, gmpy2.is_finite
        with self.active():
            self.zero, self.one, self._two_pi = gmpy2.mpfr(0), gmpy2.mpfr(1), 2 * gmpy2.const_pi()
            self.infinity, self.nan = gmpy2.inf(), gmpy2.nan()
            self.epsilon = gmpy2.mul_2exp(self.one, 1) / gmpy2.mul_2exp(self.one, bits)

    def active(self) -> AbstractContextManager[Any]:
        context: AbstractContextManager[Any] = gmpy2.context(precision=self.bits)
        return context

    def number(self, exact: Expr) -> Number:
        if isinstance(exact, int | float):
            return gmpy2.mpfr(exact)
        numerator, denominator = (
            (exact.p, exact.q)
            if exact.is_Rational
            else mpmath.libmp.to_rational(super().number(exact)._mpf_)
        )
        return gmpy2.mpfr(gmpy2.mpq(int(numerator), int(denominator)))

    def as_mpmath(self, x: Number) -> Number:
        if not gmpy2.is_finite(x) or not isinstance(x, gmpy2.mpfr):
            return self.context.mpf(float(x))
        mantissa, exponent = x.as_mantissa_exp()
        return self.context.mpf((int(mantissa), int(exponent)))

    def _turn(self, x: Number) -> tuple[Number, Number]:
        if x is not self._turned[0]:
            self._turned = x, gmpy2.sin_cos(self._two_pi * (x - gmpy2.rint(x)))[::-1]
        return self._turned[1]
