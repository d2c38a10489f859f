"""The base of results that hold arrays."""

import numpy as np

from circlemaps._pickles import Pickled


class ReadOnly(Pickled):
    """For a frozen dataclass: its arrays are read-only too, also once unpickled."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
