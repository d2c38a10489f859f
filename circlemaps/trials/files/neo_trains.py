"""To and from the spike trains of Neo, which is an optional extra."""

from typing import Any

import numpy as np

from circlemaps.errors import Error, InputError
from circlemaps.trials.trains import SpikeTrains, Trains, as_trains


def to_neo(trains: Trains, units: Any = "s") -> list[Any]:
    """A `neo.SpikeTrain` for each trial, over the trains' window. Their times are in `units`."""
    neo, given = _neo(), as_trains(trains)
    unit = _time_unit(units)
    window = {"t_start": given.start * unit, "t_stop": given.stop * unit}
    return [neo.SpikeTrain(np.array(train), units=unit, **window) for train in given]


def from_neo(trains: Any, units: Any = "s") -> SpikeTrains:
    """One `neo.SpikeTrain`, several, or a `Segment`'s, with every time converted to `units`.

    The window is the least that covers those of all the trains. Each train is sorted.
    """
    neo, unit = _neo(), _time_unit(units)
    given = (
        [trains] if isinstance(trains, neo.SpikeTrain) else getattr(trains, "spiketrains", trains)
    )
    given = list(given) if np.iterable(given) else [given]
    for train in given:
        if not isinstance(train, neo.SpikeTrain):
            raise InputError(f"from_neo takes neo.SpikeTrain objects, not {type(train).__name__}.")

    def plain(quantity: Any) -> Any:
        factor = float(quantity.units.rescale(unit).magnitude)
        return np.asarray(quantity.magnitude, np.float64) * factor

    arrays = [np.sort(plain(train)) for train in given]
    ends = [float(plain(end)) for train in given for end in (train.t_start, train.t_stop)]
    ends += [float(time) for array in arrays for time in (*array[:1], *array[-1:])]
    return SpikeTrains(arrays, min(ends, default=0), max(ends, default=0))


def _neo() -> Any:
    try:
        import neo
    except ImportError:
        raise Error("This needs Neo: pip install 'circlemaps[neo]'.") from None
    return neo


def _time_unit(units: Any) -> Any:
    import quantities

    # Quantities evaluates a string as an expression, so look the name up instead.
    name = {"µs": "us", "μs": "us"}.get(units, units) if isinstance(units, str) else None
    unit = units if name is None else vars(quantities).get(name)
    if not isinstance(unit, quantities.UnitTime):
        raise InputError(f"units must be a unit of time, such as 's' or 'ms', not {units!r}.")
    return unit
