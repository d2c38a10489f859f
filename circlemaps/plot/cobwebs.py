"""A map on the circle, with an orbit's cobweb."""

from typing import TYPE_CHECKING

import numpy as np

from circlemaps.errors import NeverFiresError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.map_argument import MapLike, require_map
from circlemaps.model.values import exact
from circlemaps.plot._canvas import ACCENT, FAINT, INK, axes_or_new
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import RealLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEP = 0.004  # the most that the curve may rise between two of its points


def cobweb(phi: MapLike, t0: RealLike = 0, n: int = 20, ax: "Axes | None" = None) -> "Axes":
    """The map of phases, broken at its jumps, and the first `n` steps of the orbit of `t0`.

    >>> import circlemaps as cm
    >>> cobweb(cm.models.sine_circle_map(omega=0.1), t0=0.6).get_xlabel()
    'phase'
    """
    phi = require_map(phi, "cobweb")
    period = phi.core.require_period("cobweb")
    phases, images = _graph(phi, period)
    if np.isnan(images).all():
        raise NeverFiresError("The neuron never fires, so its map has no graph.")
    orbit = phi.orbit(exact(t0, "t0"), n) / period
    orbit = orbit[np.isfinite(orbit)] % 1

    ax = axes_or_new(ax, (3.8, 3.8))
    ax.plot([0, 1], [0, 1], color=FAINT, linewidth=0.7, linestyle="--")
    ax.plot(phases, images, color=INK, linewidth=1.6, label="map")
    if len(orbit) > 1:
        corners = np.repeat(orbit, 2)
        ax.plot(corners[:-1], corners[1:], color=ACCENT, linewidth=0.8, label="orbit")
        ax.plot(orbit[:1], orbit[:1], "o", color=ACCENT, markersize=4, clip_on=False)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="phase", ylabel="next phase", aspect="equal")
    return ax


def _graph(phi: CircleMap, period: float) -> tuple[Floats, Floats]:
    """Points of the graph, with NaN where it jumps or wraps round."""
    x = np.linspace(0, 1, 1001)
    y = phi(x * period) / period
    with np.errstate(invalid="ignore"):
        for _ in range(30):  # a steep part fills in; a jump stays
            steep = np.flatnonzero(abs(np.diff(y)) > _STEP)
            if not 0 < len(steep) < 20_000:
                break
            middle = (x[steep] + x[steep + 1]) / 2
            x, y = (
                np.insert(x, steep + 1, middle),
                np.insert(y, steep + 1, phi(middle * period) / period),
            )
        y = y % 1
        gaps = np.flatnonzero(abs(np.diff(y)) > 5 * _STEP) + 1
    return np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)
