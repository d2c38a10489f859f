"""Taking a model where a map is asked for."""

from collections.abc import Mapping

from circlemaps.errors import InputError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.kinds.spike_map import SpikeMap
from circlemaps.maps.noise_warning import warn_that_noise_is_left_out
from circlemaps.model.model import Model

MapLike = CircleMap | Model
"""What a call that needs a map takes: the map, or a model, which stands for its spike map."""


def require_map(phi: object, what: str, over: object = None) -> CircleMap:
    """The map that the public function `what` was given, with the `over=` of a sweep if any.

    Every analysis begins with `phi = require_map(phi, "its_name")`.
    """
    if isinstance(phi, Model):
        if phi._why_no_map():
            raise InputError(
                f"{what} takes a map, and this model has none: {phi._why_no_map()}. Simulate it, "
                "and see cm.fit_circle_map."
            )
        phi = SpikeMap(phi)
    if not isinstance(phi, CircleMap):
        raise InputError(
            f"{what} takes a map or a model, not {type(phi).__name__}. Make one with cm.spike_map, "
            "cm.circle_map or cm.Model."
        )
    if phi.core.leaves_out_noise([str(name) for name in over] if isinstance(over, Mapping) else ()):
        warn_that_noise_is_left_out(what)
    return phi
