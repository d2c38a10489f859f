"""Which of Brette and Guigon's three cases of reliability holds."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from circlemaps._pickles import Pickled
from circlemaps.dynamics.orbits.attractors import attractors
from circlemaps.dynamics.rotation.rotation_number import rotation_number
from circlemaps.errors import InputError, NeverFiresError
from circlemaps.maps.graph.order import keeps_order
from circlemaps.maps.kinds.spike_map import SpikeMap
from circlemaps.model.equation import TIME
from circlemaps.reliability.noisy.plan import Plan, map_of
from circlemaps.support.activity import shows_activity
from circlemaps.support.hints import RealLike
from circlemaps.systems.model_argument import ModelLike
from circlemaps.trains.measures.jitter import spike_patterns
from circlemaps.trains.spike_trains import SpikeTrains

_RUNS = 256
_LEAST_SPIKES = 20
_PERIODS = 1000  # to follow a map that is not monotone
_MEANINGS = {
    1: "Case 1, noise accumulates",
    2: "Case 2, reliable but dependent on the initial state",
    3: "Case 3, reliable whatever the initial state",
    None: "Undecided",
}
_CLOSE = 1e-3  # in mean intervals: runs whose spikes are this close share a pattern
_CONVERGED = 1e-6  # patterns must later be this tight, to show that runs contract onto them


@dataclass(frozen=True)
class ReliabilityCase(Pickled):
    """The `case`, 1, 2, 3 or None if undecided; the number of stable `patterns`, if it is known;
    and the `reason`, in words."""

    case: int | None
    patterns: int | None
    reason: str

    def __str__(self) -> str:
        return f"{_MEANINGS[self.case]}: {self.reason}."


@shows_activity("deciding the case of reliability")
def reliability_case(
    model: ModelLike, duration: RealLike | None = None, *, start: RealLike = 0
) -> ReliabilityCase:
    """Which of the cases of Brette and Guigon (2003, §1) holds as the noise tends to zero.

    1. Noise accumulates, and trials drift apart.
    2. Spike times are reproducible, but there are several stable patterns.
    3. Spike times are reproducible, whatever the initial voltage.

    With a periodic drive and no `duration`, the answer is that of the rotation number and the
    attractors (their §3.1). Otherwise 256 noiseless runs from between reset and threshold are
    followed for `duration`, and the answer is about that window only: runs that keep their
    distance, or stay in separate patterns, may yet meet later. Nothing here is proved.

    >>> import circlemaps as cm
    >>> print(reliability_case(cm.models.leaky_si(I0=85e-12)))
    Case 2, reliable but dependent on the initial state: it locks 2:3, with 3 attractors.
    """
    phi = map_of(model, "reliability_case", None)
    phi.core.require_single("reliability_case")
    if duration is not None:
        return _over_a_window(phi, duration, start)
    if not any(part.has(TIME) for part in phi.core.equation.drives):
        if phi(0) == np.inf:
            raise NeverFiresError("The neuron never fires.")
        return ReliabilityCase(1, 0, "the drive is constant")
    if phi.period is None:
        raise InputError("The drive has no period, so give the duration over which to judge.")
    if not keeps_order(phi):
        return _over_a_window(phi, _PERIODS * max(phi.period, min(phi(0), 100 * phi.period)), start)
    locking = rotation_number(phi).locking
    if locking is None:
        return ReliabilityCase(1, 0, "no periodic orbit attracts")
    count = len(attractors(phi)) or None
    found = f", with {count} attractor{'s' * (count > 1)}" if count else ""
    case = 3 if count == 1 else 2 if count or locking.cycles > 1 else None
    return ReliabilityCase(case, count, f"it locks {locking}{found}")


def _over_a_window(phi: SpikeMap, duration: Any, start: Any) -> ReliabilityCase:
    trains = (
        Plan(phi, duration, _RUNS, 0, "random", start).with_noise(0).trains(phi.core.points(), None)
    )
    span = f"t = {trains.start:g} to {trains.stop:g}"
    quarter, half, late = (trains.start + x * trains.duration for x in (0.25, 0.5, 0.75))
    if not len(trains.times):
        raise NeverFiresError(f"The neuron never fires from {span}.")
    if trains.counts.max() < _LEAST_SPIKES or trains.times.max() < late:
        return ReliabilityCase(None, None, f"there are too few spikes from {span}")
    interval = trains.duration / trains.counts.max()

    def patterns(tolerance: float, since: float) -> int:
        return int(spike_patterns(trains, tolerance * interval, since).max()) + 1

    count = patterns(_CLOSE, late)
    if count == 1 and trains.between(late, trains.stop - _CLOSE * interval).counts.all():
        return ReliabilityCase(3, 1, f"all runs converge from {span}")
    if 1 < count <= _RUNS // 8 and patterns(_CONVERGED, late) == patterns(_CLOSE, half) == count:
        return ReliabilityCase(2, count, f"runs settle into {count} patterns from {span}")
    before, after = _distance(trains, trains.start, quarter), _distance(trains, late, trains.stop)
    if count > _RUNS // 8 and after > max(0.75 * before, _CONVERGED * interval):
        return ReliabilityCase(1, 0, f"runs come no closer together from {span}")
    return ReliabilityCase(None, None, f"runs are still converging from {span}")


def _distance(trains: SpikeTrains, start: float, stop: float) -> float:
    """The median distance from a spike in the window to the nearest of the next run's."""
    order = np.argsort([train[0] if len(train) else np.inf for train in trains])
    distances = [np.empty(0)]
    for train, other in pairwise(trains[order]):
        times = train[(start <= train) & (train <= stop)]
        padded = np.concatenate([[-np.inf], other, [np.inf]])
        place = np.searchsorted(padded, times)
        distances.append(np.minimum(padded[place] - times, times - padded[place - 1]))
    found = np.concatenate(distances)
    return float(np.median(found)) if len(found) else np.inf
