"""Recognises a number with a unit: one of Neo and quantities, pint, astropy or Brian 2.

None of these libraries is imported.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from circlemaps.errors import InputError

_LIBRARIES = ("quantities", "pint", "astropy", "brian2")


class Quantity(NamedTuple):
    numbers: np.ndarray
    unit: str
    scale: Fraction | None
    """The size of the unit in SI. None if it is not a multiple of an SI unit, like °C or dB."""
    is_time: bool
    is_dimensionless: bool


def quantity(value: Any, what: str) -> Quantity | None:
    """`value` taken apart, or None if it is of none of those libraries. `what` names it."""
    modules = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    library = next((name for name in _LIBRARIES if name in modules), None)
    if library is None:
        return None
    try:
        numbers, unit, scale, powers = _READERS[library](value)
    except AttributeError:
        kind = type(value).__name__
        raise InputError(f"{what} must be a number with a unit, not {library}'s {kind}.") from None
    # The libraries multiply prefixes in doubles, and so spoil the last digit of a power of ten.
    size = None if scale is None else Fraction(f"{float(scale):.15g}")
    return Quantity(np.asarray(numbers), str(unit), size, powers == {"s": 1}, not powers)


# Each reader gives the numbers, the unit, its size in SI, and the power of each base unit in it.
_Parts = tuple[Any, Any, Any, dict[str, Any]]


def _of_quantities(value: Any) -> _Parts:
    base, is_shifted = value.units.simplified, str(value.dimensionality) in ("degC", "degF")
    powers = {unit.symbol: power for unit, power in base.dimensionality.items()}
    return value.magnitude, value.dimensionality, None if is_shifted else base.magnitude, powers


def _of_pint(value: Any) -> _Parts:
    powers = {"s" if name == "[time]" else name: n for name, n in value.dimensionality.items()}
    # Root units are the same in every system of units. They are SI's, but with the gram.
    zero, one = (type(value)(x, value.units).to_root_units().magnitude for x in (0.0, 1.0))
    scale = None if zero else one / 1000.0 ** powers.get("[mass]", 0)
    return value.magnitude, value.units, scale, powers


def _of_astropy(value: Any) -> _Parts:
    numbers, unit = value.value, value.unit
    if unit is None:  # a table's column may have none
        return numbers, "", 1, {}
    if hasattr(unit, "physical_unit") or str(unit) in ("deg_C", "deg_F", "dB", "mag", "dex"):
        return numbers, unit, None, {str(unit): 1}
    base = unit.decompose()
    return numbers, unit, base.scale, dict(zip(map(str, base.bases), base.powers, strict=True))


def _of_brian(value: Any) -> _Parts:
    """Brian 2 keeps every number in SI, so that `9*ms` is already 0.009000000000000001.

    A number that is one rounding from a decimal of 15 digits is taken to be that decimal.
    """
    powers = {} if value.dim.is_dimensionless else {str(value.dim): 1}
    numbers = np.asarray(value)
    if numbers.dtype == np.float64 and np.isfinite(numbers).all():
        decimals = np.char.mod("%.15g", numbers).astype(np.float64)
        numbers = np.where(abs(decimals - numbers) <= np.spacing(abs(numbers)), decimals, numbers)
    return numbers, value.dim, 1, powers


_READERS = dict(zip(_LIBRARIES, (_of_quantities, _of_pint, _of_astropy, _of_brian), strict=True))
