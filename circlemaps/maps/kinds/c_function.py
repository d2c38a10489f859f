"""The kind of map that is a user's C function."""

import ctypes
from typing import Any

from circlemaps.engine.crossing.doubles import Engine
from circlemaps.engine.crossing.kernels import Foreign
from circlemaps.errors import InputError
from circlemaps.maps.kinds.engine_core import EngineCore
from circlemaps.maps.kinds.lift_check import require_lift_at_samples
from circlemaps.model.parameters import Parameters
from circlemaps.model.values import exact

_SIGNATURES = ("double (double, void *)", "double (double)")


class CFunctionCore(EngineCore):
    """A `scipy.LowLevelCallable`, which is iterated in C on one thread."""

    description = "a C function"
    capabilities = frozenset()

    def __init__(self, function: Any, period: object, engine: str) -> None:
        if function.signature not in _SIGNATURES:
            raise InputError(f"The C function must be {_SIGNATURES[0]}, not {function.signature}.")
        capsule, api = ctypes.py_object(tuple.__getitem__(function, 0)), ctypes.PyDLL(None)
        api.PyCapsule_GetPointer.restype = api.PyCapsule_GetContext.restype = ctypes.c_void_p
        address = api.PyCapsule_GetPointer(capsule, function.signature.encode())
        data = api.PyCapsule_GetContext(capsule) or 0
        in_c = Engine(Foreign(), engine, foreign=(address, data))
        super().__init__(in_c, Parameters({}), exact(period, "period"))
        self.function = function  # which keeps the code and its data alive
        require_lift_at_samples(self)

    @property
    def label(self) -> str:
        return repr(self.function)
