"""Checks of the arguments that many functions of trials take."""

from collections.abc import Sequence
from typing import Any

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
