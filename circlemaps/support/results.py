"""The base of results that hold arrays."""

from typing import Any

import numpy as np


class ReadOnly:
    """For a frozen dataclass: its arrays are read-only too, also once unpickled."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(vars(self).values())
