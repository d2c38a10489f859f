"""All that is found of maps that are not monotone: bounds on their rotation, and attractors."""

from typing import Unpack

import numpy as np

from circlemaps.dynamics.rotation.envelope import envelope_walks
from circlemaps.dynamics.rotation.fates import FIRST_ROUNDS, LATER_ROUNDS, Fates
from circlemaps.engine.crossing.walk import BRACKET
from circlemaps.maps.graph.landmarks import Landmarks
from circlemaps.maps.interface import MapCore, WalkOptions
from circlemaps.support.arrays import Floats, Truths
from circlemaps.support.status import Status

_FINER = 16  # times, if two brackets leave it open whether their numbers are within the tolerance


class Survey:
    """The survey of the map at each point. It begins with the envelopes; `attractors` ends it.

    Attributes:
        low, high: The `BRACKET`s of the lower and upper envelopes.
    """

    def __init__(
        self,
        core: MapCore,
        points: Floats,
        marks: Landmarks,
        tolerance: float,
        most_spikes: int,
        **options: Unpack[WalkOptions],
    ) -> None:
        self._fates = Fates(
            core, points, marks, options.get("workers"), options.get("coarse", False)
        )
        self._fates.follow(FIRST_ROUNDS)
        self.low, self.high = (
            self._from_cycles(marks, on) for on in ("is_on_lower", "is_on_upper")
        )

        def walk(wanted: Truths, tolerance: float) -> None:
            for side, found in ((-1, self.low), (1, self.high)):
                rows = np.flatnonzero(wanted & (found["status"] != Status.LOCKED))
                new = envelope_walks(
                    core, points, marks, rows, side, tolerance, most_spikes, **options
                )
                is_news = (found["lower_spikes"][rows] == 0) | _is_finished(new)
                found[rows[is_news]] = new[is_news]

        walk(np.ones(len(points), bool), tolerance)
        least, most = self._spread("upper", "lower"), self._spread("lower", "upper")
        walk((least < tolerance) & (most > tolerance), tolerance / _FINER)
        most = self._spread("lower", "upper")
        self._fates.may_drift = (most > 0) & (most <= tolerance)

    def attractors(self) -> dict[str, np.ndarray]:
        """The `Fates.summary`."""
        self._fates.follow(LATER_ROUNDS)
        return self._fates.summary()

    def _from_cycles(self, marks: Landmarks, is_on_envelope: str) -> np.ndarray:
        """The brackets that need no walk: a cycle of an envelope gives its rotation number."""
        found, fates = np.zeros(len(marks.status), BRACKET), self._fates
        is_known = fates.cycles[is_on_envelope] & (marks.status[fates.cycles["row"]] == Status.OK)
        cycles = fates.cycles[is_known]
        rows = cycles["row"]
        common = np.gcd(cycles["spikes"], cycles["cycles"])
        for name in ("spikes", "cycles"):
            found[f"lower_{name}"][rows] = found[f"upper_{name}"][rows] = cycles[name] // common
        found["status"][rows] = Status.LOCKED
        return found

    def _spread(self, of_low: str, of_high: str) -> Floats:
        """From one end of the lower bracket to one of the upper, or NaN if a walk was cut short."""
        with np.errstate(invalid="ignore", divide="ignore"):
            low, high = (
                np.where(_is_finished(x), x[f"{end}_cycles"] / x[f"{end}_spikes"], np.nan)
                for x, end in ((self.low, of_low), (self.high, of_high))
            )
        return np.asarray(high - low)


def _is_finished(brackets: np.ndarray) -> Truths:
    return np.isin(brackets["status"], (Status.OK, Status.LOCKED, Status.NEUTRAL))
