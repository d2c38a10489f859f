"""The line on stderr that shows that a long call is still at work.

A call that may be long is decorated with `@shows_activity("what it does")`. The call itself only
notes when it began; a thread of its own writes the line, so the numerics need not know of it. The
line is for a person: it is written to a terminal or a notebook, and never to a pipe or a file.
"""

import functools
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, ParamSpec, TextIO, TypeVar

_DELAY = 1.5  # seconds: a shorter wait needs no explaining
_TICK = 0.25  # seconds between looks at the clock, so that the count of seconds runs evenly

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Task(NamedTuple):
    doing: str
    began: float


class _Line:
    """The one line that the main thread's tasks share.

    Attributes:
        tasks: Those under way, the outermost first.
        silences: How many callers now want nothing shown.
    """

    def __init__(self) -> None:
        self.tasks: list[_Task] = []
        self.silences = 0
        self._lock = threading.Lock()  # held to write, and to start or retire the watcher
        self._watcher: threading.Thread | None = None
        self._stream: TextIO = sys.stderr
        self._cell: object = None
        self._shown = ""

    def watch(self) -> None:
        """See that a thread is watching the clock. One serves a whole loop of short calls."""
        # A notebook sends a thread's output to the cell that started the thread.
        cell = getattr(sys.stderr, "parent_header", None)
        with self._lock:
            self._stream = sys.stderr
            if self._watcher is None or cell is not self._cell:
                self._cell = cell
                self._watcher = threading.Thread(target=self._keep_up_to_date, daemon=True)
                try:
                    self._watcher.start()
                except RuntimeError:  # no thread can be had, which must not fail the call
                    self._watcher = None

    def erase(self) -> None:
        with self._lock:
            self._write("")

    def _keep_up_to_date(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                if self._watcher is not threading.current_thread():
                    return
                self._write("" if self.silences else self._text())
                if not self.tasks:
                    self._watcher = None
                    return

    def _text(self) -> str:
        """The outermost task, with the innermost that has itself been long."""
        now = time.monotonic()
        long = [task for task in self.tasks.copy() if now - task.began >= _DELAY]
        if not long:
            return ""
        outer, inner = long[0], long[-1]
        doing = outer.doing if inner.doing == outer.doing else f"{outer.doing} ({inner.doing})"
        text = f"circlemaps: {doing}, {now - outer.began:.0f} s"
        return text[: shutil.get_terminal_size().columns - 1]  # a line that wraps cannot be erased

    def _write(self, text: str) -> None:
        """Replace the line. The cursor is left at its start, so that other output overwrites it."""
        if text != self._shown:
            padded, self._shown = text.ljust(len(self._shown)), text
            with suppress(OSError, ValueError):  # the terminal has gone
                self._stream.write(f"\r{padded}\r")
                self._stream.flush()


_LINE = _Line()


def is_progress_wanted() -> bool:
    """False if `CIRCLEMAPS_PROGRESS=0` has turned off this line and the default bar of sweeps."""
    return os.environ.get("CIRCLEMAPS_PROGRESS", "").lower() not in ("0", "false", "no", "off")


def _is_in_front() -> bool:
    """Whether this is the thread that the user waits for, and not a worker thread or process."""
    processes = sys.modules.get("multiprocessing.process")
    return threading.current_thread() is threading.main_thread() and (
        processes is None or processes.current_process().name == "MainProcess"
    )


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook."""
    try:
        return hasattr(sys.stderr, "parent_header") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stderr, or it is closed
        return False


def _may_show() -> bool:
    return not _LINE.silences and _is_watched() and _is_in_front() and is_progress_wanted()


@contextmanager
def activity(doing: str) -> Iterator[None]:
    """Show what the block is `doing`, such as "checking a proof", once it has taken long."""
    if not _may_show():
        yield
        return
    depth = len(_LINE.tasks)
    try:
        _LINE.tasks.append(_Task(doing, time.monotonic()))
        if not depth:
            _LINE.watch()
        yield
    finally:
        del _LINE.tasks[depth:]
        if not depth:
            _LINE.erase()


@contextmanager
def no_activity_shown() -> Iterator[None]:
    """Keep the line away during the block: quiet was asked for, or a bar has taken its place."""
    if not _is_in_front():
        yield
        return
    _LINE.silences += 1
    try:
        _LINE.erase()
        yield
    finally:
        _LINE.silences -= 1


def shows_activity(
    doing: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Run a function as an `activity`, or in silence if it is called with `progress=False`."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @functools.wraps(function)
        def shown(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            with no_activity_shown() if keywords.get("progress") is False else activity(doing):
                return function(*args, **keywords)

        return shown

    return decorate
