"""Checks of the arguments that several analyses take."""

from typing import Any

from circlemaps.errors import InputError
from circlemaps.model.values import positive
from circlemaps.support.arguments import whole_number
from circlemaps.support.memory import require_memory

_BYTES_PER_BIN = 1000  # the numpy engine keeps about a hundred arrays while it finds a cdf
_LEAST_TOLERANCE = 1e-14  # some fifty rounding errors of a rotation number near 1


def checked_tolerance(tol: Any) -> float:
    """The width asked of a rotation number that is found in doubles."""
    tolerance = positive(tol, "tol")
    if tolerance < _LEAST_TOLERANCE:
        raise InputError(
            f"tol is {tolerance:g}, but an orbit in doubles cannot go below 1e-14. For more, use "
            "cm.conjugacy with digits=, or cm.rotation_number with prove=True."
        )
    return tolerance


def checked_bins(bins: Any) -> int:
    count = whole_number(bins, "bins", 1)
    require_memory(_BYTES_PER_BIN * count, f"A histogram of {count:,} bins")
    return count
