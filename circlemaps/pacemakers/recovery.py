"""The aftermath of a missed presynaptic spike, as Stiber measures it."""

import math
from dataclasses import dataclass

import numpy as np

from circlemaps._pickles import Pickled
from circlemaps.engine.noise.deviates import chosen_seed
from circlemaps.errors import InputError, UndecidedError
from circlemaps.model.values import positive, time_of
from circlemaps.pacemakers.pacemaker import (
    driven_synapse,
    one_train,
    pacemaker_train,
    with_train,
)
from circlemaps.support.activity import shows_activity
from circlemaps.support.arguments import whole_number
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import RealArray, RealLike
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly
from circlemaps.systems.integration import integrate
from circlemaps.systems.model_argument import ModelLike, model_of


@dataclass(frozen=True, eq=False)
class PerturbationGraph(ReadOnly):
    """A row for each error, and a column for each spike around it.

    Attributes:
        offsets: The spike's time after the error.
        shifts: Its distance from the nearest spike of the run without errors.
    """

    offsets: Floats
    shifts: Floats

    plot = picture("perturbations")

    @property
    def peak(self) -> float:
        """The largest shift after an error."""
        return float(self.shifts[self.offsets >= 0].max())

    def __repr__(self) -> str:
        return f"PerturbationGraph({len(self.shifts)} errors, peak shift {self.peak:.4g})"


def perturbation_graph(
    spikes: RealArray, reference: RealArray, errors: RealArray, before: int = 5, after: int = 25
) -> PerturbationGraph:
    """How far the `spikes` around each of the times `errors` lie from an error-free `reference`.

    >>> perturbation_graph([1, 1.75, 3], [1, 2, 3], errors=[1.5], before=1, after=2).shifts
    array([[0.  , 0.25, 0.  ]])
    """
    spikes, reference = one_train(spikes, "spikes"), one_train(reference, "reference", 1)
    errors = one_train(errors, "errors", 1)
    before, after = whole_number(before, "before", 0), whole_number(after, "after", 1)
    following = np.searchsorted(spikes, errors)
    if int(following.min()) < before or int(following.max()) + after > len(spikes):
        raise InputError(f"Each error needs {before} spikes before it and {after} after it.")
    times = spikes[following[:, None] + np.arange(-before, after)]
    later = np.searchsorted(reference, times)
    nearest = (abs(times - reference.take(later - k, mode="clip")) for k in (0, 1))
    return PerturbationGraph(times - errors[:, None], np.minimum(*nearest))


@dataclass(frozen=True, eq=False)
class ErrorRecovery(Pickled):
    """The same errors in a precise pacemaker and in a jittered one.

    Attributes:
        seed: Gives the same errors and jitter again.
    """

    precise: PerturbationGraph
    jittered: PerturbationGraph
    seed: int | None = None

    plot = picture("recovery")

    @property
    def offsets(self) -> Floats:
        """The mean time of each spike after the error: the recovery plot's abscissa."""
        return np.asarray(self.jittered.offsets.mean(axis=0))

    @property
    def spread(self) -> Floats:
        """The range, over the errors, of the jittered shift less the precise one."""
        return np.asarray(np.ptp(self.jittered.shifts - self.precise.shifts, axis=0))

    def time_constant(self, start: RealLike, stop: RealLike) -> float:
        """τ of the exponential that best fits the spread between these times after the error.

        Raises:
            UndecidedError: if the spread does not clearly decay there.
        """
        first, last = time_of(start, "start"), time_of(stop, "stop")
        is_used = (first <= self.offsets) & (self.offsets <= last)
        if is_used.sum() < 3:
            raise InputError(f"A fit needs 3 spikes, and [{start}, {stop}] holds {is_used.sum()}.")
        x, spread = self.offsets[is_used], self.spread[is_used]
        if spread.min() > 0:
            slope, height = np.polyfit(x, np.log(spread), 1)
            scatter = np.std(np.log(spread) - slope * x - height, ddof=2)
            if -slope > 2 * scatter / (x.std() * math.sqrt(len(x))):
                return float(-1 / slope)
        raise UndecidedError(f"The spread does not decay clearly between {start} and {stop}.")

    def __repr__(self) -> str:
        peaks = f"{self.precise.peak:.4g} precise and {self.jittered.peak:.4g} jittered"
        return f"ErrorRecovery({len(self.precise.shifts)} errors, peak shift {peaks})"


@shows_activity("following the recovery from errors")
def error_recovery(
    model: ModelLike,
    interval: RealLike,
    separation: RealLike,
    transient: RealLike,
    *,
    errors: int = 49,
    jitter: RealLike = 0.01,
    before: int = 5,
    after: int = 25,
    synapse: str | None = None,
    seed: int | None = None,
    tol: float = 1e-8,
) -> ErrorRecovery:
    """Stiber's experiment: four runs, precise or jittered, with or without the same missed spikes.

    Args:
        separation: The least time between errors; up to a tenth more is added at random.
        transient: The time before the first error.
        before, after: The spikes to measure around each error.
        tol: The relative error allowed in each step of the integration, as for `integrate`.

    >>> import circlemaps as cm
    >>> pulses = cm.Synapse([], "exp(-t/0.05)")
    >>> neuron = cm.Model("dV/dt = -V + 1.5 - 5*S(t)", inputs={"S": pulses})
    >>> found = error_recovery(neuron, 1.4, separation=100, transient=100, errors=5, seed=1)
    >>> found.precise.shifts.shape
    (5, 30)
    """
    model = model_of(model, "error_recovery")
    name, kernel = driven_synapse(model, synapse, "error_recovery")
    if any(np.ndim(value) for value in model.params.values()):
        raise InputError("error_recovery takes one model, whose parameters are single numbers.")
    step, seed = positive(interval, "interval"), chosen_seed(seed)
    apart = math.ceil(positive(separation, "separation") / step)
    count, first = whole_number(errors, "errors", 1), positive(transient, "transient") / step
    pacemaker_train(step, (first + 1.1 * apart * count) * step, jitter)  # refuses the absurd
    extra = np.random.default_rng([seed, 1]).integers(0, apart // 10 + 1, count)
    dropped = math.ceil(first) + np.cumsum(apart + extra) - apart
    end = (dropped[-1] + 1 + apart) * step
    trains = [
        [pacemaker_train(step, end, spread, drop=drop, seed=seed) for drop in (dropped, ())]
        for spread in (0, jitter)
    ]
    inputs = {name: [with_train(kernel, train) for pair in trains for train in pair]}
    spikes = integrate(model, end, inputs=inputs, seed=seed, tol=tol).spikes
    precise, jittered = (
        perturbation_graph(spikes[2 * i], spikes[2 * i + 1], trains[i][1][dropped], before, after)
        for i in (0, 1)
    )
    return ErrorRecovery(precise, jittered, seed)
