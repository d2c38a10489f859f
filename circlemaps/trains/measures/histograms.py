"""The peristimulus time histogram, and the precision that its entropy measures."""

from dataclasses import dataclass

import numpy as np

from circlemaps.errors import InputError
from circlemaps.support.arrays import Floats
from circlemaps.support.equal_times import rounding
from circlemaps.support.hints import RealLike
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly
from circlemaps.trains.measures.bins import bin_edges, bin_of, edge
from circlemaps.trains.spike_trains import Integers, Trains, as_trains


@dataclass(frozen=True, eq=False, repr=False)
class PSTH(ReadOnly):
    """The `counts` of spikes from all the `trials` between successive `edges`."""

    edges: Floats
    counts: Integers
    trials: int

    plot = picture("psth")

    @property
    def times(self) -> Floats:
        """The centre of each bin."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def rate(self) -> Floats:
        """Spikes for each trial and unit of time, in each bin."""
        return np.asarray(self.counts / (self.trials * np.diff(self.edges)))

    def __repr__(self) -> str:
        span = f"[{self.edges[0]:g}, {self.edges[-1]:g}]"
        return f"PSTH({self.trials} trials, {len(self.counts)} bins on {span})"


def psth(
    trains: Trains, bin: RealLike, start: RealLike | None = None, stop: RealLike | None = None
) -> PSTH:
    """The peristimulus time histogram, by default over the trains' whole window.

    A spike on an edge is in the later bin. A last bin that passes `stop` is cut short there.

    >>> psth([[0.1, 0.6], [0.2]], bin=0.5).rate
    array([2., 1.])
    """
    given = as_trains(trains)
    width = given._length(bin, "bin")
    if not len(given):
        raise InputError("A PSTH needs at least one trial.")
    first = given.start if start is None else given._time(start, "start")
    last = given.stop if stop is None else given._time(stop, "stop")
    if stop is None and not given._has_known_end and last >= first:
        last = float(edge(bin_of(np.array([last]), first, width) + 1, first, width)[0])
    if last <= first:
        raise InputError(f"The window stops at {last:g}, which is not after its start, {first:g}.")
    edges = bin_edges(first, last, width)
    times = given.times[(first - rounding(first) <= given.times)]
    times = times[times <= last + rounding(last)]
    places = np.clip(bin_of(times, first, width), 0, len(edges) - 2)
    return PSTH(edges, np.bincount(places, minlength=len(edges) - 1), len(given))


def precision(trains: Trains, bin: RealLike, start: RealLike = 0) -> float:
    """The entropy precision of Brette and Guigon (2003, eq. 2.6), in units of time.

    The PSTH from `start` on is cut into successive windows, each with as many spikes as there are
    trials; spikes left over at the end are not used. The result is the mean over the windows of
    `bin * exp(entropy)`. It is Δ for spikes spread evenly over Δ, 4.13σ for a Gaussian jitter σ,
    and `bin` at best. It is too low unless there are many more trials than bins in a window.

    Raises:
        InputError: There are fewer spikes than trials, and so no window.

    >>> precision([[0.5], [1.5], [2.5], [3.5]], bin=1)
    4.0
    """
    given = as_trains(trains)
    width, first = given._length(bin, "bin"), given._time(start, "start")
    times = given.times[given.times >= first - rounding(first)]
    if len(times) < max(len(given), 1):
        raise InputError(
            f"Precision needs at least as many spikes as trials, but from start={first:g} on "
            f"there are {len(times)} in {len(given)} trials."
        )
    counts = np.unique(bin_of(times, first, width), return_counts=True)[1]
    return width * mean_spread(counts, len(given))


def mean_spread(counts: Integers, trials: int) -> float:
    """The mean of `exp(entropy)` over windows of `trials` spikes. A bin may be in two windows."""
    total = np.cumsum(counts)
    ends = np.arange(0, total[-1] + 1, trials)
    cuts = np.union1d(ends, total[total < ends[-1]])
    share = np.diff(cuts) / trials
    return float(np.exp(np.bincount(cuts[:-1] // trials, -share * np.log(share))).mean())
