"""What a stimulus does before spikes: its average, and its action."""

from dataclasses import dataclass

import numpy as np

from circlemaps.errors import InputError
from circlemaps.model.signal import Signal
from circlemaps.model.time_units import in_unit
from circlemaps.model.values import Value
from circlemaps.reliability.frozen import samples
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import Broadcast, RealLike, RealsLike
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly
from circlemaps.systems.runs import Runs
from circlemaps.trains.spike_trains import Trains


@dataclass(frozen=True, eq=False, repr=False)
class SpikeTriggeredAverage(ReadOnly):
    """The stimulus around a spike.

    Attributes:
        lags: Times from the spike, negative before it.
        mean, sd: The stimulus's mean and standard deviation at each lag. Trials of one frozen
            stimulus are not independent, so `sd/sqrt(count)` understates the error of the mean.
        count: The number of spikes that were averaged.
    """

    lags: Floats
    mean: Floats
    sd: Floats
    count: int

    plot = picture("spike_triggered_average")

    @property
    def signal(self) -> Signal:
        """The mean as a stimulus, with the spike at time 0, as `splice` takes it."""
        return Signal(self.mean, times=self.lags, interpolation="linear")

    def __repr__(self) -> str:
        span = f"[{self.lags[0]:g}, {self.lags[-1]:g}]"
        return f"SpikeTriggeredAverage({self.count} spikes, lags {span})"


def spike_triggered_average(
    signal: Signal,
    trains: "Trains | Runs",
    window: RealLike,
    *,
    after: RealLike = 0,
    dt: RealLike | None = None,
) -> SpikeTriggeredAverage:
    """The mean of `signal` from `window` before each spike until `after` it.

    This is eq. 3.1 of Yu, Li and Kuske (2013). The lags are `dt` apart, by default as the samples
    are. Spikes are not moved to that grid. Those whose window the signal does not cover are left
    out.

    Args:
        window: One number, not a pair: the length of time before each spike.

    >>> ramp = Signal([0, 10], dt=10, interpolation="linear")
    >>> spike_triggered_average(ramp, [[1, 4], [7]], window=2, dt=1).mean
    array([3.5, 4.5, 5.5])
    """
    signal, given = samples.in_one_unit(signal, trains)
    return average_around(signal, given.times, samples.lags_of(signal, window, after, dt))


def average_around(signal: Signal, spikes: Floats, lags: Floats) -> SpikeTriggeredAverage:
    times = np.sort(spikes[samples.covers(signal, spikes + lags[0], spikes + lags[-1])])
    if not len(times):
        raise InputError(
            f"None of the {len(spikes)} spikes has its lags, {lags[0]:g} to {lags[-1]:g}, within "
            f"{signal}. Check that the spikes and the signal have the same units."
        )
    first, total, squares = samples.values_at(signal, times[0] + lags), 0.0, 0.0
    for part in np.array_split(times, 1 + len(times) * len(lags) // 2**18):
        values = samples.values_at(signal, part[:, None] + lags) - first
        total, squares = total + values.sum(axis=0), squares + (values**2).sum(axis=0)
    shift = total / len(times)
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(np.maximum(squares - total * shift, 0) / np.float64(len(times) - 1))
    return SpikeTriggeredAverage(lags, first + shift, sd, len(times))


def action(signal: Signal, times: RealsLike, length: RealsLike) -> Broadcast:
    """The mean of `signal` over the `length` before each time (Yu, Li and Kuske 2013, §3.4).

    The integral is exact. The result has the shape of `times`, followed by that of `length`.

    >>> action(Signal([1, 3, 8], dt=1), 2.5, [0.5, 1, 2.5])
    array([8. , 5.5, 3.2])
    """
    unit = samples.checked_signal(signal)._unit
    times, length = in_unit(times, unit, "times"), in_unit(length, unit, "length")
    last, lengths = Value.of(times, "times").floats, Value.of(length, "length").floats
    first = np.subtract.outer(last, lengths)
    last = last.reshape(last.shape + (1,) * lengths.ndim)
    if np.any(lengths <= 0) or np.any(first >= last):
        raise InputError(f"length must be positive, and not lost in rounding, but is {length}.")
    if not samples.covers(signal, first, last).all():
        raise InputError(
            f"The action needs the signal from {first.min():g} to {last.max():g}, but it is "
            f"{signal}."
        )
    return samples.means_between(signal, first, last)[()]
