"""What all the compiled engines pass to C: the structures of `c/job.h`, and arrays."""

import ctypes
from ctypes import c_double, c_int64, c_void_p
from typing import Any

import numpy as np

ENDLESS = 2**62
"""A budget or an amount of fuel that never runs out."""


def structure(**fields: Any) -> Any:
    """The type of a C structure with these fields, in this order."""
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


def address(array: np.ndarray | None) -> int | None:
    return None if array is None else int(array.ctypes.data)


CTable = structure(length=c_int64, knot=c_void_p, level=c_void_p, incline=c_void_p)
CJob = structure(
    count=c_int64, parameters=c_void_p, tables=c_void_p, foreign=c_void_p, foreign_data=c_void_p,
    budget=c_int64, fuel=c_int64, stop=c_void_p, accuracy=c_double,
)  # fmt: skip
