"""The bar that shows how far a sweep has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from circlemaps.support.activity import activity, is_progress_wanted, no_activity_shown

_DELAY = 1.0  # seconds: a shorter sweep needs no bar


@contextmanager
def progress_bar(
    total: int, done: int, unit: str, progress: bool | None
) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar: one shown at once, or never, or by default after a second.

    A delayed bar is first drawn when it advances. Until then the line of `activity` stands in for
    it. Unlike that line, the bar is written to a pipe too, so that a batch job's log has it.
    """
    from tqdm import tqdm  # tqdm.auto warns in a notebook that has no widgets

    is_hidden = not is_progress_wanted() if progress is None else progress is False
    with ExitStack() as line:
        is_waiting, began = progress is None, time.monotonic()
        line.enter_context(activity("sweeping") if is_waiting else no_activity_shown())
        bar = tqdm(
            total=total, initial=done, unit=unit, unit_scale=total >= 1000,
            delay=0 if progress else _DELAY, disable=is_hidden,
        )  # fmt: skip

        def advance(count: int) -> None:
            nonlocal is_waiting
            if is_waiting and time.monotonic() - began >= _DELAY:
                is_waiting = False
                line.enter_context(no_activity_shown())
            bar.update(count)

        with bar:
            yield advance
