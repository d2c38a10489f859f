"""When a neuron can spike, and where its voltage cannot go."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.dynamics.reach import stripes
from circlemaps.errors import InputError
from circlemaps.maps.graph.jumps import checked_window
from circlemaps.maps.map_argument import MapLike, require_map
from circlemaps.model.values import Value
from circlemaps.plot._canvas import INK, axes_or_new, symbol
from circlemaps.plot._cells import edges
from circlemaps.plot.traces import voltage
from circlemaps.support.hints import Colour, RangeLike, RealsLike
from circlemaps.support.interval_set import IntervalSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#e8836f", "#f2cc6b", "#7fb0dc", "#8fc9a0", "#c3a3d4", "#d9b08c")
_JUST_SHORT = 1 - 1e-12  # the trace stops short of the window's end, where a signal may run out


def reachable_set(
    sets: IntervalSet | Sequence[IntervalSet],
    values: RealsLike | None = None,
    name: str | None = None,
    ax: "Axes | None" = None,
    color: Colour = INK,
) -> "Axes":
    """A reachable set as a row of bars, or a row for each set (Brette and Guigon 2003, Fig. 5).

    An interval too narrow to see is drawn as a hairline.

    Args:
        values: The height of each row, such as a parameter's values. By default 0, 1, 2, ...
        name: The label of those heights.

    >>> import circlemaps as cm
    >>> phi, sizes = cm.spike_map(cm.models.leaky(a=1.5)), [0, 0.01, 0.02]
    >>> sets = [cm.reachable_set(phi, epsilon=epsilon) for epsilon in sizes]
    >>> reachable_set(sets, sizes, "epsilon").get_ylabel()
    '$\\\\epsilon$'
    """
    from matplotlib.collections import PolyCollection

    is_single = isinstance(sets, IntervalSet)
    rows: Any = [sets] if is_single else list(sets) if np.iterable(sets) else []
    if not rows or not all(isinstance(row, IntervalSet) for row in rows):
        raise InputError("Give a result of cm.reachable_set, or a list of them.")
    heights = np.arange(len(rows)) if values is None else Value.of(values, "values").floats.ravel()
    steps = np.diff(heights)
    if len(heights) != len(rows) or not (np.all(steps > 0) or np.all(steps < 0)):
        raise InputError(f"values must be {len(rows)} numbers in order, one for each set.")
    borders = edges(heights) if len(rows) > 1 else heights + np.array([-0.5, 0.5])
    bars = np.array(
        [(lo, hi, *borders[i : i + 2]) for i, row in enumerate(rows) for lo, hi in row], float
    ).reshape(-1, 4)
    corners = bars[:, [[0, 2], [1, 2], [1, 3], [0, 3]]]

    ax = axes_or_new(ax, (6.4, 1.3 if is_single else 3.6))
    ax.add_collection(
        PolyCollection(list(corners), color=color, linewidth=0.4, rasterized=len(bars) > 5000)
    )
    ax.margins(x=0)
    ax.autoscale_view()
    periods = [float(row.period) for row in rows if row.period is not None]
    if periods:
        ax.set_xlim(0, max(periods))
    ax.set(ylim=(borders.min(), borders.max()), xlabel="$t$", ylabel=symbol(name) if name else "")
    if is_single and values is None:
        ax.set_yticks([])
    return ax


def unreachable_stripes(phi: MapLike, window: RangeLike, ax: "Axes | None" = None) -> "Axes":
    """The areas that no run enters, and one run (Brette and Guigon 2003, Fig. 4).

    Each time that the flow on the threshold turns downwards starts stripes of a new colour.

    >>> import circlemaps as cm
    >>> unreachable_stripes(cm.models.leaky(a=1.5), window=(0, 4)).get_xlabel()
    '$t$'
    """
    phi = require_map(phi, "unreachable_stripes")
    from matplotlib.collections import PolyCollection

    found, (start, end) = stripes.unreachable_stripes(phi, window), checked_window(window)
    ranks = np.unique([stripe.origin for stripe in found], return_inverse=True)[1]
    ax = voltage(phi, (end - start) * _JUST_SHORT, start, axes_or_new(ax, (6.4, 2.6)))
    areas = PolyCollection(  # an earlier area lies on top of a later one
        [stripe.outline for stripe in found[::-1]],
        facecolors=[_COLOURS[rank % len(_COLOURS)] for rank in ranks[::-1]],
        linewidth=0,
        zorder=0,
    )
    ax.add_collection(areas)
    ax.autoscale_view(scalex=False)
    return ax
