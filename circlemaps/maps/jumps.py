"""The jumps of a map, its range, and its inverse there."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import mpmath
import numpy as np

from circlemaps.errors import InputError, NotMonotoneError
from circlemaps.maps import polish
from circlemaps.maps.graph import Branch, Graph, bisect, graph_between, images
from circlemaps.maps.interval_set import IntervalSet
from circlemaps.model.values import Floats, Value

if TYPE_CHECKING:
    from circlemaps.maps.circle_map import CircleMap

_ROUNDING = 1e-12  # of a period: ends this close together are the same end


@dataclass(frozen=True)
class Jump:
    """At `time`, φ jumps from the limit `left` to the limit `right`. Either may be `inf`."""

    time: Any
    left: Any
    right: Any

    @property
    def size(self) -> Any:
        """`right - left`."""
        return self.right - self.left


def checked_window(window: Any) -> tuple[float, float]:
    ends = Value.of(window, "window").floats
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"window must be a pair of times (start, end) in order, not {window!r}.")
    return float(ends[0]), float(ends[1])


def jumps(phi: "CircleMap", window: Any, digits: int | None, what: str) -> tuple[Jump, ...]:
    phi._require_single(what)
    if window is None and phi.period is None:
        raise InputError(f"The drive has no period, so {what} needs window=(start, end).")
    start, end = (0.0, phi.period) if window is None else checked_window(window)
    size = phi.period or end - start
    graph = phi._graph if phi.period else graph_between(phi, start, end)
    exact = None if digits is None else polish.Precise(phi, digits)
    period, zero = (phi.period or 0, 1e-15) if exact is None else (exact.period, exact.tolerance)
    if (end - start) / size > 1e6:
        raise InputError("The window is over a million periods long. The jumps repeat each period.")
    found = []
    for rough in (b for b in graph.breaks if b.is_jump):
        time, left, right = rough[1:4] if exact is None else polish.jump(exact, rough, size)
        time = 0 * abs(time) if abs(time) <= 2 * zero * size else time
        turns = range(math.floor(start / size) - 1, math.ceil(end / size) + 1) if period else [0]
        for shift in (k * period for k in turns if start <= float(time + k * period) < end):
            numbers = (x + shift for x in (time, left, right))
            found.append(Jump(*map(float if exact is None else exact.published, numbers)))
    return tuple(sorted(found, key=lambda jump: jump.time))


def image_of(graph: Graph, period: float) -> IntervalSet:
    """The range, in phases."""
    heights = [
        (min(b.first, b.last) / period, max(b.first, b.last) / period)
        for b in graph.branches
        if min(b.first, b.last) < math.inf
    ]
    found = IntervalSet(heights, 1.0)
    seams = [
        (lo, hi)
        for lo, hi in ~found
        if hi - lo < _ROUNDING * (1 + np.max(np.abs(heights), initial=0))
    ]
    return found | IntervalSet(seams, 1.0)


def range_of_map(phi: "CircleMap", digits: int | None) -> IntervalSet:
    period = phi._require_period("range")
    rough = image_of(phi._graph, period)
    if digits is None:
        return rough
    exact = polish.Precise(phi, digits)
    if not rough or rough.measure == 1:
        return IntervalSet([(mpmath.mpf(0), mpmath.mpf(1))] if rough else [], 1.0)

    def polished(phase: float) -> Any:
        limits = [(b, i) for b in phi._graph.breaks for i in (2, 3) if b[i] < math.inf]
        at, side = min(limits, key=lambda c: abs((c[0][c[1]] / period - phase + 0.5) % 1 - 0.5))
        if at.is_jump:
            end = polish.jump(exact, at, period)[side - 1] / exact.period
        else:
            end = polish.turning_value(exact, at, period) / exact.period
        end -= round(float(end) - phase)
        whole = exact.mpf(round(phase))
        return exact.published(whole if abs(end - whole) < 10 * exact.tolerance else end)

    return IntervalSet([sorted((polished(lo), polished(hi))) for lo, hi in rough.arcs], 1.0)


def in_range(phi: "CircleMap", t: Floats, slack: float = _ROUNDING) -> Any:
    """Whether each time is in the range, to within its own rounding."""
    phases = t / phi.period
    slack += 1e-15 * np.max(abs(phases), initial=0)
    return image_of(phi._graph, phi.period).widened(slack).contains(phases)


def preimages(phi: "CircleMap", branch: Branch, s: Floats) -> Floats:
    """The time on a branch at which φ passes each of these values, or the nearer end."""
    sign = 1 if branch.last >= branch.first else -1
    lo, hi = np.full(len(s), branch.lo), np.full(len(s), branch.hi)
    return bisect(lambda t: sign * (images(phi, t) - s) >= 0, lo, hi)


def restricted(phi: "CircleMap", t: Any, digits: int | None) -> Any:
    phi._require_period("restricted")
    times = Value.of(t, "t").floats
    inside = in_range(phi, times)
    if not times.ndim and not inside:
        raise InputError(f"t = {times:g} is not in the range of the map, the phases {phi.range()}.")
    found = np.where(inside, phi(t, digits), np.nan if digits is None else mpmath.nan)
    return found if found.ndim else found.item()


def inverse(phi: "CircleMap", s: Any, digits: int | None) -> Any:
    period, given = phi._require_period("inverse"), Value.of(s, "s")
    wanted = given.floats.ravel()
    latest, lowest, highest = np.full((3, len(wanted)), np.nan)
    for branch in phi._graph.branches:
        low, high = min(branch[2:]) - _ROUNDING * period, max(branch[2:]) + _ROUNDING * period
        for extra in range(math.ceil((high - low) / period) if high < math.inf else 0):
            shift = (np.floor((wanted - low) / period) - extra) * period
            here = np.flatnonzero(wanted - shift <= high)
            t = preimages(phi, branch, (wanted - shift)[here]) + shift[here]
            latest[here] = np.fmax(latest[here], t)
            t[~in_range(phi, t)] = np.nan
            lowest[here], highest[here] = np.fmin(lowest[here], t), np.fmax(highest[here], t)
    # The two sides of a gap in the range can have one image, as for the perfect integrator.
    for i in np.flatnonzero(highest - lowest > 1e-4 * period):
        if in_range(phi, lowest[i] + (highest[i] - lowest[i]) * np.arange(1, 64) / 64).any():
            raise NotMonotoneError(
                f"The map has no inverse on its range: it takes both {lowest[i]:.12g} and "
                f"{highest[i]:.12g} to {wanted[i]:.12g}."
            )
    found = np.where(np.isnan(lowest), latest, lowest).reshape(given.floats.shape)
    if not found.ndim and np.isnan(found):
        raise InputError(
            f"s = {wanted[0]:g} is not in the range of the map, the phases {phi.range()}."
        )
    if digits is not None:
        exact, rough, found = polish.Precise(phi, digits), found, np.full(found.shape, mpmath.nan)
        for index in (i for i in np.ndindex(rough.shape) if not np.isnan(rough[i])):
            target = exact.xp.number(given.exact(index, rough.shape))
            found[index] = _precise_preimage(exact, target, float(rough[index]), period)
    return found if found.ndim else found.item()


def _precise_preimage(exact: polish.Precise, target: Any, near: float, period: float) -> Any:
    def excess(t: Any) -> tuple[Any, Any]:
        image, slope = exact.image(t)
        return image - target, slope

    return exact.published(exact.solve(excess, near, period + abs(near)))
