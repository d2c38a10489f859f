"""What the engines of trials are asked, and what they answer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from circlemaps.model.values import Floats


@dataclass(frozen=True)
class Runs:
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


@dataclass(frozen=True)
class Spikes:
    times: Floats  # by point, then by trial, then in order
    counts: NDArray[np.int64]  # by point and trial
    status: NDArray[np.int8]  # by point. Unless it is OK, the point's spikes are incomplete
    failed_at: Floats
