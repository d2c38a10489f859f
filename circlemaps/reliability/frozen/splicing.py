"""Stimuli put together from epochs, and their spectra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from circlemaps.engine.noise.deviates import chosen_seed
from circlemaps.errors import InputError
from circlemaps.model.signal import Signal
from circlemaps.model.values import Value, positive, time_of
from circlemaps.reliability.frozen import samples
from circlemaps.support.arrays import Floats
from circlemaps.support.equal_times import rounding, whole_steps
from circlemaps.support.hints import RealLike, RealsLike
from circlemaps.support.memory import require_memory
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly
from circlemaps.systems.runs import Runs
from circlemaps.trains.spike_trains import Trains

_JUST_FITS = 1e-9  # of a piece: one that fits but for rounding is counted
_SAME_TIME = 1e-6  # of a step: room for the rounding of times that are many steps from zero


def quiet_epochs(
    signal: Signal, trains: "Trains | Runs", length: RealLike, margin: RealLike
) -> list[Signal]:
    """Disjoint pieces of `signal`, of this length, that are `margin` or more from every spike.

    They are the background for `splice`. That they evoked no spike where they were is no
    guarantee that they evoke none after something else.

    >>> quiet_epochs(Signal(np.arange(20), dt=1), [[5], [16]], length=6, margin=2)[0].values
    array([ 7.,  8.,  9., 10., 11., 12., 13.])
    """
    signal, given = samples.in_one_unit(signal, trains)
    clearance = given._time(margin, "margin")
    lags = samples.lags_of(signal, given._length(length, "length"), 0, None)
    if clearance < 0:
        raise InputError(f"margin cannot be negative, but is {margin}.")
    offsets, spikes = lags - lags[0], np.sort(given.times)
    # A spike may have come just before the trials began, or just after they ended.
    starts = np.maximum(np.append(given.start, spikes) + clearance, signal.start)
    stops = np.minimum(np.append(spikes, given.stop) - clearance, signal.end)
    fits = np.floor((stops - starts + 2 * rounding(starts, stops)) / offsets[-1] + _JUST_FITS)
    return [
        Signal(samples.values_at(signal, t + offsets), times=offsets, interpolation="linear")
        for start, count in zip(starts[fits > 0], fits[fits > 0], strict=True)
        for t in start + offsets[-1] * np.arange(count)
    ]


def splice(
    epochs: Signal | Sequence[Signal],
    times: RealsLike,
    duration: RealLike,
    background: RealLike | Signal | Sequence[Signal] = 0,
    seed: int | None = None,
    *,
    mean: RealLike | None = None,
    dt: RealLike | None = None,
) -> Signal:
    """A stimulus from 0 to `duration` with an epoch at each time (Yu, Li and Kuske 2013, §3.3).

    Args:
        epochs: Signals, used in turn and again from the first. The time 0 of each is put at one
            of `times`. Where two overlap, the earlier is kept until its own time, and the later
            from then on.
        times: In increasing order.
        background: What fills the rest: a number, or signals, which are drawn at random by `seed`
            and laid end to end. Joins are not smoothed.
        mean: If given, the background alone is shifted so that the whole has this mean.
        dt: The step of the result; by default the least of the epochs'.

    >>> pulse = Signal([1, 2, 3], dt=1, start=-2, interpolation="linear")
    >>> splice(pulse, [3, 7], duration=8).values
    array([0., 1., 2., 3., 0., 1., 2., 3., 0.])
    """
    pieces, length = _signals(epochs, "epochs"), positive(duration, "duration")
    anchors = np.atleast_1d(Value.of(times, "times").floats)
    if anchors.ndim > 1 or np.any(np.diff(anchors) <= 0):
        raise InputError("times must be a flat list in increasing order.")
    is_outside = (anchors < 0) | (anchors > length)
    if is_outside.any():
        outside = anchors[is_outside][0]
        raise InputError(f"The time {outside:g} is outside the duration, from 0 to {length:g}.")
    for piece in pieces:
        if not piece.start <= 0 <= piece.end:
            raise InputError(f"An epoch has its event at time 0, which {piece} does not cover.")
    # Rounding in the epochs' lags must not become part of the step.
    step = float(f"{min(map(samples.step_of, pieces)):.12g}") if dt is None else positive(dt, "dt")
    require_memory(64 * length / step, "The stimulus")
    grid = step * np.arange(whole_steps(length / step) + 1, dtype=np.float64)
    values, is_free = _background(background, grid, seed), np.ones(len(grid), bool)
    for index, anchor in enumerate(anchors):
        piece, earlier = pieces[index % len(pieces)], anchors[index - 1] if index else -np.inf
        ends = np.array([anchor + piece.start, earlier, anchor + piece.end])
        begin, kept, end = np.searchsorted(grid, ends + _SAME_TIME * step * np.array([-1, 1, 1]))
        part = slice(max(begin, kept), end)
        values[part], is_free[part] = samples.values_at(piece, grid[part] - anchor), False
    if mean is not None:
        if not is_free.any():
            raise InputError("The epochs leave no background whose shift could set the mean.")
        lack = time_of(mean, "mean") * (len(grid) - 1) - np.trapezoid(values)
        values[is_free] += lack / np.trapezoid(is_free.astype(float))
    return Signal(values, dt=step, interpolation="linear")


def _signals(given: Any, what: str) -> list[Signal]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed:
        raise InputError(f"{what} is empty: it needs at least one signal.")
    for item in listed:
        if not isinstance(item, Signal):
            raise InputError(
                f"{what} must be signals, such as those of epochs.signals(), average.signal or "
                f"cm.quiet_epochs, not {type(item).__name__}."
            )
    return listed


def _background(given: Any, grid: Floats, seed: int | None) -> Floats:
    if not isinstance(given, Signal | list | tuple):
        return np.full(len(grid), time_of(given, "background"))
    pieces, random = _signals(given, "background"), np.random.default_rng(chosen_seed(seed))
    values, done = np.empty(len(grid)), 0
    while done < len(grid):
        piece = pieces[random.integers(len(pieces))]
        count = max(1, min(round((piece.end - piece.start) / grid[1]), len(grid) - done))
        values[done : done + count] = samples.values_at(piece, piece.start + grid[:count])
        done += count
    return values


@dataclass(frozen=True, eq=False, repr=False)
class PowerSpectrum(ReadOnly):
    """A one-sided spectral density, whose integral estimates the signal's variance.

    Attributes:
        frequencies: In cycles per unit of time: kHz, if time is in ms.
        power: The density at each.
    """

    frequencies: Floats
    power: Floats

    plot = picture("power_spectrum")

    @property
    def peak(self) -> float:
        """The frequency above 0 that has the most power; NaN for a constant signal."""
        power = self.power[1:]
        return float(self.frequencies[1 + power.argmax()]) if power.any() else math.nan

    def __repr__(self) -> str:
        return f"PowerSpectrum(peak at {self.peak:.4g}, resolution {self.frequencies[1]:.4g})"


def power_spectrum(signal: Signal, segment: RealLike | None = None) -> PowerSpectrum:
    """The spectrum of a signal's samples about their mean, by the method of Welch (1967).

    Hann windows of the length `segment`, by default the whole signal, overlap by half. Uneven
    samples are first replaced by the signal's means over steps of their median spacing.

    >>> power_spectrum(Signal(np.sin(np.arange(400) * np.pi / 10), dt=0.5)).peak
    0.1
    """
    from scipy.signal import welch

    step, values = samples.step_of(samples.checked_signal(signal)), signal.values
    if np.ptp(np.diff(signal._knots)) > _SAME_TIME * step:
        require_memory(200 * (signal.end - signal.start) / step, "The spectrum")
        edges = signal.start + step * np.arange(int((signal.end - signal.start) / step) + 1)
        values = samples.means_between(signal, edges[:-1], edges[1:])
    count = len(values) if segment is None else round(positive(segment, "segment") / step)
    if not 4 <= count <= len(values):
        raise InputError(f"A segment needs from 4 samples to all of {signal}, but has {count}.")
    centred = values - values.mean() if np.ptp(values) else np.zeros(len(values))
    return PowerSpectrum(*welch(centred, 1 / step, nperseg=count, detrend=False))
