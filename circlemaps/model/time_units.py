"""Times that carry a unit: those of Neo and quantities, Brian 2, pint and astropy.

None of these libraries is imported. A unit of time is known by its length in seconds.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from circlemaps.errors import InputError

SECOND = Fraction(1)


def unit_of(value: Any, what: str) -> Fraction | None:
    """The seconds in one unit of `value`, or None if it is a plain number or array."""
    library = type(value).__module__.partition(".")[0]
    try:
        if library == "pint":
            seconds = (1.0 * value.units).to("s").magnitude
        elif library == "astropy":
            seconds = value.unit.to("s")
        elif library == "brian2" and hasattr(value, "dim"):  # which keeps every number in SI
            if str(value.dim) not in ("s", "1"):
                raise ValueError
            seconds = None if value.dim.is_dimensionless else 1
        elif hasattr(value, "dimensionality") and hasattr(value, "rescale"):
            seconds = value.units.rescale("s").magnitude if value.dimensionality else None
        else:
            seconds = None
    except (ValueError, TypeError):
        raise InputError(f"{what} has a unit, but not one of time.") from None
    # The libraries multiply prefixes in doubles, and so spoil the last digit of a power of ten.
    return None if seconds is None else Fraction(f"{float(seconds):.15g}")


def magnitude(value: Any) -> Any:
    """The number or array in a quantity, without its unit."""
    return np.asarray(getattr(value, "magnitude", value))


def rescaled(times: Any, factor: Fraction) -> Any:
    """`times * factor`, rounded once if the factor or its inverse is whole: 9 ms is 0.009 s."""
    return times * float(factor.numerator) / float(factor.denominator)


def in_unit(value: Any, unit: Fraction | None, what: str) -> Any:
    """A time or times as plain numbers in the `unit` of some data. Plain numbers stay as they are.

    One time is converted exactly, from the decimal that it prints as.
    """
    if isinstance(value, list | tuple):
        return [in_unit(item, unit, what) for item in value]
    own = unit_of(value, what)
    if own is None:
        return value
    if unit is None:
        raise InputError(
            f"{what} has a unit, but the times that it goes with have none. Give it as a plain "
            "number in their unit."
        )
    numbers = magnitude(value)
    if numbers.ndim or not np.isfinite(numbers):
        return rescaled(numbers.astype(np.float64), own / unit)
    return Fraction(str(numbers)) * own / unit
