"""Times that carry a unit. A unit of time is known by its length in seconds."""

from fractions import Fraction
from typing import Any

import numpy as np

from circlemaps.errors import InputError
from circlemaps.model.quantities import quantity

SECOND = Fraction(1)


def unit_of(value: Any, what: str) -> Fraction | None:
    """The seconds in one unit of `value`, or None if it is a plain number or array."""
    found = quantity(value, what)
    if found is None or (found.is_dimensionless and found.scale == 1):
        return None
    if not found.is_time:
        raise InputError(f"{what} has a unit, but not one of time.")
    return found.scale


def magnitude(value: Any) -> Any:
    """The number or array in a quantity, without its unit."""
    found = quantity(value, "A time")
    return np.asarray(value) if found is None else found.numbers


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
