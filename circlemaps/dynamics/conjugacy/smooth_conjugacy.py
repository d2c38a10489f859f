"""The conjugacy of a smooth map, held as the Fourier series of its inverse."""

from typing import Any

import mpmath
import numpy as np

from circlemaps._pickles import PickledAttributes
from circlemaps.dynamics.conjugacy import fourier, fourier_newton
from circlemaps.dynamics.conjugacy.fourier import Digits, Doubles
from circlemaps.errors import BudgetError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.support.arrays import Floats

_USABLE = 1e-10  # the largest residual in doubles that counts as converged
_AIM = 1e-14  # the residual that is sought in doubles: some fifty rounding errors
_NEGLIGIBLE_MODE = 1e-18  # a hundredth of a rounding error, so dropping it changes no value


class SeriesConjugacy(PickledAttributes):
    """`h(x) = K⁻¹(x) - K⁻¹(0)`, where `K(θ) = θ + series(θ)`."""

    method, expression = "Fourier–Newton", None

    def __init__(self, phi: CircleMap, digits: int | None) -> None:
        """Raises `BudgetError` if the series does not converge."""
        enough = _USABLE if digits is None else max(_USABLE, 10.0 ** -(digits + 1))
        rough = fourier_newton.in_doubles(phi, _AIM if enough == _USABLE else enough / 100)
        if not rough.residual < enough:
            reached = f" below {rough.residual:.0e}" if rough.residual < 1 else " at all"
            raise BudgetError(
                f"No smooth conjugacy was found: the Fourier series does not converge{reached}. "
                "The map may have a corner or a critical point, or be very close to a locking. "
                "cm.invariant_measure(phi).cdf estimates h from an orbit."
            )
        self.series, self.rotation = rough.series, rough.rotation
        self.residual: Any = rough.residual
        if digits is not None:
            self._refine(phi, rough, digits)
        self.series = fourier.trimmed(self.series, _NEGLIGIBLE_MODE)
        self._origin = float(self._angles(np.zeros(1))[0])

    def _refine(self, phi: CircleMap, rough: fourier_newton.Solution, digits: int) -> None:
        # Small divisors make the error of h larger than its residual.
        work = digits + 4 + max(0, -int(np.log10(abs(rough.rotation) or 1)))
        self._bits = fourier_newton.working_bits(work)
        with Digits(self._bits).active() as xp:
            if rough.residual < 10.0 ** (3 - work):
                series = xp.complexes(rough.series.real, rough.series.imag)
                fine = fourier_newton.Solution(series, xp.reals(rough.rotation), rough.residual)
            else:
                fine = fourier_newton.in_digits(xp, phi, rough, work)
            if not fine.residual < mpmath.mpf(10) ** -digits:
                raise BudgetError(
                    f"The Fourier series of the conjugacy is too long for {digits} digits. In "
                    f"doubles its residual is {rough.residual:.0e}: use digits=None, or fewer."
                )
            self._parts = xp.as_mpmath([[c.real, c.imag] for c in fine.series])
            self.series, self.rotation = fine.series.astype(complex), xp.as_mpmath(fine.rotation)
            self.residual = fine.residual

    def _angles(self, x: Floats) -> Floats:
        guess = fourier.rough_inverse(self.series, x)
        return np.asarray(fourier.inverse(Doubles(), self.series, x, guess))

    def values(self, x: Floats) -> Floats:
        return np.where(x == 0, 0, self._angles(x) - self._origin)

    def slopes(self, x: Floats) -> Floats:
        xp = Doubles()
        return np.asarray(1 / (1 + xp.at(xp.derivative(self.series), self._angles(x))))

    def inverse(self, y: Floats) -> Floats:
        angles = y + self._origin
        return np.asarray(angles + Doubles().at(self.series, angles))

    def precise(self, x: list[Any], slopes: bool) -> list[Any]:
        with Digits(self._bits).active() as xp:
            series = xp.complexes(*self._parts.T)
            guess = self._angles(np.array([0, *x], np.float64))
            angles = fourier.inverse(xp, series, xp.reals([0, *x]), xp.reals(guess))
            if slopes:
                return list(xp.as_mpmath(1 / (1 + xp.at(xp.derivative(series), angles[1:]))))
            return list(xp.as_mpmath(angles[1:] - angles[0]))
