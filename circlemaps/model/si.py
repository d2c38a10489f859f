"""Numbers with units, as a model takes them: in SI."""

from fractions import Fraction
from typing import Any

import numpy as np

from circlemaps.errors import InputError
from circlemaps.model.quantities import quantity

_PLAIN = frozenset((int, float, str, np.float64, np.ndarray))


def in_si(value: Any, what: str) -> Any:
    """A quantity with a unit as plain numbers in SI, or a list of them.

    Anything else stays as it is. Each number is converted exactly, from the decimal that it prints
    as, so that 9 ms is 0.009 s.
    """
    if type(value) in _PLAIN:
        return value
    if isinstance(value, list | tuple):
        is_plain = _PLAIN.issuperset(map(type, value))
        return value if is_plain else [in_si(item, what) for item in value]
    found = quantity(value, what)
    if found is None:
        return value
    if found.scale is None:
        raise InputError(
            f"{what} is in {found.unit}, whose zero is not that of SI. Give it in an SI unit: a "
            "temperature in kelvins."
        )
    return _scaled(found.numbers, found.scale)


def _scaled(numbers: Any, scale: Fraction) -> Any:
    if numbers.dtype.kind not in "iuf" or scale == 1 or not np.isfinite(numbers).all():
        return numbers[()]
    exact = (float(Fraction(x) * scale) for x in numbers.astype(str).flat)
    return np.fromiter(exact, np.float64, numbers.size).reshape(numbers.shape)[()]
