"""Pictures of a neuron under a pacemaker, after Stiber."""

from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.errors import InputError
from circlemaps.model.values import positive
from circlemaps.pacemakers.recovery import ErrorRecovery, PerturbationGraph
from circlemaps.pacemakers.response import PacemakerResponse
from circlemaps.plot._canvas import ACCENT, FAINT, INK, axes_or_new, require_result, symbol
from circlemaps.plot._cells import edges, main_lockings
from circlemaps.support.arguments import whole_number
from circlemaps.support.behaviour import Behaviour
from circlemaps.support.hints import RealLike

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

_COLOURS = {
    Behaviour.LOCKED: "#9dbbdb", Behaviour.QUASIPERIODIC: "#f2d388", Behaviour.WINDOWED: "#5aa27c",
    Behaviour.CHAOTIC: ACCENT, Behaviour.SILENT: "#dddddd", Behaviour.UNDECIDED: "white",
    Behaviour.FAILED: "black",
}  # fmt: skip


def _rates(atlas: Any, dimensions: int, natural: Any, what: str) -> tuple[np.ndarray, str]:
    if getattr(atlas, "attrs", {}).get("format") != "circlemaps pacemaker atlas":
        raise InputError(f"{what} draws the result of cm.pacemaker_atlas.")
    if atlas["behaviour"].ndim != dimensions or "interval" not in atlas.dims:
        raise InputError(f"{what} needs {dimensions} dimension(s), the interval among them.")
    if natural is None:
        return 1 / atlas["interval"].values, "presynaptic rate"
    return positive(natural, "natural") / atlas["interval"].values, "presynaptic rate, $N/I$"


def bifurcation_diagram(
    atlas: "xarray.Dataset", ax: "Axes | None" = None, *, natural: RealLike | None = None
) -> "Axes":
    """The phases of a `pacemaker_atlas` against the presynaptic rate.

    Args:
        natural: The undriven neuron's interval `N`, by which to normalise the rate.
    """
    rates, label = _rates(atlas, 1, natural, "bifurcation_diagram")
    ax, phases = axes_or_new(ax, (6.4, 3.4)), atlas["phase"].values
    x = np.repeat(rates, phases.shape[1])
    ax.plot(x, phases.ravel(), "o", color=INK, ms=1.2, mew=0, rasterized=True)
    ax.set(xlabel=label, ylabel="phase", ylim=(0, 1))
    return ax


def arnold_map(
    atlas: "xarray.Dataset",
    ax: "Axes | None" = None,
    *,
    natural: RealLike | None = None,
    labels: int = 5,
) -> "Axes":
    """The classes of a `pacemaker_atlas` over the rate and one parameter.

    The largest lockings are labelled `spikes:cycles`. `natural` is as for `bifurcation_diagram`.
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    rates, label = _rates(atlas, 2, natural, "arnold_map")
    (name,) = set(atlas["behaviour"].dims) - {"interval"}
    rows, columns = np.argsort(atlas[name].values), np.argsort(rates)
    x, y = rates[columns], atlas[name].values[rows]
    kinds, spikes, cycles = (
        atlas[key].transpose(name, "interval").values[np.ix_(rows, columns)]
        for key in ("behaviour", "spikes", "cycles")
    )
    ax, colours = axes_or_new(ax, (6.8, 3.8)), ListedColormap(list(_COLOURS.values()))
    ax.pcolormesh(edges(x), edges(y), kinds, cmap=colours, vmin=-0.5, vmax=colours.N - 0.5)
    for p, q in main_lockings(spikes, cycles, whole_number(labels, "labels", 0)):
        inside = (spikes == p) & (cycles == q)
        if min(inside.shape) > 1:
            ax.contour(x, y, inside, [0.5], colors=INK, linewidths=0.6)
        row, column = np.argwhere(inside)[inside.sum() // 2]
        middle = np.median(x[inside[row]]) if inside[row, column] else x[column]
        ax.text(middle, y[row], f"{p}:{q}", ha="center", va="center", fontsize="small")
    keys = [
        Patch(facecolor=colour, edgecolor=FAINT, label=kind.name.lower())
        for kind, colour in _COLOURS.items()
        if (kinds == kind).any()
    ]
    ax.legend(
        handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    ax.set(xlabel=label, ylabel=symbol(name))
    return ax


def pacemaker_response(response: PacemakerResponse, ax: "Axes | None" = None) -> "Axes":
    """Each spike's phase against its time. Locking shows as level rows, and a window as a band."""
    require_result(response, PacemakerResponse, "cm.pacemaker_response")
    ax = axes_or_new(ax, (6.4, 2.6))
    ax.plot(response.spikes, response.phases, "o", color=INK, ms=2, mew=0, clip_on=False)
    ax.set(xlabel="$t$", ylabel="phase", ylim=(0, 1))
    return ax


def perturbations(
    graph: PerturbationGraph, ax: "Axes | None" = None, *, log: bool = True
) -> "Axes":
    """Each spike's shift against its time after the error."""
    if not isinstance(graph, PerturbationGraph):
        raise InputError("perturbations draws a PerturbationGraph, such as a recovery's .precise.")
    ax = axes_or_new(ax, (4.2, 3))
    ax.plot(graph.offsets.ravel(), graph.shifts.ravel(), "o", color=INK, ms=2, mew=0)
    return _after_error(ax, "shift", log)


def recovery(found: ErrorRecovery, ax: "Axes | None" = None, *, log: bool = True) -> "Axes":
    """The recovery plot: how far the jittered shifts range about the precise ones."""
    if not isinstance(found, ErrorRecovery):
        raise InputError("recovery draws the result of cm.error_recovery.")
    ax = axes_or_new(ax, (4.2, 3))
    ax.plot(found.offsets, found.spread, "o-", color=INK, ms=3, linewidth=0.8)
    return _after_error(ax, "range of differences", log)


def _after_error(ax: "Axes", label: str, log: bool) -> "Axes":
    ax.axvline(0, color=ACCENT, linewidth=0.6, zorder=0)
    ax.set(xlabel="time after the error", ylabel=label, yscale="log" if log else "linear")
    return ax
