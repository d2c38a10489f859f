"""What is drawn over an atlas's cells: hatching on doubled orbits, and where order is lost."""

from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.families.atlas_cells import CellStatus
from circlemaps.plot._cells import KEEPS_ORDER, edges

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_HATCH = "/////"
_MOST_NODES = 600  # a side: about one to a printed point. Contours take much memory for each
_SMOOTHING = 1.2  # cells: enough to take the stairs out of a sloping border
_MOST_BLUR = 0.012  # of a side: on a coarse grid the line keeps to the cells' own borders


def hatch(ax: "Axes", x: np.ndarray, y: np.ndarray, where: np.ndarray, colour: str) -> "Artist":
    """Hatch these cells in white, and return a key that shows the hatching on `colour`."""
    from matplotlib.patches import Patch

    region = ax.contourf(
        *_framed(x, y, where), levels=[0.5, 1.5], colors="none",
        hatches=[_HATCH], zorder=1.5, algorithm="serial",
    )  # fmt: skip
    region.set(edgecolor="white", linewidth=0, gid="doubled")
    return Patch(facecolor=colour, edgecolor="white", linewidth=0, hatch=_HATCH)


def order_line(ax: "Axes", x: np.ndarray, y: np.ndarray, status: np.ndarray) -> "Artist | None":
    """Draw the border between cells that keep order and those that do not, and return its key.

    A border with a silent cell, or any other whose order is not known, is left out.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import Normal, Stroke
    from scipy.ndimage import gaussian_filter

    is_lost, is_kept = status == CellStatus.NOT_MONOTONE, np.isin(status, KEEPS_ORDER)
    if not (is_lost.any() and is_kept.any()):
        return None
    # The blurred sign only places the line between two centres: each cell stays on its own side.
    sign = is_lost.astype(np.float32) - is_kept
    widths = np.minimum(_SMOOTHING, _MOST_BLUR * np.array(sign.shape))
    side = sign * np.maximum(sign * gaussian_filter(sign, widths, mode="nearest"), 1e-3)
    across, up, side = _framed(x, y, side)
    line = ax.contour(across, up, np.ma.masked_equal(side, 0), levels=[0], colors="white")
    if not any(len(path) for path in line.get_paths()):
        line.remove()
        return None
    # White between black rims shows on every colour, and is like no traced edge.
    style: dict[str, Any] = {
        "snap": False, "linewidth": 1.1,
        "path_effects": [Stroke(linewidth=2.3, foreground="black"), Normal()],
    }  # fmt: skip
    line.set(zorder=1.8, gid="order-lost", **style)
    return Line2D([], [], color="white", **style)


def _framed(
    x: np.ndarray, y: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes for a contour: cells' centres, and the outer borders too, so that it reaches them."""
    columns, rows = (
        np.linspace(0, len(z) - 1, min(len(z), _MOST_NODES)).round().astype(int) for z in (x, y)
    )
    across, up = (
        np.concatenate([edges(z)[:1], z[kept], edges(z)[-1:]])
        for z, kept in ((x, columns), (y, rows))
    )
    return across, up, np.pad(values[np.ix_(rows, columns)].astype(float), 1, mode="edge")
