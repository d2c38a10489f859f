"""The routines and the recurrences of a flow by Taylor series.

Every function `y = F(u)` obeys `y' = w u'` for some other node `w`, so sums, products, quotients
and that one chain rule give all the coefficients.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce

from circlemaps.engine.expressions.lowering import SMOOTH_OPS, Lowering, derivative, magnitude
from circlemaps.engine.expressions.program import Node, Routine, Stage, ancestors
from circlemaps.model.equation import TIME, VOLTAGE, Equation
from circlemaps.model.pieces import Pieces, Switch

UNBOUNDED = 1_000_000
"""The degree of a series that is not a polynomial."""

COARSE_ORDER = 14
"""The order that was measured to cost least for eight digits."""

_SATURATING = ("exp", "tanh", "sech", "logistic", "erf")
_INCREASING = ("exp", "tanh", "logistic", "erf", "atan")  # and defined everywhere
_HIGH_POWER = 12


@dataclass(frozen=True)
class Recurrence:
    """How one series follows from the rows `args`. Its first coefficient comes from `segment`."""

    rule: str  # fixed, time, voltage, add, sub, neg, mul, div, select or chain
    args: tuple[int, ...]
    degree: int


@dataclass(frozen=True)
class Series:
    """The rows, and which of them the integrator looks at.

    `checked` starts with the rate, its derivative by the voltage, and the gap to the threshold.
    The rest are *watches*: each is positive until a switch changes. The step is cut so that each
    row in `guards` moves by no more than its allowance.
    """

    rows: tuple[Recurrence, ...]
    voltage: int
    checked: tuple[int, ...]
    guards: tuple[int, ...]
    deflects: tuple[bool, ...]  # for each watch, whether it depends on the voltage


def routines(
    equation: Equation, parameters: Lowering, high_power: int = _HIGH_POWER
) -> tuple[dict[str, Routine], Series]:
    """A power above `high_power` could hide a pulse from the series, and gets a guard."""
    program, pieces = parameters.program, Pieces()
    rate, threshold = pieces.freeze(equation.rate), pieces.freeze(equation.threshold)
    t, voltage = (program.input(name, Stage.SEGMENT) for name in ("t", "voltage"))
    start = parameters.bound({TIME: t, VOLTAGE: voltage})
    piece = start.set_switches(pieces.switches)
    sought = [switch for switch in pieces.switches if switch.slope is None]

    def checked(lower: Lowering) -> list[Node]:
        gap = lower(threshold) - lower(VOLTAGE)
        watches = [watch for switch in sought for watch in _watches(switch, lower)]
        return [lower(rate), lower(rate.diff(VOLTAGE)), gap, *watches]

    moving_t, moving_voltage = program.apply("vary", t), program.apply("vary", voltage)
    moving = start.bound({TIME: moving_t, VOLTAGE: moving_voltage})
    tracked = checked(moving)
    guards = step_guards(tracked, moving.powers, moving_t, moving_voltage, high_power)
    nodes, rows = _rows([moving_voltage, *tracked, *guards], moving_t, moving_voltage)
    series = Series(
        rows,
        nodes.index(moving_voltage),
        tuple(nodes.index(node) for node in tracked),
        tuple(nodes.index(node) for node in guards),
        tuple(moving_voltage in ancestors([watch]) for watch in tracked[3:]),
    )
    segment = {"piece": piece}
    segment |= {f"first[{i}]": node for i, node in enumerate(nodes)}
    segment |= {f"size[{i}]": magnitude(node) for i, node in enumerate(tracked)}
    segment |= {f"allowance[{i}]": node for i, node in enumerate(guards.values())}

    h, reached = (program.input(name, Stage.POINT) for name in ("h", "voltage"))
    ends = checked(start.bound({TIME: t + h, VOLTAGE: reached}))
    point = {f"value[{i}]": node for i, node in enumerate(ends)}
    point |= {f"size[{i}]": magnitude(node) for i, node in enumerate(ends)}

    later = start.bound({TIME: t + h})
    speed = later.bound({VOLTAGE: later(threshold)})(rate) - later(threshold.diff(TIME))
    flat = program.step(magnitude(speed) * program.epsilon * 2 - abs(speed))
    top = later(threshold)
    rising = start.bound({TIME: t + h, VOLTAGE: reached})(rate) - later(threshold.diff(TIME))
    # Beyond a switch of the voltage the rate has another formula, of which nothing is known here.
    least = None if any(series.deflects) else _lower_bound(rising, reached, top)
    return {
        "segment": Routine(Stage.SEGMENT, [t, voltage], segment),
        "point": Routine(Stage.POINT, [h, reached], point),
        "barrier": Routine(Stage.POINT, [h], {"flat": flat}),
        "upstroke": Routine(
            Stage.POINT, [h, reached], {"least": -program.infinity if least is None else least}
        ),
    }, series


def _lower_bound(value: Node, voltage: Node, top: Node) -> Node | None:
    """A lower bound on `value` as `voltage` rises to `top`, by interval arithmetic, if it has one.

    An end of an interval may overflow, and the bound is then still right.
    """
    apply, driven = value.program.apply, varying_with([value], voltage)
    ranges = {voltage: (voltage, top)}

    def hull(*corners: Node) -> tuple[Node, Node]:
        return reduce(partial(apply, "min"), corners), reduce(partial(apply, "max"), corners)

    for node in ancestors([value]):
        if node not in driven or node is voltage:
            continue
        a, b = (ranges.get(arg, (arg, arg)) for arg in (node.args[0], node.args[-1]))
        if node.op in _INCREASING:
            ranges[node] = apply(node.op, a[0]), apply(node.op, a[1])
        elif node.op == "neg":
            ranges[node] = -a[1], -a[0]
        elif node.op == "add":
            ranges[node] = a[0] + b[0], a[1] + b[1]
        elif node.op == "sub":
            ranges[node] = a[0] - b[1], a[1] - b[0]
        elif node.op == "mul" or (node.op == "div" and node.args[1] not in driven):
            ranges[node] = hull(*dict.fromkeys(apply(node.op, x, y) for x in a for y in b))
        else:
            return None
    return ranges.get(value, (value, value))[0]


def _watches(switch: Switch, lower: Lowering) -> list[Node]:
    u, k = lower(switch.argument), lower(switch.symbol)
    if switch.kind == "step":
        return [(2 * k - 1) * u]
    if switch.kind == "floor":
        return [u - k, k + 1 - u]
    begin, end = (lower.program.apply("knot", j, value=switch.signal) for j in (k, k + 1))
    return [u - begin, end - u]


def varying_with(nodes: list[Node], *variables: Node) -> set[Node]:
    """The variables, and those of the nodes and their ancestors that depend on one."""
    found = set(variables)
    for node in ancestors(nodes):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def step_guards(
    tracked: list[Node],
    powers: list[tuple[Node, int]],
    t: Node,
    voltage: Node,
    high_power: int = _HIGH_POWER,
) -> dict[Node, Node]:
    """Limits on a step that keep it from jumping over a pulse whose tail rounds to nothing."""
    program = t.program
    varying, driven = varying_with(tracked, t, voltage), varying_with(tracked, voltage)
    faint = 35 - program.apply("log", program.epsilon)  # exp(-faint) is invisible at any height
    guards: dict[Node, Node] = {}

    def guard(u: Node, allowance: Node) -> None:
        if u in varying:
            guards[u] = program.apply("min", guards.get(u, program.infinity), allowance)

    for node in ancestors(tracked):
        if node.op in _SATURATING:
            u = node.args[0]
            depth = -u if node.op == "exp" else abs(u)
            guard(u, (2 if node.op == "erf" else 6) + 0.9 * program.apply("max", depth - faint, 0))
        elif node.op in ("div", "pow", "sqrt", "atan"):
            u = node.args[node.op == "div"]
            if u not in driven:
                guard(u, (abs(u) + int(node.op == "atan")) / 2)
    for u, power in powers:
        if power > high_power:
            unseen = program.apply("exp", -faint / power)
            guard(u, program.apply("max", abs(u) * (6 / power), 0.9 * (unseen - abs(u))))
    return guards


def _rows(wanted: list[Node], t: Node, voltage: Node) -> tuple[list[Node], tuple[Recurrence, ...]]:
    needs: dict[Node, tuple[Node, ...]] = {}
    pending = list(wanted)
    while pending:
        node = pending.pop()
        if node not in needs:
            needs[node] = ()
            if node.op != "vary" and node in varying_with([node], t, voltage):
                is_chain = node.op in SMOOTH_OPS
                needs[node] = (node.args[0], derivative(node)) if is_chain else node.args
                pending.extend(needs[node])
    nodes = sorted(needs, key=lambda node: node.index)
    place = {node: i for i, node in enumerate(nodes)}
    rows: list[Recurrence] = []
    for node in nodes:
        args = tuple(place[arg] for arg in needs[node])
        if node is t or node is voltage:
            row = Recurrence("time", (), 1) if node is t else Recurrence("voltage", (), UNBOUNDED)
        elif not args:
            row = Recurrence("fixed", (), 0)
        elif node.op in SMOOTH_OPS:
            row = Recurrence("chain", args, UNBOUNDED)
        else:
            degrees = [rows[arg].degree for arg in args]
            degree = sum(degrees) if node.op == "mul" else max(degrees)
            is_rational = node.op == "div" and degrees[1] > 0
            row = Recurrence(node.op, args, UNBOUNDED if is_rational else min(degree, UNBOUNDED))
        rows.append(row)
    return nodes, tuple(rows)


def order_for(bits: int) -> int:
    """The order that costs least for a given accuracy (Jorba and Zou 2005)."""
    return math.ceil(bits * math.log(2) / 2) + 1
