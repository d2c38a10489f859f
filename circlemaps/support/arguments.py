"""Checks of counts, flags and choices."""

import numbers
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from circlemaps.errors import InputError, suggestion


def choice(value: Any, what: str, allowed: Sequence[str | None]) -> None:
    if not (isinstance(value, str | None) and value in allowed):
        words = " or ".join(repr(word) for word in allowed if word)
        raise InputError(f"{what} must be {words}, not {value!r}.")


def index_of(variable: str, variables: tuple[str, ...]) -> int:
    if not isinstance(variable, str) or variable not in variables:
        hint = suggestion(str(variable), variables)
        raise InputError(f"{variable!r} is not among {', '.join(variables)}.{hint}")
    return variables.index(variable)


def whole_number(value: Any, what: str, least: int | None) -> int:
    """`value` as an int of at least `least`. A float such as `1e6` counts; `True` does not."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    number, is_number = None, isinstance(value, numbers.Number) and not isinstance(value, bool)
    if is_number:
        with suppress(ValueError, TypeError, ArithmeticError):  # NaN and inf have no integer part
            number = None if value % 1 else int(value)
    if number is None or (least is not None and number < least):
        bound = "" if least is None else f", at least {least}"
        raise InputError(f"{what} must be a whole number{bound}, not {value!r}.")
    return number


def require_flag(value: Any, what: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be True or False, not {value!r}.")
