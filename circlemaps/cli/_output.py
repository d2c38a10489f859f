"""What commands print and write."""

import argparse
import json
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from circlemaps.errors import InputError
from circlemaps.support.safe_writes import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")


def report(args: argparse.Namespace, text: str, fields: Mapping[str, Any]) -> None:
    """Print `text`, or with `--json` the `fields`, in which fractions and the like become text."""
    if args.json:
        print(json.dumps({"format_version": 1, **fields}, default=str, allow_nan=False))
    elif text:
        print(text)


def require_writable(path: str | Path) -> None:
    """Refuse an output file before the work, and not after it. Nothing is changed."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def check_outputs(picture: str | None, data: str | None, read: Iterable[str]) -> None:
    """Refuse outputs that cannot be written, or that would replace each other or a file `read`."""
    if picture and not picture.lower().endswith(PICTURES):
        raise InputError(f"--out must end in {', '.join(PICTURES)}, unlike {picture!r}.")
    taken = list(read)
    for path in filter(None, (picture, data)):
        if os.path.realpath(path) in map(os.path.realpath, taken):
            raise InputError(f"Cannot write {path}: this command also uses it for something else.")
        require_writable(path)
        taken.append(path)


def new_figure(height: float) -> "Figure":
    """A figure of so many inches, which needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(7.2, height), layout="constrained")


def save_picture(figure: "Figure", path: str) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=200, format=path.rsplit(".", 1)[1].lower())
