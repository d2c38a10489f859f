"""The areas of the time-voltage plane that no run enters (Brette and Guigon 2003, Fig. 4)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from circlemaps.dynamics.reach import spans
from circlemaps.dynamics.reach.images import SpikeImages
from circlemaps.dynamics.reach.window import images_in, sweep
from circlemaps.errors import InputError, NotMonotoneError
from circlemaps.maps.circle_map import CircleMap, require_map
from circlemaps.maps.graph import values_at
from circlemaps.maps.jumps import checked_window
from circlemaps.maps.spike_map import SpikeMap
from circlemaps.model.values import Floats

_THINNEST = 1e-5  # of the window
_MOST_STRIPES = 5000
_POINTS = 3000  # on an edge as long as the window


@dataclass(frozen=True)
class Stripe:
    """An area that no run enters.

    Attributes:
        origin: The time at which the flow on the threshold turned down, which made the area.
        spikes: How many spikes lie between that and this stripe: 0 for the area at the threshold.
        gap: The times between which it keeps runs from the threshold, cut at the window's end.
        outline: Rows of a time and a voltage, around the area.
    """

    origin: float
    spikes: int
    gap: tuple[float, float]
    outline: Floats = field(repr=False, compare=False)


def unreachable_stripes(phi: CircleMap, window: Any) -> tuple[Stripe, ...]:
    """The construction of Brette and Guigon (2003, §3.2), area by area, in order of `origin`.

    A stripe is left out, with its sequel, once it is thinner than 1e-5 of the window or lies in
    an earlier one.

    Raises:
        NotMonotoneError: if a run does spike in a stripe's gap, which takes a model that is neither
            leaky nor always rising at the reset. `reachable_set` is right for those too.

    >>> import circlemaps as cm
    >>> first, *_ = unreachable_stripes(cm.spike_map(cm.models.leaky(a=1.5, b=2)), (0, 3))
    >>> first.spikes, round(first.gap[0], 6), round(first.gap[1], 6)
    (0, 0.540215, 1.18138)
    """
    require_map(phi, "unreachable_stripes")._require_single("unreachable_stripes")
    start, end = checked_window(window)
    images, thinnest = images_in(phi, start, end), _THINNEST * (end - start)
    reached, known, found = sweep(images, start, end, 0), spans.EMPTY, []
    for shadow in images.shadows(start, end):
        before, gap = None, shadow
        for spikes in range(_MOST_STRIPES):
            shown = np.minimum(gap, end)
            for t, _ in spans.clipped(reached, shown[0] + thinnest, shown[1] - thinnest)[:1]:
                if np.ptp(shown) > 2 * thinnest:
                    raise NotMonotoneError(
                        f"A run spikes at t = {t:.9g}, inside a stripe, so the map does not keep "
                        "runs in order and the stripes are not unreachable. Use reachable_set."
                    )
            found.append((float(shadow[0]), spikes, before, shown))
            is_new = len(spans.beyond(shown[None], known, thinnest)) > 0
            if not is_new or shown[1] - shown[0] < thinnest:
                break
            known = spans.merged(np.vstack([known, shown]))
            before, gap = shown, np.sort(images.at(shown))
        if len(found) > _MOST_STRIPES:
            raise InputError(f"There are over {_MOST_STRIPES} stripes. Try a shorter window.")
    outlines = _outlines(images, [x[2:] for x in found], end, (end - start) / _POINTS)
    return tuple(
        Stripe(origin, spikes, (float(gap[0]), float(gap[1])), outline)
        for (origin, spikes, _, gap), outline in zip(found, outlines, strict=True)
    )


def _outlines(images: SpikeImages, stripes: list[Any], end: float, step: float) -> list[Floats]:
    """For each pair of the gap from which a stripe starts, or None, and that in which it ends."""
    phi, equation = images.phi, images.equation
    assert isinstance(phi, SpikeMap)

    def grid(a: float, b: float) -> Floats:
        return np.linspace(a, b, 8 + int(abs(b - a) / step)).clip(max=end - step * 1e-6)

    def level(expr: Any, t: Floats) -> Floats:
        return spans.rows(t, values_at(phi, expr, t % images.period if images.period else t))

    def solutions(grids: list[Floats], is_from_threshold: bool) -> Any:
        if not grids:
            return iter(())
        starts, t = np.concatenate([np.full(len(g), g[0]) for g in grids]), np.concatenate(grids)
        top, bottom = (level(x, starts)[:, 1] for x in equation.drives[1:])
        voltage = top - 1e-9 * (top - bottom) if is_from_threshold else None
        curves = spans.rows(t, phi._drift(equation, starts, t, voltage))
        return iter(np.split(curves, np.cumsum([len(g) for g in grids])[:-1]))

    shadows = solutions([grid(*gap) for before, gap in stripes if before is None], True)
    edges = solutions(
        [grid(a[i], b[i]) for a, b in stripes if a is not None for i in (0, 1)], False
    )
    outlines = []
    for before, gap in stripes:
        top = level(equation.threshold, grid(*gap))
        if before is None:
            outlines.append(np.vstack([top, next(shadows)[::-1]]))
        else:
            bottom = level(equation.reset, grid(*before[::-1]))
            outlines.append(np.vstack([next(edges), top, next(edges)[::-1], bottom]))
        outlines[-1].flags.writeable = False
    return outlines
