"""Numbers with units, as a model takes them: in SI. None of the libraries of units is imported."""

from fractions import Fraction
from typing import Any

import numpy as np

from circlemaps.errors import InputError

_PLAIN = frozenset((int, float, str, np.float64, np.ndarray))


def in_si(value: Any, what: str) -> Any:
    """A quantity of Neo and quantities, pint or astropy as plain numbers in SI, or a list of them.

    Anything else stays as it is. Brian 2 keeps its own numbers in SI. Each number is converted
    exactly, from the decimal that it prints as, so that 9 ms is 0.009 s.
    """
    if type(value) in _PLAIN:
        return value
    if isinstance(value, list | tuple):
        is_plain = _PLAIN.issuperset(map(type, value))
        return value if is_plain else [in_si(item, what) for item in value]
    library = type(value).__module__.partition(".")[0]
    if library == "pint":
        numbers, unit = value.magnitude, value.units
        scale = type(value)(1.0, unit).to_base_units().magnitude
    elif library == "astropy":
        numbers, unit = value.value, value.unit
        scale = unit.si.scale
    elif hasattr(value, "dimensionality") and hasattr(value, "simplified"):
        numbers, unit = value.magnitude, value.dimensionality
        scale = value.units.simplified.magnitude
    else:
        return np.asarray(value)[()] if library == "brian2" else value
    if str(unit) in ("degC", "degF", "deg_C", "degree_Celsius", "degree_Fahrenheit"):
        raise InputError(f"{what} is in {unit}, whose zero is not that of SI. Give it in kelvins.")
    # The libraries multiply prefixes in doubles, and so spoil the last digit of a power of ten.
    return _scaled(np.asarray(numbers), Fraction(f"{float(scale):.15g}"))


def _scaled(numbers: Any, scale: Fraction) -> Any:
    if numbers.dtype.kind not in "iuf" or scale == 1 or not np.isfinite(numbers).all():
        return numbers[()]
    exact = (float(Fraction(x) * scale) for x in numbers.astype(str).flat)
    return np.fromiter(exact, np.float64, numbers.size).reshape(numbers.shape)[()]
