"""Running compiled loops on threads, so that the main thread is free to notice Ctrl-C."""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar

from circlemaps.errors import InputError
from circlemaps.model.values import whole_number

_GRAIN = 32  # lanes that the compiled code advances together

ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
"""For a thread that cannot receive Ctrl-C: once the event is set, `spread` gives up."""


def worker_count(workers: int | None) -> int:
    """`workers`, else `CIRCLEMAPS_THREADS`, else the number of processors that we may use."""
    if workers is not None:
        return whole_number(workers, "workers", 1)
    if setting := os.environ.get("CIRCLEMAPS_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(
                f"CIRCLEMAPS_THREADS must be a positive whole number, not {setting!r}."
            )
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(
    task: Callable[[slice, ctypes.c_int32], object], count: int, workers: int | None
) -> None:
    """Call `task` on parts of `range(count)`. It must return soon after its flag is raised."""
    threads, stop = worker_count(workers), ctypes.c_int32(0)
    parts = 1 if threads == 1 else 8 * threads
    size = max(1, -(-count // (parts * _GRAIN))) * _GRAIN
    _raise_if_abandoned()
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [
                pool.submit(task, slice(first, min(first + size, count)), stop)
                for first in range(0, count, size)
            ]
            for future in futures:
                while not wait([future], timeout=0.1).done:  # a signal may go to another thread
                    _raise_if_abandoned()
                future.result()
        finally:
            stop.value = 1


def _raise_if_abandoned() -> None:
    if (event := ABANDONED.get()) is not None and event.is_set():
        raise CancelledError
