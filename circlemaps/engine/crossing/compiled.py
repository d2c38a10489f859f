"""The compiled engine: the structures of `c/job.h` and its fellows, and the calls into them."""

import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int32, c_int64, c_void_p
from functools import lru_cache
from typing import Any

import numpy as np

from circlemaps.engine.crossing import kernel_source
from circlemaps.engine.crossing.kernels import Kernel
from circlemaps.engine.crossing.requests import Orbits, Request, Walks
from circlemaps.engine.expressions.arithmetic import signal_table
from circlemaps.engine.native import compiler
from circlemaps.engine.native.threads import spread
from circlemaps.model.signal import Signal
from circlemaps.support.arrays import Floats

SCALAR_FUNCTION = ctypes.CFUNCTYPE(c_double, c_double, c_void_p)
ENDLESS = 2**62
SHORT = 4_000
"""Work so brief that it may run on the main thread, where Ctrl-C has to wait for it."""

_NEVER_STOP = c_int32(0)


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_Table = _structure(length=c_int64, knot=c_void_p, level=c_void_p, incline=c_void_p)
_Job = _structure(
    count=c_int64, parameters=c_void_p, tables=c_void_p, foreign=c_void_p, foreign_data=c_void_p,
    budget=c_int64, fuel=c_int64, stop=c_void_p,
)  # fmt: skip
_Orbits = _structure(
    skip=c_int64, length=c_int64, cycles=c_void_p, t=c_void_p, voltage=c_void_p, times=c_void_p,
    slopes=c_void_p, log_slopes=c_void_p, stride=c_int64, status=c_void_p, close_calls=c_void_p,
    bias=c_int64,
)  # fmt: skip
_Walks = _structure(
    tolerance=c_double, most_spikes=c_double, side=c_int64, plateaus=c_int64, corners=c_void_p,
    results=c_void_p, bias=c_int64,
)  # fmt: skip
_Callable = _structure(job=_Job, general=c_void_p)


def _address(array: np.ndarray | None) -> int | None:
    return None if array is None else int(array.ctypes.data)


@lru_cache(maxsize=256)
def _source(kernel: Kernel) -> str:
    return kernel_source.source(kernel)


def library_for(kernel: Kernel) -> ctypes.CDLL | None:
    return compiler.load(_source(kernel))


class Compiled:
    budget = 1_000_000

    def __init__(
        self, library: ctypes.CDLL, signals: Sequence[Signal], foreign: tuple[int, int] | None
    ) -> None:
        self._library, self._foreign = library, foreign
        self._columns = [signal_table(signal) for signal in signals]
        tables = [_Table(len(columns[0]), *map(_address, columns)) for columns in self._columns]
        self._tables = (_Table * len(tables))(*tables)
        self.call: Any = SCALAR_FUNCTION(("cm_call", library))

    def job(self, points: Floats, budget: int, fuel: int, stop: c_int32 = _NEVER_STOP) -> Any:
        return _Job(
            len(points), _address(points), ctypes.addressof(self._tables),
            *(self._foreign or (None, None)), budget, fuel, ctypes.addressof(stop),
        )  # fmt: skip

    def call_data(self, point: Floats, budget: int, fuel: int, general: "Compiled | None") -> Any:
        """The second argument of `call`, for one parameter point."""
        data = _Callable(
            self.job(point, budget, fuel), general and ctypes.cast(general.call, c_void_p)
        )
        data.keeps_alive = point, self, general
        return data

    def _run(self, name: str, request: Request, details: Any, fuel: int, stop: c_int32) -> bool:
        job = self.job(request.points, request.budget, fuel, stop)
        getattr(self._library, name)(ctypes.byref(job), ctypes.byref(details))
        return bool(job.fuel >= 0)

    def _orbits(self, o: Orbits, fuel: int, stop: c_int32) -> bool:
        arrays = map(_address, (o.cycles, o.t, o.voltage, o.times, o.slopes, o.log_slopes))
        stride = o.records[0].strides[0] // 8 if o.records else 0
        details = _Orbits(
            o.skip, o.length, *arrays, stride, _address(o.status), _address(o.close_calls), o.bias
        )
        return self._run("cm_orbits", o, details, fuel, stop)

    def _walks(self, w: Walks, fuel: int, stop: c_int32) -> bool:
        arrays = map(_address, (w.corners, w.results))
        details = _Walks(w.tolerance, w.most_spikes, w.side, w.corners.shape[1], *arrays, w.bias)
        return self._run("cm_walks", w, details, fuel, stop)

    def _spread(self, run: Callable[..., bool], request: Request, workers: int | None) -> None:
        workers = 1 if self._foreign else workers  # a user's function may not be thread-safe
        spread(
            lambda part, stop: run(request.rows(part), ENDLESS, stop), len(request.points), workers
        )

    def orbits(self, request: Orbits, workers: int | None) -> None:
        if -(-len(request.points) // 32) * (request.skip + request.length) < SHORT // 8:
            start = request.cycles.copy(), request.t.copy()
            if self._orbits(request, SHORT, _NEVER_STOP):
                return
            request.cycles[:], request.t[:] = start
        self._spread(self._orbits, request, workers)

    def walks(self, request: Walks, workers: int | None) -> None:
        if len(request.points) > 32 or not self._walks(request, SHORT, _NEVER_STOP):
            self._spread(self._walks, request, workers)
