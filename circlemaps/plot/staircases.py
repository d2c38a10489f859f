"""The devil's staircase."""

from typing import TYPE_CHECKING

import numpy as np

from circlemaps.families.staircase import Staircase
from circlemaps.plot._canvas import ACCENT, INK, axes_or_new, symbol
from circlemaps.plot._cells import checked, edges, main_lockings, shade_unanswered
from circlemaps.plot.edges import steps
from circlemaps.support.arguments import whole_number

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def staircase(
    atlas: "xarray.Dataset | Staircase",
    ax: "Axes | None" = None,
    *,
    labels: int = 8,
    winding: bool = False,
) -> "Axes":
    """The rotation number against the parameter of a one-dimensional atlas, or a `Staircase`.

    Ranges with no rotation number are shaded, and named in a legend. Where the map is not
    monotone, a band shows the rotation interval.

    Args:
        labels: The most steps to label with their `spikes:cycles`, the widest first.
        winding: Whether to draw the inverse instead, in spikes per cycle (Tiesinga 2002).

    >>> import circlemaps as cm
    >>> steps = cm.atlas(cm.models.sine_circle_map(), {"omega": np.linspace(0.3, 0.7, 200)})
    >>> staircase(steps, labels=1).texts[0].get_text()
    '2:1'
    """
    if isinstance(atlas, Staircase):
        return steps(atlas, ax, labels=labels, winding=winding)
    atlas, labels = checked(atlas, 1, "staircase", 200_000), whole_number(labels, "labels", 0)
    (name,) = atlas["status"].dims
    x, status = atlas[name].values, atlas["status"].values
    spikes, cycles = atlas["spikes"].values, atlas["cycles"].values

    def height(variable: str) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(1 / atlas[variable].values if winding else atlas[variable].values)

    ax, y, borders = axes_or_new(ax, (5.6, 3.8)), height("rotation"), edges(x)
    size = float(np.clip(40 / np.sqrt(len(x)), 1, 4))
    ax.plot(x, y, "o", color=INK, markersize=size, markeredgewidth=0, rasterized=len(x) > 5000)
    has_interval = {"lower", "upper"} <= atlas.data_vars.keys()
    shade_unanswered(ax, x, status, [height("lower"), height("upper")] if has_interval else None)
    ax.set(xlim=(borders[0], borders[-1]), xlabel=symbol(name))
    ax.set_ylabel("spikes per cycle" if winding else "rotation number (cycles per spike)")
    ax.set_ymargin(0.07)

    taken: list[np.ndarray] = []
    room = np.array([0.06 * (borders[-1] - borders[0]), 0.045 * np.ptp(ax.get_ylim())])
    for p, q in main_lockings(spikes, cycles, labels):
        step = np.flatnonzero((spikes == p) & (cycles == q))
        cell, align = step[len(step) // 2], "center"
        if np.ptp(x[step]) < room[0]:  # keep the label off the riser beside a narrow step
            is_falling = y[max(step[0] - 1, 0)] > y[cell]
            cell, align = (step[0], "left") if is_falling else (step[-1], "right")
        place = np.array([x[cell], y[cell]])
        if np.isfinite(place).all() and all((abs(place - other) > room).any() for other in taken):
            taken.append(place)
            ax.annotate(
                f"{p}:{q}", (place[0], place[1]), (0, 3), textcoords="offset points", ha=align,
                va="bottom", color=ACCENT, fontsize="small",
            )  # fmt: skip
    return ax
