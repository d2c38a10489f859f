"""Draw an atlas of Arnold tongues, and save its data.

With no equation it is that of the sine-driven leaky integrator, on 1000 × 1000 cells.

  circlemaps atlas
  circlemaps atlas "dV/dt = -V + a + b*sin(c*t)" --over a=1:4:500 --over b=0:3:500 --param c=2

One --over gives a devil's staircase. With three or more, the picture is of the middle slice.
"""

import argparse
import json
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

import circlemaps as cm
from circlemaps.cli._charts import fill_defaults, picture_and_data
from circlemaps.cli._cluster import add_sweeping, sweeping
from circlemaps.cli._files import add_files, read_inputs
from circlemaps.cli._options import add_json, add_model, read_grids, read_map
from circlemaps.cli._output import new_figure, report
from circlemaps.errors import InputError
from circlemaps.support.safe_writes import replacing

if TYPE_CHECKING:
    import xarray


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser, optional=True)
    add = parser.add_argument
    add("--over", action="append", default=[], metavar="NAME=FROM:TO:COUNT", help="an axis")
    add(
        "--out", default="atlas", metavar="NAME", help="write NAME.png and NAME.nc (default: atlas)"
    )
    add("--tol", default="1e-4", help="the widest bracket (default: 1e-4)")
    add("--lyapunov", action="store_true", help="save the Lyapunov exponent too")
    add_sweeping(parser)
    add_files(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    fill_defaults(args, cells=1000)
    if not args.over:
        raise InputError("Say which parameters to sweep, as in --over a=1:4:500 --over b=0:3:500.")
    picture, data = picture_and_data(args.out, "atlas", ".nc")
    over = read_grids(args.over)
    phi = read_map(args, {name: values[:1] for name, values in over.items()}, read_inputs(args))
    with sweeping(args) as options:
        atlas = cm.atlas(phi, over, args.tol, args.lyapunov, **options)
    with atlas, replacing(picture) as new_picture, replacing(data) as new_data:
        _save(atlas, args.store, new_data)
        _draw(atlas, new_picture)
        counts = _counts(atlas)
    text = f"Wrote {picture} and {data}. Cells: {_listed(counts['cells'])}."
    if counts["not_monotone"]:
        text += f" Of those not monotone: {_listed(counts['not_monotone'])}."
    report(args, text, {"picture": picture, "data": data, **counts})


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())


def _save(atlas: "xarray.Dataset", store: str | None, path: Path) -> None:
    from circlemaps.sweeps.netcdf import write_dataset
    from circlemaps.sweeps.store import result_path

    if store is None:
        write_dataset(path, atlas)
    else:
        shutil.copyfile(result_path(store, "atlas"), path)


def _draw(atlas: "xarray.Dataset", path: Path) -> None:
    from textwrap import fill, shorten

    sizes = atlas["status"].sizes
    drawn = [name for name in sizes if sizes[name] > 1][:2] or list(sizes)[:1]
    part = atlas.isel({name: sizes[name] // 2 for name in sizes if name not in drawn})
    figure = new_figure(5.6)
    ax = (cm.plot.atlas if len(drawn) == 2 else cm.plot.staircase)(part, ax=figure.subplots())
    fixed = [f"{name} = {float(part[name]):g}" for name in sizes if name not in drawn]
    fixed += [f"{k} = {v.removesuffix('.0')}" for k, v in json.loads(atlas.attrs["params"]).items()]
    usual = {"threshold": "1", "reset": "0", "refractory": "0"}
    fixed += [f"{k} {atlas.attrs[k]}" for k, v in usual.items() if atlas.attrs.get(k, v) != v]
    title = fill(shorten(",  ".join([atlas.attrs["model"], *fixed]), 240), 80)
    ax.set_title(title, fontsize="medium", parse_math=False)
    figure.savefig(path, dpi=220)


def _counts(atlas: "xarray.Dataset") -> dict[str, dict[str, int]]:
    """The cells of each status, and of each behaviour where the map is not monotone."""
    import numpy as np

    from circlemaps.sweeps.tiles import Tiling

    statuses, behaviours = np.zeros(len(cm.CellStatus), int), np.zeros(len(cm.Behaviour), int)
    tiles = Tiling(atlas["status"].shape, 2**20)
    for index in range(len(tiles)):
        status = atlas["status"][tiles[index]].values
        statuses += np.bincount(status.ravel(), minlength=len(statuses))
        if "behaviour" in atlas:  # a store that was begun in format 1 has none
            found = atlas["behaviour"][tiles[index]].values[status == cm.CellStatus.NOT_MONOTONE]
            behaviours += np.bincount(found, minlength=len(behaviours))
    return {
        "cells": {x.name.lower(): int(statuses[x]) for x in cm.CellStatus if statuses[x]},
        "not_monotone": {x.name.lower(): int(behaviours[x]) for x in cm.Behaviour if behaviours[x]},
    }
