"""Checks of the arguments that many functions of trials take."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from circlemaps.errors import InputError, suggestion
from circlemaps.model.values import exact


def time_of(value: Any, what: str) -> float:
    """`value` as a finite float. `what` names it in errors."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    return float(exact(value, what))


def positive(value: Any, what: str) -> float:
    """`value` as a finite float above zero."""
    number = time_of(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {value}.")
    return number


def choice(value: Any, what: str, allowed: Sequence[str | None]) -> None:
    if not (isinstance(value, str | None) and value in allowed):
        words = " or ".join(repr(word) for word in allowed if word)
        raise InputError(f"{what} must be {words}, not {value!r}.")


def index_of(variable: str, variables: tuple[str, ...]) -> int:
    if not isinstance(variable, str) or variable not in variables:
        hint = suggestion(str(variable), variables)
        raise InputError(f"{variable!r} is not among {', '.join(variables)}.{hint}")
    return variables.index(variable)
