"""Invariant sets of F_ε on a circle of whole periods.

The largest, R_ε, is the limit of the images of the circle; the least that holds given points is the
union of their images. Both iterations crawl near a saddle-node. But an end of an interval then
follows a cycle of ends, and may leap to the first fixed point of that cycle's own map.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from circlemaps.dynamics.reach.images import Images
from circlemaps.errors import BudgetError
from circlemaps.maps.graph.branches import follow, follow_with_slopes
from circlemaps.maps.interface import Capability
from circlemaps.support import spans
from circlemaps.support.arrays import Floats

_ROUNDING = 2.0**-46  # relative: 64 rounding errors, allowed to each end of an image
_MARGIN = 2.0**-42  # of the circle: 16 times that, by which a set is padded
_MOST_WORK = 40_000_000  # in images of intervals; a step costs as much as 1000 besides
_MOST_ITERATES = 2**21
_STRIDE = 64
_MOST_SETTLING = 64  # spikes
_GRID = np.linspace(0, 1, 65)
_FIRST_GRID = np.union1d(np.linspace(0, 1, 257), 2.0 ** -np.arange(9, 40))
# Of the circle: how nearly a set must equal its image. The margin is wide, as an end that comes
# from a grazing has only half its digits.
_INVARIANT = 1e-5
_NEUTRAL_SLOPE = 1e-10  # a slope this near to 1 may be 1 but for rounding


class Circle:
    """F_ε on the times modulo `cycles` periods."""

    def __init__(self, images: Images, epsilon: float, cycles: int = 1) -> None:
        self.images, self.epsilon, self.cycles = images, epsilon, cycles
        self.length = cycles * images.period
        self.whole = np.array([[0.0, self.length]])
        self.seam, self._work = _ROUNDING * self.length, 0

    def image(self, times: Floats) -> Floats:
        self._work += 1000 + len(times)
        if self._work > _MOST_WORK:
            raise BudgetError(
                f"The set has not settled at epsilon = {self.epsilon:g} with the work allowed. "
                "The map may be too close to neutral; a larger epsilon settles sooner."
            )
        if not len(times):
            return times
        found = self.images.of(times, cycles=self.cycles)[1]
        size = np.max(abs(found), initial=0, where=found < np.inf)
        self.seam = max(self.seam, _ROUNDING * size / 4)
        return spans.wrapped(found + self.epsilon * spans.OUTWARDS, self.length, 4 * self.seam)

    def padded(self, times: Floats, by: float = 0.0) -> Floats:
        """With room for rounding, so that computed spikes are found inside."""
        by = by or max(_MARGIN * self.length, 4 * self.seam)
        return spans.wrapped(times + by * spans.OUTWARDS, self.length)

    def largest(
        self, outer: Floats | None = None, is_enough: Callable[[Floats], bool] | None = None
    ) -> Floats:
        """R_ε, from a set that holds it; or an earlier such set, if one `is_enough`."""
        if outer is None and self.epsilon == 0 and (found := self._without_gaps()) is not None:
            return found
        times, wait, has_leapt = self.whole if outer is None else outer, 8, False
        while len(times) and not (is_enough and is_enough(times)):
            before, times = times, self.image(times)
            if has_leapt:  # the set is not invariant until the other ends have caught up
                times = spans.common(times, self.padded(before, self.seam / 64))
            if not len(spans.beyond(before, self.padded(times, self.seam), 0)):
                break
            if (wait := wait - 1) == 0:
                for passed, steps in list(self._leaps(times, -1)):
                    times, has_leapt = self._without(times, passed, steps), True
                wait = 6 + len(times)
        return times

    def closure(self, seeds: Floats, is_enough: Callable[[Floats], bool] | None = None) -> Floats:
        """All that runs from these times reach; or a part of it, if one `is_enough`."""
        times, wait = seeds, 8
        while not (is_enough and is_enough(times)):
            before = times
            times = spans.merged(np.vstack([times, self.image(times)]), self.seam)
            if not len(spans.beyond(times, before, self.seam)):
                break
            if (wait := wait - 1) == 0:
                passed = [np.sort(ends) for ends, _ in self._leaps(times, 1)]
                times = spans.wrapped(np.vstack([times, *passed]), self.length, self.seam)
                wait = 6 + len(times)
        return times

    def _without_gaps(self) -> Floats | None:
        """R of a map that keeps its order, where the ends of a gap map to the ends of a gap."""
        phi, length = self.images.phi, self.length
        times = self.whole
        for _ in range(_MOST_SETTLING):  # order may be kept only on the range of settled spikes
            is_ordered, times = self._keeps_order(times), self.image(times)
            if not len(times) or np.array_equal(times, self.whole):
                return times
            if is_ordered or len(times) > 1000:
                break
        if not is_ordered:
            return None
        parts = spans.arcs(times, length)
        ends = spans.rows(parts[:, 1], np.append(parts[1:, 0], parts[0, 0] + length))
        removed, fresh, margin = spans.EMPTY, [ends], _MARGIN * length
        for stride in range(1, _MOST_ITERATES // (_STRIDE * len(ends)) + 2):
            run = follow(phi, ends.ravel(), _STRIDE)
            if not np.isfinite(run.times).all():
                return None
            margin = max(margin, _ROUNDING * abs(run.times).max() / 4)
            fresh.append(run.times.T.reshape(-1, 2))
            turns = run.cycles.reshape(-1, 2)
            ends = run.t.reshape(-1, 2) + (turns - turns[:, :1]) * length
            ends -= np.floor(ends[:, :1] / length) * length
            if stride & (stride - 1):
                continue
            gaps = np.vstack(fresh) - margin * spans.OUTWARDS
            gaps = spans.wrapped(gaps[gaps[:, 0] < gaps[:, 1]], length)
            if not len(spans.beyond(gaps, removed, margin)):
                break
            removed, fresh = spans.merged(np.vstack([removed, gaps])), []
        else:
            raise BudgetError(
                f"The gaps of the reachable set have not settled after {_MOST_ITERATES:,} spikes. "
                "The map is too close to neutral; give an epsilon above 0."
            )
        times = spans.clipped(spans.gaps(removed), 0, length)
        times = times[times[:, 0] < times[:, 1]]
        # An end that falls on a jump has two images, of which its orbit shows only one.
        image = self.image(times)
        for a, b in ((image, times), (times, image)):
            if not len(b) or len(spans.beyond(a, self.padded(b, _INVARIANT * length), 0)):
                return None
        return times

    def _keeps_order(self, times: Floats) -> bool:
        """Whether the map is finite and does not decrease on a set."""
        ends = self.images.at(self.images.pieces(times)[1]).ravel()
        if not np.isfinite(ends).all():
            return False
        return bool(np.all(np.diff(ends, append=ends[0] + self.length) >= -_MARGIN * self.length))

    def _step(self, t: Floats, side: Any) -> tuple[Floats, Any, Floats, Any]:
        """Where lower (-1) or upper (1) ends go; their new sides; the slopes; the branches."""
        phi = self.images.phi
        if not phi.core.has(Capability.SLOPES):
            run, slopes = follow_with_slopes(phi, t, 1)
        else:
            run = self.images.follow(t, slopes=True)
            slopes = run.slopes
        self._work += 500 + len(t)
        fires = np.isfinite(run.times[:, 0])
        image, slope = np.where(fires, run.times[:, 0], t), np.where(fires, slopes[:, 0], 0)
        side = np.where(slope < 0, -side, side)
        branch = np.vstack([self.images.branch(t, image), fires])
        return image + side * self.epsilon, side, slope, branch

    def _leaps(self, times: Floats, way: int) -> Iterator[tuple[Floats, int]]:
        """For each cycle of ends that moves out (1) or in (-1): a leap, and the cycle's length."""
        parts = spans.arcs(times, self.length)
        if not len(parts) or np.array_equal(times, self.whole):
            return
        ends, sides = parts.ravel(), np.tile([-1, 1], len(parts))
        images, turned, *_ = self._step(ends, sides)
        middles = (parts[:, 1] + np.append(parts[1:, 0], parts[0, 0] + self.length)) / 2
        nearest = middles.searchsorted(
            (images - middles[-1]) % self.length + middles[-1] - self.length
        )
        following = 2 * np.minimum(nearest, len(parts) - 1) + (turned > 0)
        around = np.concatenate([[ends[-1] - self.length], ends, [ends[0] + self.length]])
        for i, steps in _cycles(following.tolist()):
            heading = way * int(sides[i])
            # An end that grows faster than this might pass over times without reaching them.
            fastest = max(2 * self.epsilon, np.ptp(parts[i // 2]) / 2) if way > 0 else np.inf
            end = self._leap(ends[i], around[i + 1 + heading], int(sides[i]), steps, fastest)
            if end != ends[i]:
                yield np.array([ends[i], end]), steps

    def _leap(self, start: float, limit: float, side: int, steps: int, fastest: float) -> float:
        """How far towards `limit` an end is sure to drift, coming round every `steps` spikes.

        It stops where the drift is zero or least, or where the cycle's map jumps or turns.
        """
        lo, hi, heading, grid = start, limit, np.sign(limit - start), _FIRST_GRID
        while abs(hi - lo) > self.seam / 16:
            t = lo + (hi - lo) * grid
            image, sides = t, np.full(len(t), side)
            slope, is_same = np.ones(len(t)), np.ones(len(t), bool)
            for _ in range(steps):
                image, sides, factor, branch = self._step(image, sides)
                slope, is_same = slope * factor, is_same & (branch == branch[:, :1]).all(axis=0)
            drift = heading * (image - t - round((image[0] - t[0]) / self.length) * self.length)
            is_sure = is_same & (sides == side) & (drift > 0)
            if grid is _FIRST_GRID and not (is_sure[0] and self.seam / 2 < drift[0] <= fastest):
                return start
            is_slowing = slope < 1 - _NEUTRAL_SLOPE
            is_sure[1:] &= is_slowing[1:] | ~is_slowing[:-1]
            if is_sure.all():
                return float(hi)
            first = max(int(is_sure.argmin()), 1)
            lo, hi, grid = t[first - 1], t[first], _GRID
        return float(lo)

    def _without(self, times: Floats, passed: Floats, steps: int) -> Floats:
        """The set less what an end has passed over, as far as the rest cannot lead back there."""
        start, end = passed
        for _ in range(4):
            behind = start - np.sign(end - start) * self.seam
            lost = spans.wrapped(np.sort([[behind, end]]), self.length)
            kept = [spans.beyond(times, lost, 0), np.full((1, 2), end)]
            image = rest = spans.wrapped(np.vstack(kept), self.length, self.seam)
            for _ in range(steps):
                image = self.image(image)
            if not len(spans.beyond(spans.common(image, lost), rest, 4 * self.seam)):
                return rest
            end = (start + end) / 2
        return times


def _cycles(following: list[int]) -> Iterator[tuple[int, int]]:
    """A member and the length of each cycle of a map of `range(n)`."""
    seen: dict[int, tuple[int, int]] = {}
    for first in range(len(following)):
        i, steps = first, 0
        while i not in seen:
            seen[i] = first, steps
            i, steps = following[i], steps + 1
        if steps and seen[i][0] == first:
            yield i, steps - seen[i][1]
