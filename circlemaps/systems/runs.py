"""What `integrate` returns."""

from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from circlemaps.engine.systems.batch import Outcome, Records
from circlemaps.errors import InputError
from circlemaps.support.arguments import index_of
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import Broadcast, Selection
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly
from circlemaps.trains.spike_trains import SpikeTrains

_STATUS = np.array(["", "ok", "invalid", "budget", "reset"])


@dataclass(frozen=True, eq=False, repr=False)
class Runs(ReadOnly):
    """One run of a model, or an array of runs. `runs[i, j]` picks some, `runs["v"]` a record.

    Attributes:
        variables: The names of the variables.
        start, stop: The window of time that was kept.
        times: The times at which the state was recorded.
        states: The record, by run, time and variable.
        seed, dt: The seed and the fixed step that make noisy runs again; else None.
    """

    variables: tuple[str, ...]
    start: float
    stop: float
    times: Floats
    states: Floats
    seed: int | None
    dt: float | None
    _ends: Records  # of the shape of the batch
    _counts: NDArray[np.int64]  # likewise
    _spikes: Records  # run after run
    _leg: int  # how many runs this one continues, so that each has new noise

    plot = picture("runs")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the parameters, inputs and initial states together, then the trials."""
        return self._ends.shape

    @property
    def spikes(self) -> SpikeTrains:
        """One train for each run, in the order of `numpy.ndindex(shape)`."""
        times, counts = self._spikes["time"].copy(), self._counts.flatten()
        return SpikeTrains._of(times, counts, self.start, self.stop, self.seed, self.dt)

    @property
    def counts(self) -> Broadcast:
        """The number of spikes of each run."""
        return self._counts[()]

    @property
    def spike_states(self) -> list[Floats]:
        """For each train of `spikes`, the state at each spike, before any reset."""
        return self._by_run(self._spikes["y"])

    @property
    def final(self) -> Floats:
        """The last state of each run, with the variables on the last axis."""
        return self._ends["y"][..., : len(self.variables)]

    @property
    def status(self) -> Broadcast:
        """`"ok"`, or why a run stopped early, with `errors="status"`.

        `"invalid"` is a blow-up or a lack of a value, `"budget"` too many steps, and `"reset"` a
        reset that is not below the threshold.
        """
        return _STATUS[self._ends["outcome"].astype(int)]

    @property
    def steps(self) -> Broadcast:
        """The steps that each run took, rejected ones included."""
        return self._ends["steps"].astype(np.int64)[()]

    @property
    def spike_growth(self) -> list[Floats]:
        """For each train, the logarithm of a perturbation's growth from `start` to each spike.

        Its slope against the spike times is the Lyapunov exponent; its scatter says how surely.
        """
        self._require_tangent()
        return self._by_run(self._spikes["growth"])

    @property
    def lyapunov(self) -> Broadcast:
        """The largest Lyapunov exponent of each run, per unit of time; NaN for a failed one.

        It is an estimate over a finite time, whose error falls as one over that time for a
        regular orbit, and as its square root for a chaotic one. A perturbation swells and shrinks
        within each spike, so the growth is measured from the first spike to the last wherever
        those span most of the window. An undriven oscillator has the exponent 0.
        """
        self._require_tangent()
        ends, window = self._ends.reshape(-1), self.stop - self.start
        with np.errstate(divide="ignore"):
            exponents = (ends["growth"] + np.log(tangent_size(ends))) / window
        for index, spikes in enumerate(self._by_run(self._spikes)):
            if len(spikes) > 2 and (span := np.ptp(spikes["time"])) > 0.75 * window:
                first, last = spikes["growth"][[0, -1]]
                exponents[index] = (last - first) / span if np.isfinite(last) else -np.inf
        exponents[ends["outcome"] != Outcome.FINISHED] = np.nan
        return exponents.reshape(self.shape)[()]

    def _require_tangent(self) -> None:
        if self._ends["y"].shape[-1] == len(self.variables):
            raise InputError("No perturbation was followed: call integrate with lyapunov=True.")

    def _by_run(self, values: Any) -> list[Any]:
        return list(np.split(values, np.cumsum(self._counts.reshape(-1)))[:-1])

    @overload
    def __getitem__(self, key: str) -> Floats: ...
    @overload
    def __getitem__(self, key: Selection | tuple[Selection, ...]) -> "Runs": ...
    def __getitem__(self, key: str | Selection | tuple[Selection, ...]) -> "Floats | Runs":
        if isinstance(key, str):
            index = index_of(key, self.variables)
            if not len(self.times):
                raise InputError("No state was recorded: give record= a step or some times.")
            return self.states[..., index]
        chosen = np.asarray(np.arange(self._ends.size).reshape(self.shape)[key])
        spikes = self._by_run(self._spikes)
        states = self.states.reshape(self._ends.size, *self.states.shape[-2:])
        return replace(
            self,
            states=states[chosen],
            _ends=self._ends.reshape(-1)[chosen.reshape(-1)].reshape(chosen.shape),
            _counts=np.asarray(self._counts.reshape(-1)[chosen]),
            _spikes=np.concatenate([self._spikes[:0], *(spikes[i] for i in chosen.flat)]),
        )

    def __repr__(self) -> str:
        failed = int(np.sum(self._ends["outcome"] != Outcome.FINISHED))
        parts = [f"shape {self.shape}"] if self.shape else []
        parts.append(f"{len(self._spikes)} spikes on [{self.start:g}, {self.stop:g}]")
        parts += [f"{len(self.times)} records"] if len(self.times) else []
        parts += [f"{failed} failed"] if failed else []
        return f"Runs({', '.join(parts)})"


def tangent_size(ends: Records) -> Floats:
    variables = ends.dtype["pending"]["y"].shape[0]
    return np.asarray(np.sqrt(np.sum(ends["y"][..., variables:] ** 2, axis=-1) + ends["lag"] ** 2))
