"""The first time at which the solutions from a ball of voltages reach the threshold.

Time is covered by segments, on which one smooth branch holds, and by short bridges, on which it is
not known which does. Wherever the voltage is not shown to be below the threshold, the time is kept
as a *window*. The search ends when every solution is shown to have reached it.
"""

from dataclasses import dataclass, field

from flint import arb, ctx

from circlemaps.balls.ball_arithmetic import (
    INFINITY,
    UNKNOWN,
    ZERO,
    Ball,
    Budget,
    Indeterminate,
    finite,
    hull,
)
from circlemaps.balls.flow import (
    ClosedSegment,
    Segment,
    TaylorSegment,
    closed_frame,
    curvature,
    taylor_frame,
    widened,
)
from circlemaps.balls.formula import Branch, Formula, Setting, derivative
from circlemaps.balls.tape import Tape
from circlemaps.model.equation import VOLTAGE
from circlemaps.model.functions import Expr

_STEPS = 40  # along one segment, before its bounds are made again for a shorter one
_MOST_WINDOWS = 32
# These only decide when to stop narrowing an enclosure, which is valid at every stage.
_PROGRESS = arb(0.8)  # a round that leaves more than this share of the width is stuck
_TIGHT = arb(1 + 2**-20)  # of the width that the gap's own radius makes unavoidable


@dataclass
class BallRun:
    """Solutions on their way, all at the exact time `t`."""

    t: Ball
    v: Ball
    growth: Ball = ZERO  # the logarithm of the derivative of `v` in the first voltage
    widest: Ball = INFINITY  # the radius at which a Taylor method should give up
    windows: list[tuple[Ball, Ball]] = field(default_factory=list)
    growths: list[Ball] = field(default_factory=list)  # over the windows
    is_forced: bool = True  # whether only a jump of the threshold can have made a spike
    has_fired: bool = False

    def add_window(self, start: Ball, end: Ball, growth: Ball) -> None:
        if self.windows and self.windows[-1][1] >= start:
            start = self.windows.pop()[0]
        self.windows.append((start, end))
        self.growths.append(self.growth + growth)
        if len(self.windows) > _MOST_WINDOWS:
            raise Indeterminate("The voltage keeps coming too close to the threshold to tell.")


def safe_step(room: Ball, rise: Ball, bend: Ball) -> Ball:
    """A time before which `rise*h + bend*h²/2` stays under `room`. All three are exact."""
    if not bend > 0:
        return (room / rise).lower() if rise > 0 else INFINITY
    root = (rise * rise + 2 * bend * room).sqrt()
    return finite(2 * room / (rise + root) if rise > 0 else (root - rise) / bend).lower()


class Flow:
    """An equation and its threshold. `scale` is a typical time, which only chooses steps."""

    def __init__(self, rate: Expr, threshold: Expr, setting: Setting, scale: Ball) -> None:
        self.formula, self.scale = Formula((rate, threshold), setting), scale
        rate, threshold = self.formula.smooth
        guards = (guard for switch in self.formula.switches for guard in switch.guards())
        self._curves = (VOLTAGE - threshold, *guards)
        self._parts = (rate, derivative(rate, VOLTAGE), VOLTAGE - threshold)
        self.closed = closed_frame(rate, self._curves)

    def follow(self, run: BallRun, budget: Budget, until: Ball = INFINITY) -> BallRun:
        """Go on until every solution has fired, or to the exact time `until`."""
        length, hop = self.scale, ZERO
        while not run.has_fired and run.t < until:
            branches, start = self.formula.branches(run.t, run.v), run.t
            budget.spend((2 + 2 * len(self._curves)) * self.formula.cost)
            if len(branches) == 1:
                segment = self._segment(branches[0], run, length, budget)
                end = segment.end if segment.end < until else until
                for index in range(1, len(self._curves)):
                    end = self._clear_until(segment, branches[0], index, end, budget)
                self._search(run, segment, branches[0], end, budget)
                if run.has_fired:
                    break
                if run.t < end or end == segment.end:
                    length = (2 * (run.t - start)).mid().max(self._tick(start))
                run.v, run.growth = segment.voltage(run.t), run.growth + segment.growth(run.t)
            if run.t - start > hop:
                hop = ZERO
            elif run.t < until:  # a switch is at hand, and longer and longer bridges pass it
                hop = (2 * hop).max(self._tick(run.t)).mid()
                end = (run.t + hop).upper()
                self._cross(run, end if end < until else until)
        return run

    def _tick(self, t: Ball) -> Ball:
        return ((abs(t) + self.scale) * arb((16, -ctx.prec))).upper()

    def _segment(self, branch: Branch, run: BallRun, length: Ball, budget: Budget) -> Segment:
        if self.closed is not None:
            try:
                return ClosedSegment(self.formula, self.closed, branch, run.t, run.v, length)
            except Indeterminate:  # the form degenerates, as it does at zero leak
                pass
        if not run.v.rad() < run.widest:
            raise Indeterminate("The ball of voltages has grown too wide to be of use.")
        frame = taylor_frame(self._parts[0], self._curves)
        return TaylorSegment(self.formula, frame, branch, run.t, run.v, length, budget)

    def _clear_until(
        self, segment: Segment, branch: Branch, index: int, end: Ball, budget: Budget
    ) -> Ball:
        """A time, no later than `end`, up to which a switch keeps its value."""
        curve, second = (self.formula.tape(x, branch) for x in segment.frame.curves[index])
        t = segment.start
        bend = finite(curvature(second, t.union(end), segment.box)).upper()
        for step in range(_STEPS):
            budget.spend(self.formula.cost)
            value, rise = map(finite, curve(t, segment.at(t)))
            room = (-value).lower()
            if not (8 * room > value.rad() or (step == 0 and room >= 0)):
                break
            reach = t + safe_step(room, rise.upper(), bend) - self._tick(end)
            if reach > end:
                return end
            if not reach.lower() > t:
                break
            t = reach.lower()
        return t

    def _search(
        self, run: BallRun, segment: Segment, branch: Branch, end: Ball, budget: Budget
    ) -> None:
        """Move `run.t` towards `end`, keeping the windows on the way."""
        first, second = segment.frame.curves[0]
        curve, t = self.formula.tape(first, branch), run.t
        bend = finite(curvature(self.formula.tape(second, branch), t.union(end), segment.box))
        most_bend = bend.upper()
        for _ in range(_STEPS):
            budget.spend(self.formula.cost)
            gap, rise = curve(t, segment.at(t))
            finite(gap + rise)
            if gap >= 0:
                if not (run.windows and run.windows[-1][1] >= t):
                    run.add_window(t, t, segment.growth(t))
                    run.is_forced = False
                run.has_fired = True
                return
            if not t < end:
                return
            if rise > 0:
                # With a slope of at least half the present one, the gap closes within `reach`.
                least = rise.lower()
                reach = (t - 2 * gap.lower() / least).upper()
                if reach < end and 2 * (least + bend * ZERO.union(reach - t)) > least:
                    times = _narrowed(segment, curve, t, reach, gap, rise, bend)
                    budget.spend((4 + ctx.prec / 64) * self.formula.cost)
                    run.add_window(times.lower(), times.upper(), segment.growth(times))
                    run.has_fired, run.is_forced = True, False
                    return
            room = (-gap).lower()
            reach = t
            if 8 * room > gap.rad():
                reach = _at_most(t + safe_step(room, rise.upper(), most_bend), end)
            if not reach > t:
                step = safe_step(gap.rad(), rise.abs_upper(), bend.abs_upper())
                reach = _at_most(t + step + self._tick(t), end)
                run.add_window(t, reach, segment.growth(t.union(reach)))
                run.is_forced = False
            run.t = t = reach

    def bridge(self, times: Ball, v: Ball) -> tuple[Ball, Ball, list[Ball]]:
        """The rate, its derivative in `V`, and each branch's `V − threshold`, over short `times`.

        They hold along every solution that has a voltage in `v` at one of those times.
        """
        lengths, box = ZERO.union(2 * times.rad()), v
        for _ in range(6):
            box = widened(box)
            branches = self.formula.branches(times, finite(box))
            rows = [self.formula.tape(self._parts, branch)(times, box) for branch in branches]
            rates, leaks, gaps = zip(*rows, strict=True)
            rate = finite(hull(rates))
            finite(hull(gaps), "The threshold")
            reached = v + lengths * rate
            if box.contains_interior(reached):
                return rate, UNKNOWN if self.jumps_in_voltage(branches) else hull(leaks), list(gaps)
            box = reached
        raise Indeterminate(f"The solution cannot be followed near t = {float(times):.15g}.")

    def stays_below(self, run: BallRun, period: Ball, budget: Budget) -> bool:
        """Whether a solution above the run's goes round a period unfired, and comes back no higher.

        Solutions keep their order, so if the model has that period, the run never fires.
        """
        end, top = run.t + period, run.v.upper()
        if run.windows or any(s.jumps and s.original.has(VOLTAGE) for s in self.formula.switches):
            return False
        room = -self.formula.over(self._parts[2:], run.t, top)[0]
        for halvings in (2, 8, 24, 48):
            barrier = (top + abs(room) * arb((1, -halvings))).upper()
            above = self.follow(BallRun(run.t, barrier), budget, end.lower())
            if not above.windows:
                rate, _, gaps = self.bridge(above.t.union(end), above.v)
                if all(gap < 0 for gap in gaps) and above.v + rate * (end - above.t) <= barrier:
                    return True
        return False

    def jumps_in_voltage(self, branches: list[Branch]) -> bool:
        """Whether the rate may fail to be continuous in `V`, between these branches."""
        jumping = self.formula.jumping(branches) if branches[1:] else ()
        return any(switch.original.has(VOLTAGE) for switch in jumping)

    def _cross(self, run: BallRun, end: Ball) -> None:
        rate, leak, gaps = self.bridge(run.t.union(end), run.v)
        length = end - run.t
        if not all(gap < 0 for gap in gaps):
            run.add_window(run.t, end, leak * ZERO.union(length))
            run.is_forced &= all(gap < 0 or gap > 0 for gap in gaps)
        run.t, run.v, run.growth = end, run.v + length * rate, run.growth + length * leak
        if run.windows:
            run.has_fired = self.formula.over(self._parts[2:], end, run.v)[0] >= 0


def _narrowed(
    segment: Segment, curve: Tape, start: Ball, end: Ball, gap: Ball, rise: Ball, bend: Ball
) -> Ball:
    """Interval Newton (Moore 1966) on a rising gap, whose value and slope at `start` are given."""
    times, t = start.union(end), start
    for _ in range(64):
        image, width = t - gap / (rise + bend * (times - t)), times.rad()
        if times.contains(image):
            times = image
        elif image.is_finite() and image.overlaps(times):
            times = times.intersection(image)
        is_stuck = t is not start and not times.rad() < width * _PROGRESS
        t = times.mid()
        if is_stuck or times.rad() * rise <= gap.rad() * _TIGHT or not start <= t <= end:
            break
        gap, rise = curve(t, segment.at(t))
    return times


def _at_most(t: Ball, end: Ball) -> Ball:
    """An exact time that is no later than either."""
    return end if t >= end else t.lower() if t.lower() < end else end
