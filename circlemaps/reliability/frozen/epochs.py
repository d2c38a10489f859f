"""Spike-evoking epochs: the parts of a frozen stimulus that precede the events of a raster."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import InputError
from circlemaps.model.signal import Signal
from circlemaps.model.time_units import in_unit
from circlemaps.model.values import Value, positive, time_of
from circlemaps.reliability.frozen import samples, triggered_averages
from circlemaps.support.arguments import index_of, whole_number
from circlemaps.support.arrays import Floats
from circlemaps.support.equal_times import rounding
from circlemaps.support.hints import RealLike, RealsLike, Selection
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly
from circlemaps.systems.runs import Runs
from circlemaps.trains.spike_trains import Integers, Trains

if TYPE_CHECKING:
    import xarray

_KINDS = ("reliable", "unreliable", "sporadic")
_SAME_LENGTH = 1e-12  # relative: a length may exceed the window by the rounding of its units
_CONSTANT = 1e-9  # relative: a scatter this small is numerical error, and is given no p-value


@dataclass(frozen=True, eq=False, repr=False)
class Epochs(ReadOnly):
    """Events of a raster, each with the stimulus before it. `epochs[mask]` picks some.

    Attributes:
        signal, window: The stimulus, and how long before its event an epoch begins.
        times: The mean time of each event's spikes.
        counts: The number of its spikes.
        participation: The fraction of the trials that have a spike in it.
        spread: The time from its first spike to its last.
        jitter: The standard deviation of its spike times; NaN for a single spike.
        kinds: `"reliable"`, `"unreliable"` or `"sporadic"`: see `spike_evoking_epochs`.
    """

    signal: Signal
    window: float
    times: Floats
    counts: Integers
    participation: Floats
    spread: Floats
    jitter: Floats
    kinds: NDArray[np.str_]
    _variables: tuple[str, ...]
    _spikes: Floats  # event after event: the time, then the state if it is known

    plot = picture("epochs")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, key: Selection) -> "Epochs":
        chosen = np.atleast_1d(np.arange(len(self))[key])
        rows = np.split(self._spikes, np.cumsum(self.counts))
        names = ("times", "counts", "participation", "spread", "jitter", "kinds")
        return replace(
            self,
            **{name: getattr(self, name)[chosen] for name in names},
            _spikes=np.concatenate([self._spikes[:0], *(rows[i] for i in chosen)]),
        )

    @property
    def reliable(self) -> "Epochs":
        """The epochs that evoke spikes at nearly one time."""
        return self[self.kinds == "reliable"]

    @property
    def unreliable(self) -> "Epochs":
        """Those that evoke spikes at scattered times."""
        return self[self.kinds == "unreliable"]

    @property
    def sporadic(self) -> "Epochs":
        """Those that evoke a spike in too few trials to be either."""
        return self[self.kinds == "sporadic"]

    def action(self, length: RealsLike) -> Floats:
        """For each epoch, the `action` over each `length` before a spike, averaged over its spikes.

        No length may exceed the window.
        """
        length = in_unit(length, self.signal._unit, "length")
        if np.any(Value.of(length, "length").floats > self.window * (1 + _SAME_LENGTH)):
            raise InputError(f"An action cannot be longer than the window, {self.window:g}.")
        return self._means(triggered_averages.action(self.signal, self._spikes[:, 0], length))

    def state(self, variable: str) -> Floats:
        """For each epoch, the mean of a variable at its spikes, if they came from `Runs`."""
        if not self._variables:
            raise InputError("Spike trains hold no states: find the epochs from cm.integrate.")
        return self._means(self._spikes[:, 1 + index_of(variable, self._variables)])

    def average(
        self, *, after: RealLike = 0, dt: RealLike | None = None
    ) -> triggered_averages.SpikeTriggeredAverage:
        """The `spike_triggered_average` of all the spikes of these epochs."""
        lags = samples.lags_of(self.signal, self.window, after, dt)
        return triggered_averages.average_around(self.signal, self._spikes[:, 0], lags)

    def by_action(self, length: RealLike, classes: int = 3) -> tuple["Epochs", ...]:
        """Classes of equal size, to within one, from the lowest action to the highest."""
        if (classes := whole_number(classes, "classes", 1)) > len(self):
            raise InputError(f"{len(self)} epochs cannot make {classes} classes.")
        span = positive(in_unit(length, self.signal._unit, "length"), "length")
        order = np.argsort(self.action(span), kind="stable")
        return tuple(self[np.sort(part)] for part in np.array_split(order, classes))

    def signals(self, *, after: RealLike = 0, dt: RealLike | None = None) -> list[Signal]:
        """Each epoch as a stimulus, with its event at time 0, as `splice` takes it.

        An epoch is left out if the signal ends sooner than `after` its event.
        """
        lags = samples.lags_of(self.signal, self.window, after, dt)
        times = self.times[self.times + lags[-1] <= self.signal.end + rounding(self.signal.end)]
        rows = (samples.values_at(self.signal, time + lags) for time in times)
        return [Signal(row, times=lags, interpolation="linear") for row in rows]

    def _means(self, values: Floats) -> Floats:
        sums = np.add.reduceat(values, np.cumsum(self.counts) - self.counts)
        return np.asarray((sums.T / self.counts).T)

    def __repr__(self) -> str:
        return f"Epochs({', '.join(f'{np.sum(self.kinds == kind)} {kind}' for kind in _KINDS)})"


def spike_evoking_epochs(
    signal: Signal,
    trains: "Trains | Runs",
    window: RealLike,
    spread: RealLike,
    *,
    gap: RealLike | None = None,
    participation: RealLike = 1,
) -> Epochs:
    """The epochs of `signal` that evoke spikes, after Yu, Li and Kuske (2013, §3.4).

    The spikes of all the trials are pooled, and split into events wherever none falls for longer
    than `gap`, which by default is `spread`. An event in which less than the fraction
    `participation` of the trials have a spike is sporadic. Any other is reliable if its spikes lie
    within less than `spread`, and else unreliable. An event is left out if the signal does not
    cover the `window` before its first spike, or if the trials begin or end within `gap` of it,
    since it may be incomplete.

    Args:
        trains: Trials of this one stimulus. Give the `Runs` of `integrate` for `Epochs.state`.
        window: One number, not a pair: the length of time before its event that an epoch covers.

    >>> signal = Signal(np.arange(100), dt=1)
    >>> epochs = spike_evoking_epochs(signal, [[20, 50], [22, 80]], window=10, spread=5)
    >>> epochs, epochs.reliable.times, epochs.reliable.action(2)
    (Epochs(1 reliable, 0 unreliable, 2 sporadic), array([21.]), array([19.5]))
    """
    signal, given = samples.in_one_unit(signal, trains)
    length, width = given._length(window, "window"), given._length(spread, "spread")
    pause = width if gap is None else given._length(gap, "gap")
    if not 0 <= (least := time_of(participation, "participation")) <= 1:
        raise InputError(f"participation is a fraction from 0 to 1, not {participation}.")
    if len(given) < 2:
        raise InputError(f"Epochs compare at least two trials, but there are {len(given)}.")
    order = np.argsort(given.times, kind="stable")
    times, spikes, variables = given.times[order], given.times[order, None], tuple[str, ...]()
    if isinstance(trains, Runs):
        spikes = np.column_stack([times, np.concatenate(trains.spike_states)[order]])
        variables = trains.variables
    is_head = np.diff(times, prepend=-np.inf) > pause + rounding(times, pause)
    heads, event = np.flatnonzero(is_head), np.cumsum(is_head) - 1
    counts = np.diff(heads, append=len(times))
    first, last = times[heads], times[heads + counts - 1]
    means = np.add.reduceat(times, heads) / counts
    with np.errstate(invalid="ignore"):
        jitter = np.sqrt(np.add.reduceat((times - means[event]) ** 2, heads) / (counts - 1))
    pairs = np.unique(event * len(given) + given.trials[order])
    share = np.bincount(pairs // len(given), minlength=len(heads)) / len(given)
    slack = rounding(first, last, pause, width)
    kinds = np.array(_KINDS)[np.where(share < least, 2, last - first >= width - slack)]
    is_covered = samples.covers(signal, first - length, last)
    if len(times) and not is_covered.any():
        raise InputError(
            f"No event of {given} has its window of {length:g} within {signal}. Check the units, "
            f"and that gap = {pause:g} is short enough to part the events."
        )
    stop = given.stop if given._has_known_end else np.inf
    is_whole = (first - pause >= given.start - slack) & (last + pause <= stop + slack)
    found = means, counts, share, last - first, jitter, kinds
    return Epochs(signal, length, *found, variables, spikes)[is_covered & is_whole]


def compare_epochs(first: Epochs, second: Epochs, lengths: RealsLike) -> "xarray.Dataset":
    """How two groups of epochs differ in action, in jitter, and in the state at their spikes.

    For each quantity `q` among `action`, `jitter` and the variables, the dataset has `q` and
    `q_sd` over `group` (0 and 1), and `q_p`, the two-sided p-value of Welch's test for equal means.
    The action also runs over `length`. The unit is the epoch, since the spikes of one event are
    not independent. No p-value is corrected for the number of tests. NaN marks too few values.

    >>> signal = Signal(np.arange(100), dt=1)
    >>> epochs = spike_evoking_epochs(signal, [[20, 30, 60], [20, 30, 80]], window=10, spread=5)
    >>> compare_epochs(epochs.reliable, epochs.sporadic, [2]).action.values
    array([[23.5],
           [68.5]])
    """
    import xarray
    from scipy.stats import ttest_ind_from_stats

    groups = first, second
    for group in groups:
        if not isinstance(group, Epochs) or len(group) < 2:
            raise InputError(f"Each group must be Epochs, at least two of them, not {group!r:.80}.")
    if first.signal._unit != second.signal._unit and first.signal._unit and second.signal._unit:
        raise InputError("The times of the two groups have different units.")
    lengths = in_unit(lengths, first.signal._unit, "lengths")
    spans = np.atleast_1d(Value.of(lengths, "lengths").floats)
    if spans.ndim != 1 or not spans.size:
        raise InputError("lengths must be a number or a flat list of them.")
    quantities = {
        "action": [group.action(spans) for group in groups],
        "jitter": [group.jitter[group.counts > 1] for group in groups],
    }
    for name in first._variables:
        if name in second._variables and name not in (*quantities, "group", "length", "epochs"):
            quantities[name] = [group.state(name) for group in groups]
    data: dict[str, Any] = {"epochs": ("group", [len(first), len(second)])}
    for name, pair in quantities.items():
        a, b = (
            (x.mean(axis=0), x.std(axis=0, ddof=1), len(x)) if len(x) > 1 else (np.nan, np.nan, 2)
            for x in pair
        )
        with np.errstate(all="ignore"):
            p = ttest_ind_from_stats(*a, *b, equal_var=False).pvalue
        # What is the same at every spike, such as the voltage, differs only by rounding.
        is_constant = a[1] + b[1] + abs(a[0] - b[0]) <= _CONSTANT * abs(a[0])
        dims = ("length",) if name == "action" else ()
        data[name] = ("group", *dims), np.array([a[0], b[0]])
        data[f"{name}_sd"] = ("group", *dims), np.array([a[1], b[1]])
        data[f"{name}_p"] = dims, np.where(is_constant, np.nan, p)
    return xarray.Dataset(data, {"group": [0, 1], "length": spans})
