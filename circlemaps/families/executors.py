"""Running a sweep's tasks here, on a `concurrent.futures.Executor`, or on a Dask cluster."""

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from circlemaps.engine.threads import ABANDONED
from circlemaps.errors import Error, InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_UNKNOWN_CAPACITY = 32


def checked_executor(executor: Any) -> Any:
    """`executor`, if it is None, an `Executor` or a Dask `Client`."""
    if executor is None or isinstance(executor, Executor) or _is_dask(executor):
        return executor
    given = f"the class {executor.__name__}" if isinstance(executor, type) else repr(executor)
    raise InputError(
        f"executor must be a concurrent.futures.Executor or a Dask Client, not {given}."
    )


def completed(
    function: Callable[[Task], Result], tasks: Iterable[Task], executor: Any = None
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with `function(task)`, in the order in which they finish.

    Only a few tasks for each worker are out at a time, so memory does not grow with their number.
    Closing the generator cancels those that have not started; the executor stays open. For other
    processes, `function` and the tasks must pickle. Maps do, and compile again where they land.

    >>> list(completed(abs, [-1, 2]))
    [(-1, 1), (2, 2)]
    """
    if checked_executor(executor) is None:
        yield from ((task, function(task)) for task in tasks)
        return
    waiting = iter(tasks)
    running: dict[Future[Result], Task] = {}
    try:
        pool = executor.get_executor(pure=False) if _is_dask(executor) else executor
        while True:
            for task in islice(waiting, max(0, 2 * _capacity(executor) + 2 - len(running))):
                running[_through(pool.submit, function, task)] = task
            if not running:
                return
            # The timeout lets Ctrl-C in, and lets a cluster that has grown be given more.
            done = wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield running.pop(future), _through(future.result)
            for future in running:
                if future.cancelled():  # as by a shutdown, which `wait` is not told of
                    _through(future.result)
    finally:
        for future in running:
            future.cancel()


@contextmanager
def own_threads(count: int) -> Iterator[Executor]:
    """Threads whose compiled loops stop when the block is left, as by Ctrl-C."""
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(count, initializer=ABANDONED.set, initargs=(abandoned,))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _through(call: Callable[..., Result], *args: Any) -> Result:
    """`call`, with an executor's many ways of failing turned into one of ours."""
    try:
        return call(*args)
    except Error:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(": .")
        raise Error(f"The executor could not finish a task. {cause}.") from error


def _is_dask(executor: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _capacity(executor: Any) -> int:
    """How many tasks the executor can run at once."""
    if not _is_dask(executor):
        return int(getattr(executor, "_max_workers", None) or _UNKNOWN_CAPACITY)
    if executor.status != "running":
        raise Error(f"The Dask client is {executor.status}, not running.")
    return int(sum(_through(executor.nthreads).values()))
