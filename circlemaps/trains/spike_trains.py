"""Spike trains: the times at which a neuron fired, trial by trial."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, Protocol, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from circlemaps._pickles import Pickled
from circlemaps.errors import InputError
from circlemaps.model.time_units import in_unit, magnitude, rescaled, unit_of
from circlemaps.model.values import positive, time_of
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import RealLike, Selection
from circlemaps.support.pictures import picture

Integers: TypeAlias = NDArray[np.int64]
Trains: TypeAlias = Iterable[ArrayLike]


class Record(Protocol):
    """The recorded variables of `cm.Runs`. That class is in a layer above this one."""

    @property
    def variables(self) -> tuple[str, ...]: ...
    @property
    def times(self) -> Floats: ...
    @property
    def states(self) -> Floats: ...
    def __getitem__(self, variable: str, /) -> Floats: ...


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SpikeTrains(Pickled, Sequence[Floats]):
    """A sequence of read-only arrays of spike times, one for each trial.

    Times are finite and do not decrease within a train. A train may be empty. Trains that
    come with a unit, as Neo's do, keep it: a time with another unit, given to any function of them,
    is converted to theirs.

    Attributes:
        start, stop: The window that was observed. Unless given, it runs from 0, or from the first
            spike if that is earlier, to the last spike.
        times: Every spike, trial after trial.
        counts: The number of spikes in each trial.
        seed, dt: For simulated trains, the seed and the step that make them again; else None.
        state: The variables that a simulation was asked to record; else None.

    >>> trains = SpikeTrains([[0.1, 0.5], [], [0.2]], stop=1)
    >>> trains
    SpikeTrains(3 trials, 3 spikes on [0, 1])
    >>> trains[0], trains.rate
    (array([0.1, 0.5]), 1.0)
    """

    times: Floats
    counts: Integers
    start: float
    stop: float
    seed: int | None
    dt: float | None
    state: Record | None
    _offsets: Integers
    _unit: Fraction | None = None  # the seconds in one unit of the times, if that is known

    plot = picture("raster")

    def __init__(
        self, trains: Trains, start: RealLike | None = None, stop: RealLike | None = None
    ) -> None:
        if isinstance(trains, SpikeTrains):
            times, counts, unit = trains.times, trains.counts, trains._unit
            start = trains.start if start is None else start
            stop = trains.stop if stop is None else stop
        else:
            arrays, unit = _arrays(trains)
            _require_order(arrays)
            times = np.concatenate([np.empty(0), *arrays])
            counts = np.array([len(array) for array in arrays], dtype=np.int64)
        window = _window(times, in_unit(start, unit, "start"), in_unit(stop, unit, "stop"))
        self._fill(times, counts, *window, None, None, None, unit)

    @classmethod
    def _of(
        cls,
        times: Floats,
        counts: Integers,
        start: float,
        stop: float,
        seed: int | None = None,
        dt: float | None = None,
        state: Any = None,
        unit: Fraction | None = None,
    ) -> "SpikeTrains":
        """Trains from arrays that are known to be valid, which are neither checked nor copied."""
        trains = cls.__new__(cls)
        trains._fill(times, counts, start, stop, seed, dt, state, unit)
        return trains

    def _fill(self, times: Floats, counts: Integers, *rest: Any) -> None:
        offsets = np.concatenate([[0], np.cumsum(counts)])
        times.flags.writeable = counts.flags.writeable = False
        names = "start", "stop", "seed", "dt", "state", "_unit"
        vars(self).update(zip(names, rest, strict=True))
        vars(self).update(times=times, counts=counts, _offsets=offsets)

    def _arguments(self) -> dict[str, Any]:
        names = "times", "counts", "start", "stop", "seed", "dt", "state"
        return {name: getattr(self, name) for name in names} | {"unit": self._unit}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> "SpikeTrains":
        return cls._of(**arguments)

    def __len__(self) -> int:
        return len(self.counts)

    @overload
    def __getitem__(self, index: int) -> Floats: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> "SpikeTrains": ...
    def __getitem__(self, index: Selection) -> "Floats | SpikeTrains":
        if isinstance(index, np.ndarray) and index.ndim == 0:
            index = index[()]
        if isinstance(index, numbers.Integral):
            trial = range(len(self))[index]
            return self.times[self._offsets[trial] : self._offsets[trial + 1]]
        chosen = np.arange(len(self))[index]
        times = np.concatenate([np.empty(0), *(self[trial] for trial in chosen)])
        return SpikeTrains._of(times, self.counts[chosen], self.start, self.stop, unit=self._unit)

    def __iter__(self) -> Iterator[Floats]:
        return (self.times[first:last] for first, last in pairwise(self._offsets.tolist()))

    def __contains__(self, train: object) -> bool:
        return any(np.array_equal(cast(ArrayLike, train), own) for own in self)

    def __eq__(self, other: object) -> bool:
        """Whether the trains and the window are the same."""
        if not isinstance(other, SpikeTrains):
            return NotImplemented
        return (
            (self.start, self.stop) == (other.start, other.stop)
            and np.array_equal(self.counts, other.counts)
            and np.array_equal(self.times, other.times)
        )

    @property
    def duration(self) -> float:
        """The length of the window."""
        return self.stop - self.start

    @property
    def _has_known_end(self) -> bool:
        """False if the window merely stops at the last spike."""
        return bool(self.stop > self.times.max(initial=self.start) or self.seed is not None)

    @property
    def trials(self) -> Integers:
        """The trial to which each of `times` belongs."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def rate(self) -> float:
        """Spikes for each trial and unit of time."""
        if not len(self) or not self.duration:
            raise InputError(f"{self} has no rate: it needs a trial and a window of some length.")
        return len(self.times) / (len(self) * self.duration)

    @property
    def intervals(self) -> Floats:
        """The intervals between successive spikes of one trial, for all the trials together."""
        return np.extract(np.diff(self.trials) == 0, np.diff(self.times))

    def between(self, start: RealLike | None = None, stop: RealLike | None = None) -> "SpikeTrains":
        """The same trials, with only the spikes from `start` to `stop`, both included."""
        first = self.start if start is None else max(self.start, self._time(start, "start"))
        last = self.stop if stop is None else min(self.stop, self._time(stop, "stop"))
        if last < first:
            raise InputError(f"No part of {self} lies between start={start} and stop={stop}.")
        inside = (first <= self.times) & (self.times <= last)
        counts = np.diff(np.concatenate([[0], np.cumsum(inside)])[self._offsets])
        return SpikeTrains._of(self.times[inside], counts, first, last, unit=self._unit)

    def _time(self, value: Any, what: str) -> float:
        """A time that goes with these trains, as a float in their unit."""
        return time_of(in_unit(value, self._unit, what), what)

    def _length(self, value: Any, what: str) -> float:
        """The same, for a time that must be positive."""
        return positive(in_unit(value, self._unit, what), what)

    def _in(self, unit: Fraction) -> "SpikeTrains":
        """The trains converted to `unit`. If they have none, they are taken to be in it."""
        factor = (self._unit or unit) / unit
        times, start, stop = (rescaled(x, factor) for x in (self.times, self.start, self.stop))
        return SpikeTrains._of(times, self.counts, start, stop, self.seed, unit=unit)

    def __repr__(self) -> str:
        trials, spikes = _counted(len(self), "trial"), _counted(len(self.times), "spike")
        return f"SpikeTrains({trials}, {spikes} on [{self.start:g}, {self.stop:g}])"


def as_trains(trains: Trains) -> SpikeTrains:
    """`trains` itself if it is a `SpikeTrains`; else any sequence of arrays, checked and sorted."""
    if isinstance(trains, SpikeTrains):
        return trains
    arrays, unit = _arrays(trains)
    found = SpikeTrains([np.sort(array) for array in arrays])
    return found if unit is None else found._in(unit)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _arrays(trains: Trains) -> tuple[list[Floats], Fraction | None]:
    """The times of each train, and their unit."""
    is_scalar = isinstance(trains, np.ndarray) and trains.ndim == 0
    if is_scalar or isinstance(trains, str | bytes | Mapping) or not isinstance(trains, Iterable):
        raise InputError(f"Spike trains are a sequence of arrays, not a {type(trains).__name__}.")
    arrays, first_unit = [], None
    for trial, train in enumerate(trains):
        train, unit = _without_unit(train, f"Train {trial}")
        first_unit = unit if trial == 0 else first_unit
        if unit != first_unit:
            raise InputError(
                f"The units of train {trial} are not those of train 0. cm.from_neo converts Neo's."
            )
        try:
            given = train.compressed() if isinstance(train, np.ma.MaskedArray) else train
            if np.asarray(given).dtype.kind not in "iufO":
                raise TypeError
            array = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"Train {trial} is not an array of spike times.") from None
        if array.ndim == 0:
            raise InputError(f"Train {trial} is one number. For a single train, write [times].")
        if array.ndim > 1:
            raise InputError(f"Train {trial} must be flat, but has shape {array.shape}.")
        if not np.isfinite(array).all():
            bad = array[~np.isfinite(array)][0]
            raise InputError(f"Spike times must be finite, but train {trial} contains {bad}.")
        arrays.append(array)
    return arrays, first_unit


def _without_unit(train: Any, what: str) -> tuple[Any, Fraction | None]:
    if isinstance(train, list | tuple) and not set(map(type, train)) <= {int, float, np.float64}:
        unit = unit_of(train[0], what)  # each spike may have its own
        return in_unit(train, unit, f"A spike of {what.lower()}"), unit
    unit = unit_of(train, what)
    return train if unit is None else magnitude(train), unit


def _require_order(arrays: list[Floats]) -> None:
    for trial, array in enumerate(arrays):
        goes_back = np.diff(array) < 0
        if goes_back.any():
            i = goes_back.argmax()
            raise InputError(
                f"The times of train {trial} are out of order: {array[i + 1]} follows {array[i]}."
            )


def _window(times: Floats, start: Any, stop: Any) -> tuple[float, float]:
    first = float(times.min(initial=0)) if start is None else time_of(start, "start")
    last = float(times.max(initial=first)) if stop is None else time_of(stop, "stop")
    if last < first:
        raise InputError(f"The window stops at {last}, before it starts at {first}.")
    is_outside = (times < first) | (times > last)
    if is_outside.any():
        outside = times[is_outside][0]
        raise InputError(
            f"A spike at {outside} is outside the window [{first}, {last}]. "
            "To drop such spikes, use SpikeTrains(trains).between(start, stop)."
        )
    return first, last
