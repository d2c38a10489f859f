"""Reliability under frozen inputs, and what the inputs do before spikes."""

from typing import TYPE_CHECKING, Any

from circlemaps.errors import InputError
from circlemaps.plot._canvas import ACCENT, INK, axes_or_new
from circlemaps.reliability.frozen.splicing import PowerSpectrum
from circlemaps.reliability.frozen.triggered_averages import SpikeTriggeredAverage

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def _line(ax: "Axes", x: Any, y: Any, band: Any, style: dict[str, Any], **defaults: Any) -> None:
    from matplotlib import cbook, lines

    (line,) = ax.plot(
        x, y, **{"color": INK, **defaults} | cbook.normalize_kwargs(style, lines.Line2D)
    )
    if band is not None:
        ax.fill_between(x, y - band, y + band, color=line.get_color(), alpha=0.15, linewidth=0)


def reliability_curve(data: "xarray.Dataset", ax: "Axes | None" = None, **style: object) -> "Axes":
    """The result of `cm.reliability_curve` along `sd` or `tau`, with a band of one standard error.

    `style` goes to matplotlib's `plot`.
    """
    if not {"reliability", "error"} <= set(getattr(data, "data_vars", ())):
        raise InputError("reliability_curve draws the dataset that cm.reliability_curve returns.")
    if data.reliability.ndim != 1:
        raise InputError("A curve runs along one of sd and tau. Choose with data.sel(...).")
    (name,) = data.reliability.dims
    data, ax = data.sortby(name), axes_or_new(ax, (4.2, 3))
    x, y, error = (data[key].values for key in (name, "reliability", "error"))
    _line(ax, x, y, error, style, marker="o", markersize=3)
    label = "SD of the input" if name == "sd" else r"correlation time $\tau$"
    ax.set(xlabel=label, ylabel="reliability $R$", ylim=(0, 1.02))
    return ax


def spike_triggered_average(
    average: SpikeTriggeredAverage, ax: "Axes | None" = None, *, band: bool = True, **style: object
) -> "Axes":
    """The mean stimulus around a spike, with a `band` of one standard deviation.

    >>> import circlemaps as cm
    >>> average = cm.spike_triggered_average(cm.white_noise(9, 1, seed=0), [[5, 8]], window=3)
    >>> spike_triggered_average(average).get_xlabel()
    'time from the spike'
    """
    if not isinstance(average, SpikeTriggeredAverage):
        raise InputError("This draws the result of cm.spike_triggered_average or epochs.average().")
    ax = axes_or_new(ax, (4.2, 3))
    _line(ax, average.lags, average.mean, average.sd if band else None, style)
    ax.set(xlim=average.lags[[0, -1]], xlabel="time from the spike", ylabel="stimulus")
    return ax


def action(
    data: "xarray.Dataset",
    ax: "Axes | None" = None,
    *,
    labels: tuple[str, str] = ("first", "second"),
) -> "Axes":
    """The mean actions from `cm.compare_epochs`, each with a band of one standard deviation."""
    if not {"action", "action_sd"} <= set(getattr(data, "data_vars", ())) or len(labels) != 2:
        raise InputError(
            "action draws the dataset that cm.compare_epochs returns, with two labels."
        )
    data, ax = data.sortby("length"), axes_or_new(ax, (4.2, 3))
    for group, (label, colour) in enumerate(zip(labels, (INK, ACCENT), strict=True)):
        mean, sd = data.action.values[group], data.action_sd.values[group]
        _line(ax, data.length.values, mean, sd, {"color": colour, "label": label})
    ax.set(xlabel="length of time before the spike", ylabel="action")
    ax.legend(frameon=False, fontsize="small")
    return ax


def power_spectrum(spectrum: PowerSpectrum, ax: "Axes | None" = None, **style: object) -> "Axes":
    """A spectrum, up to the frequency below which 99% of its power lies.

    >>> import circlemaps as cm
    >>> power_spectrum(cm.power_spectrum(cm.white_noise(64, 1, seed=0))).get_xlabel()
    'frequency'
    """
    if not isinstance(spectrum, PowerSpectrum):
        raise InputError("power_spectrum draws the result of cm.power_spectrum.")
    ax, total = axes_or_new(ax, (4.2, 3)), spectrum.power.cumsum()
    _line(ax, spectrum.frequencies, spectrum.power, None, style, linewidth=1)
    top = spectrum.frequencies[max(total.searchsorted(0.99 * total[-1]), 1)]
    ax.set(xlim=(0, 1.1 * top), xlabel="frequency", ylabel="power density")
    ax.set_ylim(bottom=0)
    return ax
