"""The bracket of a single map's rotation number, from one of the engine's `walks`."""

from fractions import Fraction
from typing import Any

import numpy as np

from circlemaps.dynamics.long_runs.ties import Ties
from circlemaps.engine.crossing.walk import BRACKET
from circlemaps.errors import Error, UndecidedError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.interface import Capability
from circlemaps.support.status import Status

_NOISES = 4  # by which the excess of an orbit that seems to close may differ from zero, with room


def of_monotone(phi: CircleMap, tolerance: float, most_spikes: int) -> Any:
    """The `BRACKET` of a map that keeps order. More digits are tried where doubles do not decide.

    Its ends are equal, with the status OK, if orbits tend to a cycle that a jump cuts off.
    """
    (walk,) = phi.core.walks(phi.core.points(), tolerance, most_spikes, tabled=True)
    return with_more_digits(phi, walk)


def with_more_digits(phi: CircleMap, walk: Any) -> Any:
    """The walk of a map that keeps order, or if that is undecided, what more digits show."""
    if walk["status"] != Status.UNDECIDED or not phi.core.has(Capability.DIGITS):
        return walk
    if (found := Ties(phi).rotation()) is None:
        return walk
    rotation, status = found
    return np.array((*rotation.as_integer_ratio() * 2, 0, status), BRACKET)[()]


def ends(walk: Any) -> tuple[Fraction, Fraction]:
    lower, upper = (
        Fraction(int(walk[f"{end}_cycles"]), int(walk[f"{end}_spikes"]))
        for end in ("lower", "upper")
    )
    return lower, upper


def best_ends(phi: CircleMap, walk: Any) -> tuple[Fraction, Fraction]:
    """The `ends`, even if the walk stopped short of its tolerance. Raises if it has none."""
    status = int(walk["status"])
    if not walk["lower_spikes"] or status in (Status.NEVER, Status.INVALID, Status.RESET):
        raise failure(phi, status)
    return ends(walk)


def failure(phi: CircleMap, status: int) -> Error:
    if status == Status.UNDECIDED:
        return UndecidedError(
            "Rounding hides the rotation number: an orbit passes too close to a jump of the map, "
            "or to falling silent."
        )
    return phi.core.failure(status, "on the orbit that would give the rotation number")


def neutral_slack(walk: Any) -> Any:
    """How far the rotation number may be from that of an orbit which closes to within rounding."""
    return _NOISES * walk["noise"] / walk["lower_spikes"]
