"""Real Fourier series `Re Σ c_k exp(2πikx)`, `k ≥ 0`, in doubles or in many digits.

Both arithmetics work on numpy arrays. Many digits are arrays of Arb's numbers, used for their
speed alone: their radii are dropped, and nothing here is a proof.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import mpmath
import numpy as np

from circlemaps.support.arrays import Floats

Array: TypeAlias = Any


class Doubles:
    """The operations on series that depend on the kind of number."""

    epsilon: Any = 2.0**-52

    def reals(self, x: Any) -> Array:
        return np.asarray(x, np.float64)

    def turn(self, x: Array) -> Array:
        """`exp(2πix)`."""
        return np.exp(2j * np.pi * (x - np.rint(x)))

    def turns(self, x: Any, count: int) -> Array:
        """`exp(2πikx)` for `k < count`. Multiples of the leading half of `x` are exact."""
        k, head = np.arange(count), float(np.float32(x))
        return self.turn(k * head % 1 + k * (x - head))

    def derivative(self, series: Array) -> Array:
        return 2j * np.pi * np.arange(len(series)) * series

    def series(self, values: Array, modes: int) -> Array:
        """The first coefficients of the function that has these values at `j/len(values)`."""
        found = np.fft.rfft(values)[:modes] * (2 / len(values))
        found[0] /= 2
        return found

    def on_grid(self, series: Array, count: int) -> Array:
        """The values at `j/count`, where `count` is over twice the number of modes."""
        return (np.fft.irfft(series, count) * count + series[0].real) / 2

    def at(self, series: Array, x: Array) -> Array:
        if len(series) * np.size(x) < 2**16:
            return (self.turn(np.multiply.outer(x, np.arange(len(series)))) @ series).real
        return np.polynomial.polynomial.polyval(self.turn(x), series).real

    def size(self, values: Array) -> Any:
        """The largest magnitude."""
        return float(np.max(abs(values)))

    def rounded(self, values: Array) -> Array:
        return values


class Digits(Doubles):
    """The same in `bits` bits, for use inside `active()`."""

    def __init__(self, bits: int) -> None:
        import flint

        self.bits, self._flint, self.epsilon = bits, flint, mpmath.ldexp(1, -bits)

    @contextmanager
    def active(self) -> Iterator["Digits"]:
        from circlemaps.balls.ball_arithmetic import precision

        with precision(self.bits):
            yield self

    def _each(self, function: Any, values: Any) -> Array:
        return np.frompyfunc(function, 1, 1)(np.asarray(values, object))

    def _real(self, x: Any) -> Any:
        if hasattr(x, "_mpf_") and not isinstance(x, self._flint.arb):
            sign, mantissa, exponent, _ = x._mpf_
            x = (-1) ** sign * int(mantissa), int(exponent)
        return self._flint.arb(x)

    def reals(self, x: Any) -> Array:
        return self._each(self._real, x)

    def complexes(self, real: Any, imaginary: Any) -> Array:
        return np.frompyfunc(self._flint.acb, 2, 1)(self.reals(real), self.reals(imaginary))

    def as_mpmath(self, x: Any) -> Any:
        """Real numbers as `mpmath.mpf`s, exactly."""

        def one(ball: Any) -> Any:
            return mpmath.mp.make_mpf(mpmath.libmp.from_man_exp(*map(int, ball.mid().man_exp())))

        return self._each(one, x)

    def turn(self, x: Array) -> Array:
        return self._each(lambda y: self._flint.acb(2 * y).exp_pi_i(), x)

    def turns(self, x: Any, count: int) -> Array:
        return self.turn(np.arange(count, dtype=object) * x)

    def derivative(self, series: Array) -> Array:
        factor = self._flint.acb(0, 2 * self._flint.arb.pi())
        return np.arange(len(series), dtype=object) * series * factor

    def series(self, values: Array, modes: int) -> Array:
        found = np.array(self._flint.acb.dft(list(values))[:modes], object) * 2 / len(values)
        found[0] = found[0] / 2
        return self.rounded(found)

    def on_grid(self, series: Array, count: int) -> Array:
        found = self._flint.acb.dft([*series, *[0] * (count - len(series))], inverse=True)
        return self._each(lambda z: (z.real * count).mid(), found)

    def at(self, series: Array, x: Array) -> Array:
        polynomial = self._flint.acb_poly(list(series))
        return self._each(lambda z: polynomial(z).real.mid(), self.turn(x))

    def size(self, values: Array) -> Any:
        if not all(value.is_finite() for value in values):
            return mpmath.inf
        return self.as_mpmath(max(abs(value).mid() for value in values))

    def rounded(self, values: Array) -> Array:
        return self._each(lambda z: z.mid(), values)


def trimmed(series: Array, floor: float) -> Array:
    """Without the last modes, which are all below `floor`."""
    return series[: 1 + int(np.flatnonzero(abs(series) > floor).max(initial=0))]


def inverse(xp: Doubles, series: Array, y: Array, guess: Array) -> Array:
    """The `x` with `x + series(x) = y`, by Newton's method from a close guess."""
    slope, x = xp.derivative(series), guess
    for _ in range(20):
        step = (x + xp.at(series, x) - y) / (1 + xp.at(slope, x))
        x = xp.rounded(x - step)
        if not len(step) or xp.size(step) < xp.epsilon**0.7:
            break
    return x


def rough_inverse(series: Array, y: Floats) -> Floats:
    """A guess for `inverse`, from a table."""
    count = 1 << (8 * len(series)).bit_length()
    offsets = Doubles().on_grid(series, count)
    return np.asarray(y - np.interp(y, np.arange(count) / count + offsets, offsets, period=1))
