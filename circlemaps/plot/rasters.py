"""Spike trains as rasters, histograms and densities."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from circlemaps.errors import InputError
from circlemaps.model.values import positive
from circlemaps.plot._canvas import INK, axes_or_new, symbol
from circlemaps.plot._cells import paint
from circlemaps.support.hints import RealLike
from circlemaps.trains.measures import histograms
from circlemaps.trains.spike_trains import Trains, as_trains

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

_MOST_VECTOR_MARKS = 20_000


def raster(trains: Trains, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """A tick for each spike, and a row for each trial. `style` goes to matplotlib's `plot`.

    To show part of the trains, pass `trains[:10].between(4.75, 5)`.

    >>> raster([[0.1, 0.5], [], [0.2]]).get_ylim()
    (np.float64(-0.5), np.float64(2.5))
    """
    from matplotlib import cbook, lines, ticker

    given = as_trains(trains)
    if not len(given):
        raise InputError("There are no trials to draw.")
    ax = axes_or_new(ax, (6.4, 2.6))
    half = 0.4 if len(given) <= 50 else 0.5
    x = (given.times[:, None] + [0, 0, np.nan]).ravel()
    y = (given.trials[:, None] + [-half, half, np.nan]).ravel()
    defaults: dict[str, Any] = {
        "color": INK,
        "linewidth": 0.9,
        "solid_capstyle": "butt" if len(given) <= 200 else "projecting",
        "rasterized": len(given.times) > _MOST_VECTOR_MARKS,
    }
    style = defaults | cbook.normalize_kwargs(style, lines.Line2D)
    for first in range(0, len(x), 3 * _MOST_VECTOR_MARKS):  # Agg refuses very long paths
        part = slice(first, first + 3 * _MOST_VECTOR_MARKS)
        ax.plot(x[part], y[part], **style)
        style.pop("label", None)
    ax.set(ylim=(-0.5, len(given) - 0.5), xlabel="$t$", ylabel="trial")
    ax.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))
    if given.duration:
        ax.set_xlim(given.start, given.stop + (0 if given._has_known_end else given.duration / 100))
    return ax


def psth(
    trains: "Trains | histograms.PSTH",
    bin: RealLike | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The firing rate in bins: of trains, given `bin`, or of a `PSTH`. `style` goes to `stairs`.

    >>> psth([[0.1, 0.6], [0.2]], bin=0.5).get_xlim()
    (np.float64(0.0), np.float64(1.0))
    """
    from matplotlib import cbook, patches

    if isinstance(trains, histograms.PSTH) != (bin is None):
        raise InputError("Give spike trains and a bin, or else a PSTH alone.")
    found = (
        trains
        if isinstance(trains, histograms.PSTH)
        else histograms.psth(trains, cast(RealLike, bin))
    )
    ax = axes_or_new(ax, (6.4, 2.2))
    style = cbook.normalize_kwargs(style, patches.Patch)
    # The outline keeps a peak visible when it is narrower than a pixel.
    defaults: dict[str, Any] = {"fill": True, "color": INK, "linewidth": 0.5}
    if style.keys() & {"facecolor", "edgecolor"}:
        del defaults["color"]
    ax.stairs(found.rate, found.edges, **(defaults | style))
    ax.set(xlim=found.edges[[0, -1]], xlabel="$t$", ylabel="firing rate")
    ax.set_ylim(bottom=0)
    return ax


def spike_density(
    data: "xarray.Dataset",
    ax: "Axes | None" = None,
    *,
    vmax: RealLike | None = None,
    colorbar: bool = True,
) -> "Axes":
    """The result of `cm.spike_density` in greys, with time across and the parameter up.

    Cells whose trials failed are pink. To show part, pass `data.sel(time=slice(9.5, 10))`.

    Args:
        vmax: The rate that is black. By default it is the highest, but at most eight times the
            mean, so that a few sharp peaks do not wash out the rest.
    """
    from matplotlib import colormaps

    density = getattr(data, "density", None)
    if density is None or "time" not in getattr(density, "dims", ()):
        raise InputError("spike_density draws the dataset that cm.spike_density returns.")
    names = [name for name in density.dims if name != "time"]
    if len(names) != 1 or not density.size:
        raise InputError(
            f"The picture needs times and one parameter, but has {dict(density.sizes)}. "
            "Choose with data.sel(...)."
        )
    density = density.sortby(names[0]).transpose(names[0], "time")
    known = density.values[np.isfinite(density.values)]
    top = min(known.max(), 8 * known.mean()) if known.any() else 1
    top = top if vmax is None else positive(vmax, "vmax")
    ax = axes_or_new(ax, (6.4, 3.6))
    x, y = density["time"].values, density[names[0]].values
    colours = colormaps["gray_r"].with_extremes(bad="#f6d5da")
    image = paint(ax, x, y, density.values, cmap=colours, vmin=0, vmax=top)
    ax.set(xlabel="$t$", ylabel=symbol(names[0]))
    if colorbar:
        is_clipped = known.max(initial=0) > top
        ax.figure.colorbar(image, ax=ax, label="firing rate", extend="max" if is_clipped else None)
    return ax
