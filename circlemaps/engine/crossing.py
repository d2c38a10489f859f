"""From one spike to the next, in any arithmetic. `c/crossing.h` is the same in C.

A time is `cycles` whole periods plus a time `t` within one, so that late spikes are as exact as
early ones. Without a period, the period is given as 0 and `t` is the whole time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from circlemaps.engine.arithmetic import Arithmetic, Lanes, Number
from circlemaps.engine.breaks import CLOSE, margin
from circlemaps.engine.kernels import Kernel
from circlemaps.engine.search import MAX_PROBES, search
from circlemaps.engine.status import Status
from circlemaps.engine.taylor import TaylorFlow

FIRST_BUDGET = 300
"""Segments to follow before asking whether a neuron under an aperiodic drive can fire at all."""


class Spike(NamedTuple):
    cycles: Number
    t: Number
    status: Any
    slope: Number  # by the last spike's time, or by the voltage if the run started from one
    log_slope: Number  # of its size. Only doubles have it, as only their slopes underflow
    error: Number  # an estimate of this step's rounding
    voltage: Number = None  # where the run stopped
    gap: Number = None  # to the threshold, where its last segment began
    is_narrow: Any = False  # whether rounding may have decided if the voltage met the threshold
    is_pinned: Any = False  # whether the spike is exactly at a switch that dropped the threshold


class ClosedFlow:
    def __init__(self, xp: Arithmetic, kernel: Kernel) -> None:
        self.xp, self.routines = xp, kernel.routines
        self.most_cancellation = 128 if xp.bits == 53 else 10**6

    def segment(self, s: Lanes, limit: Number) -> Lanes:
        """Follow the flow from `s["t"]` and `s["voltage"]` to the piece's end or to a spike."""
        xp, routines = self.xp, self.routines
        start = xp.run(routines["segment"], s, s["t"], s["voltage"], s["reach"], limit)
        noise, clear = start["noise"], start["clear"] != 0
        is_sound = start["size"] <= self.most_cancellation * (start["scale"] + s["room"])
        is_sound = is_sound & xp.finite(start["speed"] + start["bend"])
        is_over = clear & (start["piece"] == xp.infinity) & (s["until"] == xp.infinity)
        slack = noise + xp.min(s["carried"], 64 * noise)
        if bias := s.get("bias", 0):
            s["lift"] = bias * CLOSE * noise

        def probe(lanes: Lanes, h: Number) -> dict[str, Number]:
            at = xp.run(routines["probe"], lanes, h)
            return at | {"gap": at["gap"] + lanes["lift"]} if bias else at

        root = search(xp, probe, s, start["span"], slack, clear | xp.no(is_sound), s["was_open"])
        h = root.h
        status = xp.where(is_sound, xp.where(is_over, Status.NEVER, Status.OK), Status.DEGENERATE)
        return {
            "status": status, **root._asdict(), "noise": noise, "to_switch": start["piece"],
            "reach": xp.where(h > 0, h * (MAX_PROBES // 8), s["reach"]),
            "rate": start["rate"], "gap": start["gap"], **xp.run(routines["arrive"], s, h),
        }  # fmt: skip


class Stepper:
    """Takes a kernel from spike to spike."""

    def __init__(self, xp: Arithmetic, kernel: Kernel, budget: int, bias: int = 0) -> None:
        self.xp, self.kernel, self.budget = xp, kernel, budget
        self.bias = bias  # -1, 0 or +1, as in breaks.py
        self._flow = (TaylorFlow if kernel.kind == "taylor" else ClosedFlow)(xp, kernel)
        self._scalar: Stepper | None = None

    def scalar(self) -> "Stepper":
        """The same, for one lane of doubles at a time, which is faster than an array of one."""
        if self._scalar is None:
            self._scalar = Stepper(self.xp.scalar(), self.kernel, self.budget, self.bias)
        return self._scalar

    def prepare(self, parameters: Sequence[Number], period: Number) -> Lanes:
        xp = self.xp
        lanes = {"period": period, "frequency": xp.where(period > 0, xp.div(1, period), 0)}
        xp.run(self.kernel.routines["prepare"], lanes, *parameters)
        return lanes

    def wrapped(self, lanes: Lanes, cycles: Number, t: Number) -> tuple[Number, Number]:
        whole = self.xp.floor(t * lanes["frequency"])
        return cycles + whole, t - whole * lanes["period"]

    def next(
        self, lanes: Lanes, cycles: Number, t: Number, voltage: Number = None, until: Number = None
    ) -> Spike:
        """The next spike after one at this time, or from `voltage` at this time.

        With `until`, stop after that long if there has been no spike, with the status STOPPED.
        """
        xp, routines = self.xp, self.kernel.routines
        cycles, t = self.wrapped(lanes, cycles, t)
        if self.kernel.kind == "explicit":
            at = xp.run(routines["image"], lanes, t) | xp.run(routines["slope"], lanes, t)
            status = xp.where(xp.finite(at["image"]), Status.OK, Status.INVALID)
            log_slope = xp.log(abs(at["slope"])) if xp.bits == 53 else None
            image = self._biased(lanes, at["image"], at["error"])
            return Spike(cycles, image, status, at["slope"], log_slope, at["error"])

        launch, zero = xp.run(routines["launch"], lanes, t), xp.number(0)
        is_spike = voltage is None
        begin = t + launch["refractory"] if is_spike else t
        origin = begin if self.kernel.autonomous else zero
        patience = launch["patience"] if self.kernel.autonomous else lanes["period"]
        is_finite = xp.finite(launch["room"]) & xp.finite(begin)
        is_proper = (launch["room"] > 0) & (launch["refractory"] >= 0)
        status = xp.where(is_proper, Status.OK, Status.RESET)
        s = {
            **lanes, "cycles": cycles, "t": begin - origin, "room": launch["room"],
            "voltage": launch["voltage"] if is_spike else voltage,
            "status": xp.where(is_finite, status, Status.INVALID),
            "reach": xp.where((patience > 0) & xp.finite(patience), patience / 4, xp.number(1)),
            "until": xp.infinity if until is None else until - (begin - t),
            "drift": launch["drift"], "patience": patience, "carried": zero, "log_gain": zero,
            "crossed": -1, "approach": zero, "stride": 2, "swell": 0, "is_first": True,
            "is_narrow": False, "after_switch": False, "was_open": False, "bias": self.bias,
        }  # fmt: skip
        if self.kernel.autonomous:
            s["period"], s["frequency"] = 0 * s["period"], 0
        s["mark_cycles"], s["mark_t"], s["mark_voltage"] = cycles, s["t"], s["voltage"]
        self._move_mark(s, True)
        segments = 0

        def step(s: Lanes) -> Any:
            nonlocal segments
            segments += 1
            done = self._advance(s, is_spike)
            if segments >= self.budget:
                s["status"] = xp.where(done, s["status"], Status.BUDGET)
            return done | (segments >= self.budget)

        kept = ("cycles", "t", "status", "ratio", "log_gain", "error", "voltage", "gap")
        end = xp.repeat(step, s, (*kept, "is_narrow", "is_pinned"))
        ratio, log_gain = end.pop("ratio"), end.pop("log_gain")
        end["slope"] = xp.where(ratio == 0, ratio, ratio * xp.exp(log_gain))
        end["log_slope"] = xp.log(abs(ratio)) + log_gain if xp.bits == 53 else None
        return Spike(**{**end, "t": self._biased(lanes, end["t"] + origin, end["error"])})

    def _biased(self, lanes: Lanes, t: Number, error: Number) -> Number:
        if not self.bias:
            return t
        return t + self.bias * margin(error * lanes["frequency"]) * lanes["period"]

    def is_close_call(self, lanes: Lanes, spike: Spike) -> Any:
        """Whether rounding may have chosen the side of a break, on the way to a spike or at it."""
        found = spike.is_narrow != 0
        if routine := self.kernel.routines.get("clearance"):
            clearance = self.xp.run(routine, lanes, spike.t)["time"]
            is_near = clearance < lanes["period"] * margin(spike.error * lanes["frequency"])
            found = found | (is_near & (spike.is_pinned == 0))
        return found

    def _move_mark(self, s: Lanes, which: Any) -> None:
        """The voltage is compared at marks a whole number of periods apart, ever further."""
        where, stride = self.xp.where, s["stride"]
        if self.kernel.autonomous:
            s["mark_t"] = where(which, s["mark_t"] + stride * s["patience"], s["mark_t"])
        else:
            s["mark_cycles"] = where(which, s["mark_cycles"] + stride, s["mark_cycles"])
        s["stride"] = where(which, stride * 2.0, stride)

    def _advance(self, s: Lanes, is_spike: bool) -> Any:
        xp, where = self.xp, self.xp.where
        s["cycles"], s["t"] = self.wrapped(s, s["cycles"], s["t"])
        left = (s["mark_cycles"] - s["cycles"]) * s["period"] + (s["mark_t"] - s["t"])
        is_marked = (s["patience"] > 0) & (s["until"] == xp.infinity)
        left = xp.max(where(is_marked, left, s["until"]), xp.number(0))
        leg = self._flow.segment(s, left)
        h, found = leg["h"], leg["found"]

        # Brette (2004), Proposition 2, with the motion of the reset and of the threshold.
        if s["is_first"]:
            s["push"] = leg["rate"] - s["drift"] if is_spike else xp.number(-1)
        jumped = found & (h == 0) & (leg["gap"] < -128 * leg["noise"])
        # Rounding can decide at a grazing, at a switch that ends the segment, or one that began it.
        at_end = (found | leg["ends_near"]) & (leg["to_switch"] - h <= CLOSE * leg["error"])
        at_start = s["after_switch"] & (abs(leg["gap"]) < CLOSE * leg["noise"])
        s["is_narrow"] = s["is_narrow"] | leg["grazes"] | at_end | at_start
        s["is_pinned"], s["after_switch"] = jumped & s["after_switch"], h >= leg["to_switch"]
        # A threshold that drops exactly onto the voltage touches it, even one at rest.
        is_open = (leg["gap"] * leg["gain"] > CLOSE * leg["noise"]) & xp.no(leg["ends_near"])
        s["was_open"] = s["after_switch"] & is_open
        ratio = xp.div(s["push"], abs(leg["speed"]))
        s["ratio"] = where(jumped, xp.number(int(s["is_first"] and is_spike)), ratio)
        s["log_gain"] = s["log_gain"] + leg["log_gain"]
        s["t"], s["voltage"], s["reach"] = s["t"] + h, leg["voltage"], leg["reach"]
        inherited = xp.max(s["carried"] * leg["gain"] * leg["slowness"], leg["error"])
        s["error"] = where(jumped, 0, inherited) + xp.epsilon * abs(s["t"])
        s["carried"] = s["carried"] * leg["gain"] + leg["noise"]
        s["is_first"], s["until"], s["gap"] = False, s["until"] - h, leg["gap"]

        status = leg["status"]
        is_going = (status == Status.OK) & xp.no(found)
        if xp.any(is_going):
            # Solutions cannot cross: one that is no higher after whole periods never will be.
            s["swell"] = s["swell"] + leg["log_gain"]
            at_mark = is_marked & (h >= left)
            slack = s["carried"] + abs(leg["speed"]) * xp.epsilon * abs(s["t"])
            rise = s["voltage"] - s["mark_voltage"]
            is_over = at_mark & (rise <= where(s["swell"] < 1e-9, slack, 0))
            is_over = is_over | (h == xp.infinity)
            if self.kernel.autonomous:
                is_over = is_over | ((leg["rate"] <= 0) & (s["until"] == xp.infinity))
            s["mark_voltage"] = where(at_mark, s["voltage"], s["mark_voltage"])
            s["swell"] = where(at_mark, 0, s["swell"])
            self._move_mark(s, at_mark)
            later = where(s["until"] <= 0, Status.STOPPED, Status.OK)
            later = where(
                is_over, Status.NEVER, where(xp.finite(s["voltage"]), later, Status.INVALID)
            )
            status = where(is_going, later, status)
        s["status"] = where(s["status"] == Status.OK, status, s["status"])
        return found | (s["status"] != Status.OK)
