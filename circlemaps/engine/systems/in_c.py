"""The calls into the compiled integrators."""

import ctypes
from ctypes import c_double, c_int64, c_uint64, c_void_p

import numpy as np

from circlemaps.engine.native.structures import CTable, address, structure
from circlemaps.engine.native.threads import spread
from circlemaps.engine.systems.batch import Batch, Records
from circlemaps.errors import BudgetError

_BUDGET = 2e9  # steps of one run
_Batch = structure(
    count=c_int64, runs=c_void_p, parameters=c_void_p, choices=c_void_p, columns=c_void_p,
    trials=c_void_p, key=c_uint64, start=c_double, end=c_double, step=c_double, tolerance=c_double,
    budget=c_double, grace=c_double, floors=c_void_p, sample_count=c_int64, sample_times=c_void_p,
    samples=c_void_p, stop=c_void_p, spike_count=c_int64, capacity=c_int64, spikes=c_void_p,
)  # fmt: skip


def run(library: ctypes.CDLL, b: Batch, noisy: bool, workers: int | None) -> Records:
    """Run the batch on threads, and return its spikes, those of each run in order."""
    tables = [CTable(len(columns[0]), *map(address, columns)) for columns in b.columns]
    array, kind = (CTable * len(tables))(*tables), b.runs.dtype["pending"]
    found = [np.empty(0, kind)]
    stretch = 1 if noisy else 4  # an adaptive pack is a quarter of what `spread` hands out

    def task(part: slice, stop: ctypes.c_int32) -> None:
        rows = slice(part.start // stretch, part.stop // stretch)
        batch = _Batch(
            len(b.runs[rows]), *(address(a[rows]) for a in (b.runs, b.parameters, b.choices)),
            ctypes.addressof(array), address(b.trials[rows]), b.key, b.start, b.end, b.step,
            b.tolerance, min(b.budget, _BUDGET), b.grace, address(b.floors),
            len(b.sample_times), address(b.sample_times), address(b.samples[rows]),
            ctypes.addressof(stop),
        )  # fmt: skip
        try:
            library.cm_run(ctypes.byref(batch))
            if batch.capacity < 0:
                raise BudgetError("There are too many spikes for memory.")
            spikes = np.empty(batch.spike_count, kind)
            ctypes.memmove(spikes.ctypes.data, batch.spikes or 0, spikes.nbytes)
        finally:
            library.cm_release(ctypes.byref(batch))
        spikes["run"] += rows.start
        found.append(spikes)

    spread(task, len(b.runs) * stretch, workers)
    return np.concatenate(found)
