"""What commands print and write."""

import argparse
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from circlemaps.errors import InputError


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
