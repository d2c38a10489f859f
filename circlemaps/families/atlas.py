"""Rotation numbers over a grid of parameters."""

import json
import math
from collections.abc import Mapping
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps._version import __version__
from circlemaps.dynamics.envelope import envelope_walks
from circlemaps.dynamics.order import increases
from circlemaps.dynamics.rotation import checked_tolerance, neutral_slack
from circlemaps.engine.engine import Engine, require_memory
from circlemaps.engine.status import Status
from circlemaps.engine.threads import worker_count
from circlemaps.errors import InputError
from circlemaps.maps.circle_map import CircleMap, require_map
from circlemaps.model.parameters import named
from circlemaps.model.values import Floats, Value

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


class CellStatus(IntEnum):
    """What an atlas found in a cell. Only the first three have a `rotation`."""

    BRACKETED = 0
    """Between `lower` and `upper`. No attracting orbit was found."""
    LOCKED = 1
    """An attracting orbit has `spikes` spikes in `cycles` cycles."""
    NEUTRAL = 2
    """Orbits close, to within rounding, but do not attract."""
    NOT_MONOTONE = 3
    """Orbits may differ in rotation number; `lower` and `upper` bound them all."""
    SILENT = 4
    """The neuron stops firing."""
    OUT_OF_BUDGET = 5
    """The work allowed ran out; `lower` and `upper` are the best bounds found, if any."""
    UNDECIDED = 6
    """Rounding stopped the search; `lower` and `upper` are the best bounds found, if any."""
    NOT_FINITE = 7
    """The model has no finite value somewhere on the orbit."""
    BAD_RESET = 8
    """The reset is not below the threshold, or the refractory period is negative."""
    NO_PERIOD = 9
    """The drive is not periodic at these values."""


_CELL_STATUS = np.zeros(len(Status), np.int8)
for _status, _cell in {
    Status.NEVER: CellStatus.SILENT, Status.BUDGET: CellStatus.OUT_OF_BUDGET,
    Status.INVALID: CellStatus.NOT_FINITE, Status.RESET: CellStatus.BAD_RESET,
    Status.LOCKED: CellStatus.LOCKED, Status.NEUTRAL: CellStatus.NEUTRAL,
    Status.UNDECIDED: CellStatus.UNDECIDED,
}.items():  # fmt: skip
    _CELL_STATUS[_status] = _cell

_VARIABLES = {
    "rotation": (np.float64, "rotation number, in cycles per spike"),
    "lower": (np.float64, "lower bound on the rotation number"),
    "upper": (np.float64, "upper bound on the rotation number"),
    "spikes": (np.int64, "spikes in the locked orbit, or 0"),
    "cycles": (np.int64, "cycles in the locked orbit, or 0"),
    "status": (np.int8, "what was found in the cell"),
}
_TILE = 2**15
_SAMPLES = 256
_SEGMENTS = 20_000  # between two spikes


def atlas(
    phi: CircleMap,
    over: Mapping[str, Any],
    tol: float = 1e-4,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """The rotation number of `phi` at every combination of the values in `over`.

    Each cell is found as by `rotation_number`, but gets a `CellStatus` where that would raise.

    Args:
        over: The values of one or more parameters. Their names become the dimensions.
        workers: The number of threads; by default, all processors.
        progress: Whether to show a bar. By default one appears if the work takes over a second.

    Returns:
        `rotation` (NaN where there is none), its bounds `lower` and `upper`, the `spikes` and
        `cycles` of the locking (0 unless locked), and `status`.

    >>> import circlemaps as cm
    >>> phi = cm.spike_map("dV/dt = -V + a + 2*sin(2*pi*t)", params={"a": 2})
    >>> atlas(phi, over={"a": [0.5, 1.5, 2.5]}).rotation.values
    array([nan, 1. , 0.5])
    """
    import xarray
    from tqdm.auto import tqdm

    axes, tolerance = _axes(require_map(phi, "atlas"), over), checked_tolerance(tol)
    workers, shape = worker_count(workers), tuple(len(values) for values in axes.values())
    size = math.prod(shape)
    require_memory(50.0 * size, f"A grid of {' × '.join(map(str, shape))} cells")
    family = phi.at(**dict(zip(axes, np.ix_(*axes.values()), strict=True)))
    if family.shape != shape or any(
        np.ndim(phi.params[k]) for k in phi.params.keys() - axes.keys()
    ):
        raise InputError("The parameters that are not in over= must be single numbers.")
    if not family._periods.any():
        phi.at(**{name: values[0] for name, values in axes.items()})._require_period("atlas")
    columns = [np.broadcast_to(x, shape) for x in (*family._params.floats(), family._periods)]
    found = {name: np.empty(size, dtype) for name, (dtype, _) in _VARIABLES.items()}
    delay = 0 if progress else 1
    with tqdm(
        total=size, unit="cell", unit_scale=True, delay=delay, disable=progress is False
    ) as bar:
        for first in range(0, size, _TILE):
            tile = slice(first, min(first + _TILE, size))
            points = np.stack([column.flat[tile] for column in columns], axis=1)
            for name, values in cells(family._engine, points, tolerance, workers).items():
                found[name][tile] = values
            bar.update(len(points))

    variables = {
        name: (tuple(axes), found[name].reshape(shape), {"long_name": meaning})
        for name, (_, meaning) in _VARIABLES.items()
    }
    dataset = xarray.Dataset(variables, axes, _description(phi, axes, tolerance))
    dataset["status"].attrs |= {
        "flag_values": np.array(list(CellStatus), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in CellStatus),
    }
    return dataset


def _axes(phi: CircleMap, over: Mapping[str, Any]) -> dict[str, Floats]:
    axes = {str(name): given for name, given in named(over, "over").items()}
    if not axes:
        raise InputError(
            "over= needs at least one parameter, such as {'a': np.linspace(1, 4, 100)}."
        )
    phi._params.require(axes)
    for name, given in axes.items():
        axes[name] = values = Value.of(given, f"Parameter {name!r}").floats
        if values.ndim != 1 or not len(values):
            raise InputError(f"over[{name!r}] must be a flat list of at least one value.")
        if name in _VARIABLES:
            raise InputError(f"An atlas has a variable {name!r} of its own: rename the parameter.")
    return axes


def _description(phi: CircleMap, axes: Mapping[str, Floats], tolerance: float) -> dict[str, Any]:
    texts = phi._texts()
    fixed = {name: str(value) for name, value in phi.params.items() if name not in axes}
    return {
        "format": "circlemaps atlas",
        "format_version": FORMAT_VERSION,
        "circlemaps_version": __version__,
        "model": texts.pop("equations", None) or texts.pop("lift"),
        **texts,
        "params": json.dumps(fixed),
        "tol": tolerance,
    }


def cells(engine: Engine, points: Floats, tolerance: float, workers: int) -> dict[str, np.ndarray]:
    """The atlas's variables at each of the engine's points."""
    has_period = points[:, -1] > 0
    if not has_period.all():
        known = cells(engine, points[has_period], tolerance, workers)
        blank = {"spikes": 0, "cycles": 0, "status": CellStatus.NO_PERIOD}
        found = {k: np.full(len(points), blank.get(k, np.nan), v.dtype) for k, v in known.items()}
        for name, values in known.items():
            found[name][has_period] = values
        return found

    most = int(min(max(4 / tolerance, 1e4), 3e7))  # 2/tol is enough unless rounding interferes
    walk = partial(
        engine.walks, tolerance=tolerance, most_spikes=most, budget=_SEGMENTS, workers=workers
    )
    is_monotone = increases(engine, points, _SAMPLES, workers)
    if is_monotone.all():
        return _read(walk(points))
    low, high = (
        _read(envelope_walks(engine, points[~is_monotone], side, _SAMPLES, walk, workers))
        for side in (-1, 1)
    )
    status = np.maximum(np.maximum(low["status"], high["status"]), CellStatus.NOT_MONOTONE)
    spread = {"rotation": np.nan, "lower": low["lower"], "upper": high["upper"], "status": status}
    found = {}
    for name, values in _read(walk(points[is_monotone])).items():
        found[name] = np.empty(len(points), values.dtype)
        found[name][is_monotone], found[name][~is_monotone] = values, spread.get(name, 0)
    return found


def _read(brackets: np.ndarray) -> dict[str, np.ndarray]:
    status = _CELL_STATUS[brackets["status"].astype(np.intp)]
    is_locked = status == CellStatus.LOCKED
    is_bounded = (status != CellStatus.SILENT) & (status <= CellStatus.UNDECIDED)
    with np.errstate(invalid="ignore", divide="ignore"):
        lower = np.where(is_bounded, brackets["lower_cycles"] / brackets["lower_spikes"], np.nan)
        upper = np.where(is_bounded, brackets["upper_cycles"] / brackets["upper_spikes"], np.nan)
        slack = np.where(status == CellStatus.NEUTRAL, neutral_slack(brackets), 0)
    return {
        "rotation": np.where(status <= CellStatus.NEUTRAL, (lower + upper) / 2, np.nan),
        "lower": lower - slack,
        "upper": upper + slack,
        "spikes": (brackets["lower_spikes"] * is_locked).astype(np.int64),
        "cycles": (brackets["lower_cycles"] * is_locked).astype(np.int64),
        "status": status,
    }
