"""Reading the bracket of a rotation number from one of the engine's `walks`."""

from fractions import Fraction
from typing import Any

from circlemaps.engine.status import Status
from circlemaps.errors import Error
from circlemaps.maps.circle_map import CircleMap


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
    return phi._failure(status, "on the orbit that would give the rotation number")


def neutral_slack(walk: Any) -> Any:
    """How far the rotation number may be from that of an orbit which closes to within rounding."""
    return 4 * walk["noise"] / walk["lower_spikes"]
