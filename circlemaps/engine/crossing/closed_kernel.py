"""The routines of a flow in closed form.

On a piece of the drive the gap, threshold minus voltage, is a sum of terms
`h^k exp(λh) (c cos ωt + s sin ωt)`. Its derivatives are such sums, and their amplitudes bound them.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import sympy as sp

from circlemaps.engine.expressions.lowering import Lowering
from circlemaps.engine.expressions.program import Node, Routine, Stage
from circlemaps.model import exponential_sums
from circlemaps.model.closed_form import ClosedForm
from circlemaps.model.equation import START_TIME, TIME
from circlemaps.model.exponential_sums import FLAT, Shape, Terms

_TRANSIENT = sp.Symbol("transient", real=True)


class Waves(NamedTuple):
    """Which parts of the excess over threshold are there, and for each wave which factors."""

    drifts: bool
    decays: tuple[bool, ...]
    oscillates: tuple[bool, ...]


class _Sums:
    def __init__(self, lower: Lowering, t: Node) -> None:
        self.lower, self.program, self.t = lower, lower.program, t

    def each(self, sum_: Terms) -> Iterator[tuple[Shape, Node, Node]]:
        for shape, (c, s) in sum_.items():
            if c != 0 or s != 0:
                yield shape, self.lower(c), self.lower(s)

    def decay(self, shape: Shape, h: Node) -> Node:
        return self.program.apply("exp", self.lower(shape.growth) * h)

    def value(self, sum_: Terms, h: Node) -> Node:
        parts = []
        for shape, c, s in self.each(sum_):
            if shape.frequency != 0:
                turns = self.lower(shape.frequency / (2 * sp.pi)) * (self.t + h)
                cosine, sine = (self.program.apply(op, turns) for op in ("cos_turns", "sin_turns"))
                c = c * cosine + s * sine
            parts.append(c * h**shape.power * self.decay(shape, h))
        return self.program.total(parts)

    def amplitude(self, c: Node, s: Node) -> Node:
        if c.equals(0) or s.equals(0):
            return abs(c + s)
        return self.program.apply("sqrt", c * c + s * s)

    def size(self, form: ClosedForm, transient: Node) -> Node:
        """The terms' sizes added up, which sets the rounding error of the gap.

        It is infinite if a term is so slow that the bounds on its derivatives could underflow.
        """
        program, (_, excess) = self.program, _flow_and_excess(form)
        sizes = [
            self.amplitude(c, s)
            for part in (form.forced, form.threshold)
            for shape, c, s in self.each(part)
            if shape.power == 0
        ]
        for shape in excess:
            pace = abs(self.lower(shape.growth)) + abs(self.lower(shape.frequency))
            is_slow = program.step(program.epsilon - pace) * (1 - program.step(-pace))
            sizes.append(program.select(is_slow, program.infinity, 0))
        return program.total([*sizes, abs(transient)])

    def bound(self, sum_: Terms, h: Node, span: Node) -> Node:
        """A bound on the sum's size from `h` to the end of the segment."""
        parts = []
        for shape, c, s in self.each(sum_):
            # The span is cut so that nothing grows by more than e over it.
            rise = self.program.select(self.program.step(-self.lower(shape.growth)), 1, 3)
            parts.append(self.amplitude(c, s) * rise * span**shape.power * self.decay(shape, h))
        return self.program.total(parts)

    def least(self, sum_: Terms) -> Node:
        """A lower bound on the sum for all h ≥ 0."""
        program, parts = self.program, []
        for shape, c, s in self.each(sum_):
            low = -self.amplitude(c, s) if shape.frequency != 0 else program.apply("min", c, 0)
            is_bounded = program.step(-self.lower(shape.growth)) * int(shape.power == 0)
            worst = program.select(program.step(low), 0, -program.infinity)
            parts.append(c if shape == FLAT else program.select(is_bounded, low, worst))
        return program.total(parts)


def _flow_and_excess(form: ClosedForm) -> tuple[Terms, Terms]:
    flow = exponential_sums.summed(
        [*form.forced.items(), (FLAT._replace(growth=form.leak), (_TRANSIENT, 0))]
    )
    return flow, exponential_sums.summed(
        [*flow.items(), *exponential_sums.negated(form.threshold).items()]
    )


def is_one_exponential(form: ClosedForm) -> bool:
    """Whether the gap on each segment is a constant and one real exponential."""
    shapes = [shape for shape in _flow_and_excess(form)[1] if shape != FLAT]
    return len(shapes) == 1 and shapes[0].frequency == 0 and shapes[0].power == 0


def routines(form: ClosedForm, parameters: Lowering) -> dict[str, Routine]:
    program = parameters.program
    t, voltage, reach, limit = (
        program.input(name, Stage.SEGMENT) for name in ("t", "voltage", "reach", "limit")
    )
    h, zero = program.input("h", Stage.POINT), program.constant(0)
    lower = parameters.bound({TIME: t, START_TIME: t})
    piece = lower.set_switches(form.switches)
    sums = _Sums(lower, t)
    transient = lower.symbols[_TRANSIENT] = voltage - sums.value(form.forced, zero)
    flow, *excess = _flow_and_excess(form)
    for _ in range(3):
        excess.append(exponential_sums.differentiated(excess[-1]))

    span = program.apply("min", piece, limit)
    for growth in sorted({lower(shape.growth) for shape in excess[0]}, key=lambda n: n.index):
        cut = program.select(program.step(-growth), program.infinity, 1 / growth)
        span = program.apply("min", cut, span)
    if any(shape.power for shape, _, _ in sums.each(excess[2])):  # else the bounds are infinite
        span = program.apply("min", span, reach)

    threshold = sums.value(form.threshold, zero)
    size = sums.size(form, transient)
    noise = size * (program.epsilon * 2)
    # A voltage that tends to the threshold from below never gets there.
    fades = program.step(-transient) * (1 - program.step(lower(form.leak)))
    least = sums.least(exponential_sums.negated(excess[0]))
    clear = program.step(least - program.select(fades, -noise, noise))
    segment = {
        "span": span,
        "noise": noise,
        "rate": sums.value(exponential_sums.differentiated(flow), zero),
        "gap": threshold - voltage,
        "clear": clear,
        "piece": piece,
        "size": size,
        "scale": abs(threshold) + abs(voltage),
    }

    def probe_at(h: Node) -> dict[str, Node]:
        return {
            "gap": -sums.value(excess[0], h),
            "speed": sums.value(excess[1], h),
            "bend": sums.value(excess[2], h),
            "most_bend": sums.bound(excess[2], h, span),
            "most_jerk": sums.bound(excess[3], h, span),
        }

    probe = probe_at(h)
    segment = probe_at(zero) | segment  # the first probe shares the segment's sines
    arrive = {
        "voltage": sums.value(flow, h),
        "gain": program.apply("exp", lower(form.leak) * h),
        "log_gain": lower(form.leak) * h,
        "speed": probe["speed"],
    }
    return {
        "segment": Routine(Stage.SEGMENT, [t, voltage, reach, limit], segment),
        "probe": Routine(Stage.POINT, [h], probe),
        "arrive": Routine(Stage.POINT, [h], arrive),
    }


def shortcut(form: ClosedForm, parameters: Lowering) -> tuple[dict[str, Routine], Waves | None]:
    """What `c/shortcut.h` needs, if the excess is a line plus waves, in one piece."""
    program = parameters.program
    t, voltage = (program.input(name, Stage.POINT) for name in ("t", "voltage"))
    flow, excess = _flow_and_excess(form)
    excess = {shape: pair for shape, pair in excess.items() if pair != (0, 0)}
    level, drift = (excess.pop(shape, (0, 0))[0] for shape in (FLAT, FLAT._replace(power=1)))
    if form.switches or not excess or any(shape.power for shape in excess):
        return {}, None
    lower, zero = parameters.bound({TIME: t, START_TIME: t}), program.constant(0)
    sums = _Sums(lower, t)
    transient = lower.symbols[_TRANSIENT] = voltage - sums.value(form.forced, zero)
    outputs = {
        "level": lower(level),
        "drift": lower(drift),
        "size": sums.size(form, transient),
        "scale": abs(sums.value(form.threshold, zero)) + abs(voltage),
        "rate": sums.value(exponential_sums.differentiated(flow), zero),
        "leak": lower(form.leak),
    }
    paces = [sums.amplitude(lower(shape.growth), lower(shape.frequency)) for shape in excess]
    unit = outputs["unit"] = 1 / reduce(partial(program.apply, "max"), paces)
    for j, ((shape, (c, s)), pace) in enumerate(zip(excess.items(), paces, strict=True)):
        outputs |= {
            f"c[{j}]": sums.value({shape: (c, s)}, zero),  # with the phase counted from `t`
            f"s[{j}]": sums.value({shape: (s, -c)}, zero),
            f"exponent[{j}]": lower(shape.growth),
            f"turns[{j}]": lower(shape.frequency / (2 * sp.pi)),
            # These three take `unit` as the unit of time.
            f"growth[{j}]": lower(shape.growth) * unit,
            f"omega[{j}]": lower(shape.frequency) * unit,
            f"bend[{j}]": sums.amplitude(lower(c), lower(s)) * (pace * unit) ** 2,
        }
    decays, oscillates = zip(*((s.growth != 0, s.frequency != 0) for s in excess), strict=True)
    routine = Routine(Stage.POINT, [t, voltage], outputs)
    return {"waves": routine}, Waves(drift != 0, decays, oscillates)
