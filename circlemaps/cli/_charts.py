"""What the commands that chart a family of maps share: a default model, and a picture with data."""

import argparse
from pathlib import Path

from circlemaps.cli._options import assignments
from circlemaps.cli._output import PICTURES, require_writable
from circlemaps.errors import InputError

_DEFAULT_MODEL = "dV/dt = -V + a + b*sin(2*pi*t)"
_DEFAULT_BOX = {"a": "0.5:4", "b": "0:3"}


def fill_defaults(args: argparse.Namespace, cells: int | None = None) -> None:
    """With no equation, take the sine-driven leaky integrator over its usual ranges."""
    if args.equation is None:
        args.equation, count = _DEFAULT_MODEL, "" if cells is None else f":{cells}"
        given = assignments(args.param, "--param") | assignments(args.over, "--over")
        usual = [f"{k}={ends}{count}" for k, ends in _DEFAULT_BOX.items() if k not in given]
        args.over = sorted(args.over + usual) if usual else args.over


def picture_and_data(name: str, example: str, extension: str) -> tuple[Path, Path]:
    """The two files that `--out NAME` stands for, if both can be written."""
    path = Path(name).expanduser()
    if name.endswith("/") or path.name in ("", ".."):
        raise InputError(f"--out needs a name for the files, such as {path / example}.")
    suffix = path.suffix.lower()
    if suffix in (".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".eps"):
        raise InputError(f"--out makes {', '.join(PICTURES)} pictures, not {suffix}.")
    stem = path.stem if suffix in (*PICTURES, extension) else path.name
    picture = path if suffix in PICTURES else path.with_name(f"{stem}.png")
    data = path.with_name(stem + extension)
    for file in (picture, data):
        require_writable(file)
    return picture, data
