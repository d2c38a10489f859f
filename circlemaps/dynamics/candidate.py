"""Checking a conjugacy that the user proposes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from circlemaps.engine.precise import arithmetic, bits_for, published
from circlemaps.engine.status import Status
from circlemaps.errors import InputError
from circlemaps.maps.circle_map import CircleMap, require_map
from circlemaps.maps.explicit import circle_map
from circlemaps.maps.sampling import GENERIC_PHASE
from circlemaps.model.reading import read_expression
from circlemaps.model.values import Floats, exact, positive

_SAMPLES = 4096
_PRECISE_SAMPLES = 16


@dataclass(frozen=True)
class ConjugacyCheck:
    """How well `h(φ) = h + rotation` holds. It is true or false as `holds` is.

    Attributes:
        holds: Whether `residual` is within the tolerance at every sampled phase.
        rotation: The one given, or else the middle of the values of `h(φ) - h`.
        residual: The largest `|h(φ) - h - rotation|`, which occurs at the phase `witness`.
        increasing: Whether `h` rises from each sampled phase in the range of φ to the next. If
            not, it is at most a semi-conjugacy.
    """

    holds: bool
    rotation: Any
    residual: Any
    witness: float
    increasing: bool

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        verdict = "holds" if self.holds else f"fails at phase {self.witness:.6g}"
        return (
            f"ConjugacyCheck({verdict}, rotation {float(str(self.rotation)):.15g}, "
            f"residual {mpmath.nstr(mpmath.mpf(self.residual), 2)}"
            f"{'' if self.increasing else ', not increasing'})"
        )


def check_conjugacy(
    phi: CircleMap, h: Any, rotation: Any = None, *, tol: Any = None, digits: int | None = None
) -> ConjugacyCheck:
    """Test a candidate `h` for `h(φ) = h + rotation`, at 4,096 phases.

    If `h` is continuous and the residual is at most δ at all phases, the rotation number is
    within δ of `rotation`. This samples the residual, and does not bound it.

    Args:
        h: A function of the phase on [0, 1], with `h(1) = h(0) + 1`. It may be a Python callable,
            or text or sympy in `x` and the map's parameters, with `h(x + 1) = h(x) + 1`.
        rotation: The angle to test. By default, the one that fits best.
        tol: The largest residual that holds: by default 1e-10, or `10**-digits`.
        digits: To repeat the test with that many digits at the worst phases and 16 more. A
            callable then gets mpmath numbers, and runs at that precision.

    >>> import circlemaps as cm
    >>> phi = cm.spike_map("dV/dt = a + cos(2*pi*t)", params={"a": 4})
    >>> check_conjugacy(phi, "x + sin(2*pi*x)/(2*pi*a)")
    ConjugacyCheck(holds, rotation 0.25, residual ...)
    >>> check_conjugacy(phi, lambda x: x).holds
    False
    """
    period = require_map(phi, "check_conjugacy")._require_period("check_conjugacy")
    if digits is not None:
        bits_for(digits)
    usual = 1e-10 if digits is None else mpmath.mpf(10) ** -digits
    tolerance = usual if tol is None else positive(tol, "tol")
    function, precise = _candidate(phi, h, digits)
    gain = float(np.diff(function(np.array([0.0, 1.0])))[0])
    if not abs(gain - 1) < 1e-9:
        raise InputError(f"h must gain 1 from phase 0 to phase 1, but gains {gain:.9g}.")
    phases = (np.arange(_SAMPLES) + GENERIC_PHASE) / _SAMPLES
    images = phi(phases * period) / period
    if not np.isfinite(images).all():
        raise phi._failure(Status.NEVER, f"after t = {phases[np.argmax(images)] * period:.15g}")
    arrivals = function(images % 1)
    steps = arrivals + np.floor(images) - function(phases)
    for i in np.flatnonzero(~np.isfinite(steps))[:1]:
        raise InputError(f"h has no finite value at phase {phases[i]:g} or {images[i] % 1:g}.")
    order = np.argsort(images % 1)
    rises, gaps = np.diff(arrivals[order]), np.diff(images[order] % 1)
    increasing = bool(np.all((rises > 0) | (gaps < 1e-7)))
    angle = None if rotation is None else exact(rotation, "rotation")
    if digits is None:
        middle = (steps.max() + steps.min()) / 2 if angle is None else float(angle)
        misses = abs(steps - middle)
        residual, witness = float(misses.max()), float(phases[misses.argmax()])
        return ConjugacyCheck(residual <= tolerance, float(middle), residual, witness, increasing)

    xp, length = arithmetic(bits_for(digits) + 40), phi._exact_point()[-1]
    chosen = [*phases[[steps.argmin(), steps.argmax()]], *phases[:: _SAMPLES // _PRECISE_SAMPLES]]
    found = []
    for x in map(sp.Rational, chosen):
        image = xp.context.mpf(phi(x * length, digits=digits + 10)) / xp.number(length)
        end, start = (precise(published(y, xp.bits)) for y in (image % 1, xp.number(x)))
        found.append(xp.floor(image) + xp.context.mpf(end) - start)
    middle = (max(found) + min(found)) / 2 if angle is None else xp.number(angle)
    miss, witness = max((abs(step - middle), x) for step, x in zip(found, chosen, strict=True))
    return ConjugacyCheck(
        bool(miss <= tolerance), published(middle, xp.bits, digits), published(miss, 53, 2),
        float(witness), increasing,
    )  # fmt: skip


def _candidate(
    phi: CircleMap, h: Any, digits: int | None
) -> tuple[Callable[[Floats], Floats], Callable[[Any], Any]]:
    """`h` on an array of doubles, and on one mpmath number."""
    work = (digits or 0) + 10
    if not callable(h) or isinstance(h, sp.Basic):
        names = read_expression(h, "h").names
        params = {name: value for name, value in phi.params.items() if name in names}
        formula = circle_map(h, params, engine="numpy")
        return formula, lambda x: formula(x, digits=work)

    def function(x: Floats) -> Floats:
        try:
            values = np.asarray(h(x), np.float64)
        except (TypeError, ValueError):  # it takes one number at a time
            values = np.array([float(h(y)) for y in x.tolist()])
        if values.shape != x.shape:
            raise InputError("h must give one number for each phase.")
        return values

    def precise(x: Any) -> Any:
        with mpmath.workdps(work):
            try:
                return +mpmath.mpf(h(x))
            except TypeError as error:
                raise InputError(f"With digits=, h must take an mpmath number: {error}") from error

    return function, precise
