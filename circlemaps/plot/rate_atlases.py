"""The firing rate over one or two parameters, with its lockings to a drive's frequencies."""

from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.plot._canvas import ACCENT, INK, axes_or_new, symbol
from circlemaps.plot._cells import NO_ANSWER, edges, shade_unanswered, sorted_sweep
from circlemaps.support.arguments import whole_number

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def _steps(atlas: "xarray.Dataset", count: int) -> list[tuple[str, np.ndarray]]:
    """The lockings that cover the most cells: each one's label, and its cells."""
    q = atlas["denominator"].values
    keys = np.concatenate([q[..., None], atlas["numerators"].values], axis=-1)
    found, sizes = np.unique(keys[q > 0], axis=0, return_counts=True)
    widest = found[np.argsort(-sizes, kind="stable")[: whole_number(count, "labels", 0)]]
    return [(_label(key), (keys == key).all(axis=-1)) for key in widest]


def _label(key: np.ndarray) -> str:
    terms = []
    for i, p in enumerate(key[1:].tolist()):
        if c := Fraction(p, int(key[0])):
            period = f"T_{i + 1}" if len(key) > 2 else "T"
            under = period if c.denominator == 1 else f"({c.denominator}{period})"
            terms.append(f"{'-' if c < 0 else '+'}{abs(c.numerator)}/{under}")
    return "$" + "".join(sorted(terms, key=lambda term: term[0])).removeprefix("+") + "$"


def rate_staircase(
    atlas: "xarray.Dataset", ax: "Axes | None" = None, *, labels: int = 6, interval: bool = False
) -> "Axes":
    """The firing rate against the parameter of a one-dimensional `rate_atlas`.

    Locked cells are coloured, and ranges with no rate are shaded and named in a legend.

    Args:
        labels: The most steps to label with their rate, the widest first.
        interval: Whether to draw the mean interval instead (Tiesinga 2002, Fig. 8).

    >>> import circlemaps as cm
    >>> phi = cm.spike_map(cm.models.two_square_waves())
    >>> rate_staircase(cm.rate_atlas(phi, {"I": [1.45, 1.46]})).texts[0].get_text()
    '$1/T_1+1/T_2$'
    """
    atlas = sorted_sweep(atlas, "rate", 1, "cm.rate_atlas")
    (name,) = atlas["status"].dims
    x, status, rate = atlas[name].values, atlas["status"].values, atlas["rate"].values
    y = 1 / np.where(rate != 0, rate, np.nan) if interval else rate
    ax, borders, is_locked = axes_or_new(ax, (5.6, 3.8)), edges(x), atlas["denominator"].values > 0
    size = float(np.clip(50 / np.sqrt(len(x)), 1.5, 4))
    for cells, colour in ((~is_locked, INK), (is_locked, ACCENT)):
        ax.plot(x[cells], y[cells], "o", color=colour, ms=size, mew=0, rasterized=len(x) > 5000)
    shade_unanswered(ax, x, status)
    ax.set(xlim=(borders[0], borders[-1]), xlabel=symbol(name))
    ax.set_ylabel("mean interval" if interval else "firing rate")
    known = y[np.isfinite(y)]
    rises = len(known) > 0 and known[-1] >= known[0]
    taken: list[float] = []
    for label, cells in _steps(atlas, labels):
        left, height = x[cells][0], y[cells][0]
        if all(abs(height - other) > 0.05 * np.ptp(ax.get_ylim()) for other in taken):
            taken.append(height)
            # The free side of a step is above the lower part of the staircase.
            is_left = bool(left > borders[0] + 0.25 * np.ptp(borders))
            ax.annotate(
                label, (left if is_left else x[cells][-1], height),
                (-5 if is_left else 5, 0), textcoords="offset points", fontsize="small",
                ha="right" if is_left else "left", va="bottom" if is_left == rises else "top",
            )  # fmt: skip
    return ax


def rate_atlas(atlas: "xarray.Dataset", ax: "Axes | None" = None, *, labels: int = 8) -> "Axes":
    """The tongues of a two-dimensional `rate_atlas` (Tiesinga 2002, Fig. 6).

    The first parameter runs across. The `labels` largest lockings are coloured and named in a
    legend, the other lockings are pale blue, and the cells with no locking found are white.

    >>> import circlemaps as cm
    >>> phi = cm.spike_map(cm.models.two_square_waves())
    >>> rate_atlas(cm.rate_atlas(phi, {"A2": [0.39, 0.4], "I": [1.45, 1.46]})).get_xlabel()
    '$A_{\\\\mathrm{2}}$'
    """
    from matplotlib import colormaps
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    atlas = sorted_sweep(atlas, "rate", 2, "cm.rate_atlas")
    across, up = atlas["status"].dims
    status, palette = atlas["status"].values, colormaps["tab10"]
    layers: list[tuple[str, np.ndarray, Any]] = [
        (label, cells, palette((0, 1, 2, 3, 4, 5, 6, 8, 9)[i % 9]))
        for i, (label, cells) in enumerate(_steps(atlas, labels))
    ]
    layers.sort(key=lambda layer: -atlas["rate"].values[layer[1]].mean())
    named = np.any([np.zeros(status.shape, bool), *(cells for _, cells, _ in layers)], axis=0)
    rest = [("other lockings", (atlas["denominator"].values > 0) & ~named, "#d5e2f0")]
    rest += [(meaning, status == code, colour) for code, (meaning, colour) in NO_ANSWER.items()]
    picture, handles = np.ones((*status.shape, 3)), []
    for label, cells, colour in [*layers, *rest]:
        if cells.any():
            picture[cells] = to_rgb(colour)
            handles.append(Patch(color=colour, label=label))
    ax = axes_or_new(ax, (6.2, 4))
    corners = (edges(atlas[name].values) for name in (across, up))
    ax.pcolormesh(*corners, picture.swapaxes(0, 1), rasterized=True)
    ax.set(xlabel=symbol(across), ylabel=symbol(up))
    if handles:
        ax.legend(
            handles=handles, title="rate", loc="upper left", bbox_to_anchor=(1, 1),
            fontsize="small", frameon=False,
        )  # fmt: skip
    return ax
