"""What the engines of trials are asked, and what they answer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from circlemaps.support.arrays import Floats

_ACCUMULATED = 1e-12  # of a trial's length: 100 times the error of an interval, as a margin


def end_slack(start: float, stop: float) -> float:
    """How long after `stop` a computed spike is still at `stop`, and so belongs to the trial.

    Each interval of a spike map is good to about 1e-14 of its length, and those errors add up.
    """
    return _ACCUMULATED * (stop - start) + 2**-50 * max(abs(start), abs(stop))


@dataclass(frozen=True, eq=False)
class Recording:
    """Room for the steps that hold some times, in trials at one point. An engine fills it."""

    times: Floats  # increasing, within the trial
    steps: Floats  # by time: when its step begins and ends
    voltages: Floats  # by trial and time: at those two ends


@dataclass(frozen=True)
class TrialRequest:
    """The same trials, numbered from `first`, at each of some parameter points."""

    points: Floats  # a row for each: the parameters, then the noise
    first: int
    voltage: Floats  # at the start, by point and trial
    wake: Floats  # by point: the end of a refractory period that is under way at the start
    start: float
    stop: float
    dt: float
    key: int
    most_spikes: int
    recording: Recording | None = None


@dataclass(frozen=True)
class Spikes:
    times: Floats  # by point, then by trial, then in order
    counts: NDArray[np.int64]  # by point and trial
    status: NDArray[np.int8]  # by point. Unless it is OK, the point's spikes are incomplete
    failed_at: Floats
