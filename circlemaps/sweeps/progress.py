"""The bar that shows how far a sweep has come."""

from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(total: int, done: int, unit: str, progress: bool | None) -> "tqdm[NoReturn]":
    """A bar that is shown at once, or never, or if `progress` is None after a second."""
    from tqdm import tqdm  # tqdm.auto warns in a notebook that has no widgets

    return tqdm(
        total=total, initial=done, unit=unit, unit_scale=total >= 1000,
        delay=0 if progress else 1, disable=progress is False,
    )  # fmt: skip
