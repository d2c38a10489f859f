"""Bifurcation diagrams, f–I curves and phase planes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from circlemaps.errors import InputError
from circlemaps.model.model import Model
from circlemaps.plot._canvas import ACCENT, FAINT, INK, axes_or_new, symbol
from circlemaps.support.arguments import index_of
from circlemaps.systems.excitability import portrait
from circlemaps.systems.excitability.diagram import Bifurcations, Branch
from circlemaps.systems.runs import Runs

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

_SHORT = {
    "Hopf": "HB", "fold": "SN", "fold of cycles": "SNC", "period doubling": "PD", "torus": "TR",
}  # fmt: skip
_SECOND = "#2a9d8f"


def bifurcations(
    diagram: Bifurcations, variable: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Equilibria in blue and the extremes of cycles in red: solid if stable, dashed if not.

    `variable` is by default the voltage. With `"frequency"`, the frequencies are drawn instead.
    The marks are SN for a fold, SNC for a fold of cycles, HB for a Hopf point, PD for a period
    doubling, TR for a torus and BP for a branch point.

    >>> import circlemaps as cm
    >>> model = cm.Model("dV/dt = I + V^2", threshold=5, reset=-5, params={"I": 0})
    >>> bifurcations(cm.bifurcations(model, {"I": (-1, 1)})).get_xlabel()
    '$I$'
    """
    if not isinstance(diagram, Bifurcations):
        raise InputError("bifurcations draws the result of cm.bifurcations.")
    is_frequency = variable == "frequency" and variable not in diagram.variables
    name = diagram.variables[0] if variable is None else variable
    index = 0 if is_frequency else index_of(name, diagram.variables)
    ax = axes_or_new(ax, (4.8, 3.6))
    marked = [point.value for point in diagram.points]
    for branches, colour in ((diagram.equilibria, INK), (diagram.cycles or (), ACCENT)):
        for branch in branches:
            heights = [branch.lowest[:, index], branch.highest[:, index]][colour == INK :]
            if is_frequency:
                heights = [np.where(branch.frequencies > 0, branch.frequencies, np.nan)]
            for height in heights:
                _draw_branch(ax, branch, height, marked, colour)
    for number, point in enumerate(diagram.points):
        is_steady = point.kind in ("fold", "Hopf", "branch point")
        if is_frequency and not point.frequency and point.detail != "SNIC":
            continue
        if is_frequency or is_steady or index == 0:
            place = point.value, point.frequency if is_frequency else point.state[index]
            label = "SNIC" if point.detail == "SNIC" else _SHORT.get(point.kind, "BP")
            ax.plot(*place, "o", color="black", markersize=3.5)
            side = (-1) ** (number + 1)
            ax.annotate(
                label, place, (4 * side, 4), textcoords="offset points", fontsize="small",
                ha="left" if side > 0 else "right",
            )  # fmt: skip
    ax.set(xlim=diagram.range, xlabel=symbol(diagram.parameter), ylabel=symbol(name))
    if is_frequency:
        ax.set_ylim(bottom=0)
    return ax


def _draw_branch(ax: "Axes", branch: Branch, height: Any, marked: list[float], colour: str) -> None:
    # A piece that begins at a bifurcation has the stability of its other end.
    stable = np.where(np.isin(branch.values[:-1], marked), branch.stable[1:], branch.stable[:-1])
    for run in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1):
        if len(run):
            part = slice(run[0], run[-1] + 2)
            style, width = ("-", 1.6) if stable[run[0]] else ("--", 1.0)
            ax.plot(branch.values[part], height[part], style, color=colour, linewidth=width)


def fi_curve(data: "xarray.Dataset", ax: "Axes | None" = None) -> "Axes":
    """The result of `cm.fi_curve`. Where the neuron is bistable, both rates are drawn.

    Irregular firing has open marks, and values without an answer have a cross on the axis.
    """
    if not {"rate", "can_rest", "status"} <= set(getattr(data, "data_vars", ())) or not data.dims:
        raise InputError("fi_curve draws the dataset that cm.fi_curve returns.")
    (name,) = data.rate.dims
    data, ax = data.sortby(name), axes_or_new(ax, (4.8, 3.2))
    x, rate = data[name].values, data.rate.values
    style: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 2.5, "clip_on": False}
    ax.plot(x, np.where(rate > 0, rate, np.nan), **style)
    ax.plot(x, np.where(data.can_rest.values | (rate == 0), 0, np.nan), **style)
    is_irregular = data.status.values == "irregular"
    ax.plot(x[is_irregular], rate[is_irregular], "o", color=INK, markerfacecolor="white")
    ax.plot(x[np.isnan(rate)], 0 * x[np.isnan(rate)], "x", color=ACCENT, clip_on=False)
    ax.set(xlabel=symbol(name), ylabel="firing rate")
    ax.set_ylim(bottom=0)
    return ax


def phase_plane(
    given: "portrait.PhasePlane | Model",
    trajectory: Runs | ArrayLike | None = None,
    ax: "Axes | None" = None,
    *,
    legend: bool = True,
) -> "Axes":
    """Nullclines, the threshold manifold, and equilibria: filled if stable, a cross for a saddle.

    `trajectory` is recorded `Runs`, or an array of states with the two variables on its last axis.

    >>> phase_plane(Model("dv/dt = v^2 - 1 - w; dw/dt = -w", threshold=5, reset=-3)).get_ylabel()
    '$w$'
    """
    found = given if isinstance(given, portrait.PhasePlane) else portrait.phase_plane(given)
    states = trajectory.states if isinstance(trajectory, Runs) else trajectory
    try:
        states = None if states is None else np.asarray(states, np.float64)
    except (TypeError, ValueError):
        states = np.empty(0)
    if states is not None and (states.shape[1:][-1:] != (2,) or not states.size):
        raise InputError("trajectory must be recorded runs, or states in rows of two.")
    ax = axes_or_new(ax, (4.8, 3.8))
    for name, curves, colour in zip(
        found.variables, found.nullclines, (FAINT, _SECOND), strict=True
    ):
        for number, curve in enumerate(curves):
            label = None if number else f"{symbol(name)} nullcline"
            ax.plot(*curve.T, color=colour, linewidth=1.1, label=label)
    if found.threshold is not None:
        ax.plot(*found.threshold.states.T, "--", color=ACCENT, linewidth=1.3, label="threshold")
    if states is not None:
        for path in states.reshape(-1, *states.shape[-2:]):
            ax.plot(*path.T, color=INK, linewidth=1)
    for point in found.equilibria:
        face = "black" if point.stable else "white" if point.stable is False else FAINT
        marker = "X" if point.kind == "saddle" else "o"
        ax.plot(*point.state, marker, color="black", markerfacecolor=face, markersize=6)
    x, y = map(symbol, found.variables)
    ax.set(xlim=found.window[0], ylim=found.window[1], xlabel=x, ylabel=y)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax
