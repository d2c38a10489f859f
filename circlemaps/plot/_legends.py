"""One legend under the axes, clear of the data and of any title."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_BELOW = 4.2  # font sizes from the axes to the legend: room for the ticks and the axis's name
_MOST_COLUMNS = 4
_USABLE = 0.8  # of a panel's width: a wider legend would make a layout squeeze the axes


def legend_below(ax: "Axes", keys: Mapping[str, "Artist"]) -> None:
    """Name these artists, in as many columns as fit in the axes' share of the figure."""
    share = ax.get_position().width
    if (place := ax.get_subplotspec()) is not None:
        place = place.get_topmost_subplotspec()  # which holds any colour bar too
        share = _USABLE * len(place.colspan) / place.get_gridspec().ncols
    room = share * ax.figure.bbox.width
    for columns in range(min(len(keys), _MOST_COLUMNS), 0, -1):
        legend = ax.legend(
            list(keys.values()), list(keys), loc="upper center", bbox_to_anchor=(0.5, 0),
            borderaxespad=_BELOW, ncols=columns, frameon=False, fontsize="small",
            handlelength=2.4, handleheight=1, columnspacing=1.2, handletextpad=0.6,
        )  # fmt: skip
        if legend.get_window_extent().width <= room:
            return


def keys_of(ax: "Axes") -> dict[str, "Artist"]:
    """What the legend of these axes names."""
    if (legend := ax.get_legend()) is None:
        return {}
    pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
    return {text.get_text(): key for text, key in pairs if key is not None}
