"""One step of the Taylor method. `c/taylor.h` is the same in C.

Coefficients are in powers of `h / unit`, where the unit is near the last step's length, so that
they neither overflow nor underflow whatever the model's units.
"""

from dataclasses import dataclass
from typing import Any

from circlemaps.engine.crossing.breaks import CLOSE
from circlemaps.engine.crossing.kernels import Kernel
from circlemaps.engine.crossing.run import MOST_INHERITED, Leg, Run
from circlemaps.engine.crossing.search import Root, search
from circlemaps.engine.crossing.taylor_kernel import Series, order_for
from circlemaps.engine.expressions.arithmetic import Arithmetic, Flag, Lanes, Number, State
from circlemaps.support.status import Status

Polynomial = list[Number]
_MAX_HALVINGS = 40
_SHORTER = 0.6  # each time that a step fails its checks, which divides its error by thousands
_RETREAT = 1024  # by which the unit shrinks after coefficients overflow; a power of two is exact
_LEAST_UNIT = 1e-280  # of time. A run that must retreat below it has met a singularity
_LEAST_SLACK = 1e-290  # so that a switch whose argument is exactly zero is still passed
_PAST_SWITCH = 8  # roundings by which a step overshoots a switch, to be surely beyond it
_LEAST_SCALE = 1e-6  # of the gap: the least size of a voltage, for errors near V = 0
_VAGUE = 1e-6  # of a step: a root that is less certain than this may be no crossing
_LEAST_TERM = 1e-300  # relative: keeps the step finite where a coefficient is exactly zero


def expand(
    xp: Any, series: Series, first: list[Number], unit: Number, order: int
) -> list[Polynomial]:
    """The coefficients of every row. A row that is a polynomial stops at its degree."""
    c, rate = [[value] for value in first], series.checked[0]
    weighted: dict[int, Polynomial] = {}  # k times coefficient k, for the chain rule

    def at(row: int, k: int) -> Number:
        return c[row][k] if k < len(c[row]) else 0

    def product(a: Polynomial, b: Polynomial, k: int, least: int) -> Number:
        low, high = max(least, k - len(b) + 1), min(k, len(a) - 1)
        return xp.dot(a[low : high + 1], b[k - high : k - low + 1][::-1])

    for k in range(1, order + 1):
        speed = at(rate, k - 1)
        for i, row in enumerate(series.rows):
            if k > row.degree:
                continue
            a, b = (*row.args, 0, 0)[:2]
            match row.rule:
                case "time":
                    value = unit
                case "voltage":
                    value = unit * speed / k
                case "add":
                    value = at(a, k) + at(b, k)
                case "sub":
                    value = at(a, k) - at(b, k)
                case "neg":
                    value = -at(a, k)
                case "mul":
                    value = product(c[a], c[b], k, 0)
                case "div":
                    value = xp.div(at(a, k) - product(c[b], c[i], k, 1), c[b][0])
                case "select":
                    value = xp.select(c[a][0], at(b, k), at(row.args[2], k))
                case _:
                    scaled = weighted.setdefault(a, [0])
                    scaled += [j * c[a][j] for j in range(len(scaled), len(c[a]))]
                    value = product(scaled, c[b], k, 1) / k
            c[i].append(value)
    return c


def horner(c: Polynomial, x: Number) -> Number:
    total = c[-1]
    for coefficient in c[-2::-1]:
        total = total * x + coefficient
    return total


def _derived(c: Polynomial) -> Polynomial:
    return [k * c[k] for k in range(1, len(c))] or [0 * c[0]]


def _swing(c: Polynomial, x: Number) -> Number:
    """A bound on how far the polynomial moves between 0 and `x`."""
    return horner([0, *(abs(value) for value in c[1:])], x)


@dataclass
class _Trial(State):
    """A step that is being shortened until it can be trusted."""

    x: Number  # its length, in units
    unit: Number
    flow: Polynomial  # the voltage
    checked: list[Polynomial]  # dV/dt, its derivative by V, the gap, and each switch's argument
    guards: list[Polynomial]  # each may swing by no more than its constant term


class TaylorFlow:
    def __init__(self, xp: Arithmetic, kernel: Kernel) -> None:
        assert kernel.series is not None
        self.xp, self.routines, self.series = xp, kernel.routines, kernel.series
        self.order = order_for(xp.bits)

    def segment(self, run: Run, limit: Number) -> Leg:
        """Follow the flow from `run.t` and `run.voltage` for one step or to a spike."""
        xp, series, unit = self.xp, self.series, run.next_step
        start = xp.run(self.routines["segment"], run.kept, run.t, run.voltage)
        first = [start[f"first[{i}]"] for i in range(len(series.rows))]
        c = expand(xp, series, first, unit, self.order)
        flow, checked = c[series.voltage], [c[row] for row in series.checked]
        guards = [[start[f"allowance[{i}]"], *c[row][1:]] for i, row in enumerate(series.guards)]
        rate, leak, gap, *watches = checked
        limit = xp.min(start["piece"], limit)
        x = xp.min(self._proposed(flow, gap), limit / unit)
        x = self._accepted(_Trial(run.kept, x, unit, flow, checked, guards))
        # A step of nothing means that the coefficients overflowed: try again in a smaller unit.
        stuck = xp.no(x > 0) & (limit > 0)
        is_valid = xp.finite(rate[0]) & xp.finite(gap[0]) & (unit > _LEAST_UNIT)
        reach = xp.where(stuck, unit / _RETREAT, xp.where(x < limit / unit, unit * x, unit))
        x = xp.where(stuck, xp.number(0), x)
        span = whole = xp.where(x < limit / unit, unit * x, limit)

        log_gain, crossed, approach = xp.number(0), xp.number(-1), xp.number(0)
        for i, watch in enumerate(watches):
            if series.deflects[i]:  # the saltation of a perturbation across the last switch
                ratio = abs(xp.div(watch[1] / unit, run.switch_speed))
                log_gain = xp.where(
                    (run.last_switch == i) & xp.finite(ratio), xp.log(ratio), log_gain
                )
            # Aim just past the switch, so that the next segment finds it changed.
            slack = start[f"size[{i + 3}]"] + _swing(watch, x)
            slack = xp.epsilon * (slack + abs(_derived(watch)[0] * run.t / unit)) + _LEAST_SLACK
            lifted = [watch[0] + _PAST_SWITCH * slack, *watch[1:]]
            span, found, *_ = self._search(run, lifted, span, slack, _PAST_SWITCH // 2, stuck)
            crossed = xp.where(found, i, crossed)
            approach = xp.where(found, horner(_derived(watch), span / unit) / unit, approach)
        run.last_switch = xp.where(stuck, run.last_switch, crossed)
        run.switch_speed = xp.where(stuck, run.switch_speed, approach)

        noise = xp.epsilon * 2 * (start["size[2]"] + xp.where(stuck, 0, _swing(gap[:3], x)))
        slack = noise + xp.min(run.voltage_error, MOST_INHERITED * noise)
        lifted = [gap[0] + run.bias * CLOSE * noise, *gap[1:]]
        h, found, error, slowness, grazes, ends_near = self._search(
            run, lifted, span, slack, CLOSE, stuck
        )
        if xp.any(found & (error > _VAGUE * span)):
            # Where the threshold is itself a solution, no other solution can reach it.
            flat = [
                xp.run(self.routines["barrier"], run.kept, at)["flat"] != 0
                for at in (h, span * 0.618)
            ]
            barred = found & flat[0] & flat[1] & (gap[0] >= -MOST_INHERITED * slack)
            h, found = xp.where(barred, span, h), found & xp.no(barred)
            grazes = grazes & xp.no(barred)
        run.last_switch = xp.where(h < span, -1, run.last_switch)
        # A search that stops short had loose bounds, and a shorter step tightens them.
        is_short = (h > 0) & (h < whole) & (run.last_switch < 0)
        reach = xp.where(is_short, xp.min(reach, h), reach)
        x = h / unit
        mean_leak = horner([value / (k + 1) for k, value in enumerate(leak)], x)
        log_gain = xp.where(stuck, xp.number(0), log_gain + h * mean_leak)
        voltage = xp.where(stuck, run.voltage, horner(flow, x))
        speed = -horner(_derived(gap), x) / unit

        # On a steep upstroke the time left to the threshold falls below the rounding of the time
        # long before the rate overflows. That is the spike, if the rate cannot drop on the way.
        instant = xp.epsilon * abs(run.t)
        is_steep = (gap[0] < rate[0] * instant) & (gap[0] > _LEAST_SCALE * run.height)
        is_steep = is_steep & (h > 0) & xp.no(found)
        if xp.any(is_steep):
            least = xp.run(self.routines["upstroke"], run.kept, h, voltage)["least"]
            is_steep = is_steep & (gap[0] < least * instant)
            found, error = found | is_steep, xp.where(is_steep, instant, error)
            slowness = xp.where(is_steep, xp.div(1, speed), slowness)
        return Leg(
            status=xp.where(is_valid, Status.OK, Status.INVALID),
            h=h, found=found, error=error, slowness=slowness, noise=noise,
            next_step=reach, rate=rate[0], gap=gap[0], grazes=grazes,
            ends_near=ends_near, to_switch=xp.where(crossed >= 0, span, start["piece"]),
            voltage=voltage, speed=speed, gain=xp.exp(log_gain), log_gain=log_gain,
        )  # fmt: skip

    def _proposed(self, flow: Polynomial, gap: Polynomial) -> Number:
        """The step at which the last two terms are below rounding, in units."""
        xp, room = self.xp, abs(gap[0])
        scale = xp.max(xp.min(xp.max(abs(flow[1]), abs(flow[2])), room), room * _LEAST_SCALE)
        wanted = xp.epsilon * xp.max(abs(flow[0]), scale)
        x = xp.number(4)
        for k in (self.order - 1, self.order):
            size = abs(flow[k]) + abs(gap[k] + flow[k]) * xp.div(wanted, wanted + xp.epsilon * room)
            x = xp.min(x, xp.exp(xp.log(xp.div(wanted, size + _LEAST_TERM * wanted)) / k))
        return x

    def _accepted(self, proposal: _Trial) -> Number:
        """Halve the step until the guards hold and the series still solve the equation."""
        xp, halvings = self.xp, 0

        def step(trial: _Trial) -> Flag:
            nonlocal halvings
            halvings += 1
            x, flow = trial.x, trial.flow
            h, voltage = x * trial.unit, horner(flow, x)
            at = xp.run(self.routines["point"], trial.kept, h, voltage)
            scale = abs(flow[0]) + abs(voltage) + _LEAST_SCALE * abs(trial.checked[2][0])
            good = xp.finite(voltage)
            for i, c in enumerate(trial.checked):
                floor = xp.div(scale if i == 0 else 16, h) if i < 2 else abs(c[0])
                allowed = xp.epsilon * self.order * 2 * (at[f"size[{i}]"] + floor)
                good = good & (abs(horner(c, x) - at[f"value[{i}]"]) <= allowed)
            for guard in trial.guards:
                good = good & xp.no(_swing(guard, x) > guard[0])
            hopeless = xp.no(x > 0) | (halvings == _MAX_HALVINGS)
            trial.x = xp.where(good, x, xp.where(hopeless, xp.number(0), x * _SHORTER))
            return good | hopeless

        return xp.repeat(step, proposal, ["x"])["x"]

    def _search(
        self, run: Run, gap: Polynomial, span: Number, noise: Number, clear: int, skip: Flag
    ) -> Root:
        """A polynomial that stays `clear` roundings above zero is passed over."""
        xp, unit = self.xp, run.next_step
        x = span / unit
        skip = skip | (
            horner([gap[0], *(xp.min(value, 0) for value in gap[1:])], x) > clear * noise
        )
        if not xp.any(xp.no(skip)):
            return Root(span, xp.no(skip), xp.number(0), xp.number(0))
        speed = _derived([-value for value in gap])
        bend = _derived(speed)
        jerk = _derived(bend)
        lanes = {"period": run.kept["period"], "polynomials": [gap, speed, bend]}
        lanes["bounds"] = [abs(c[0]) + _swing(c, x) for c in (bend, jerk)]

        def probe(lanes: Lanes, x: Number) -> dict[str, Number]:
            values = [*(horner(c, x) for c in lanes["polynomials"]), *lanes["bounds"]]
            return dict(
                zip(("gap", "speed", "bend", "most_bend", "most_jerk"), values, strict=True)
            )

        root = search(xp, probe, lanes, run.t / unit, x, noise, skip)
        h = xp.where(root.h < x, root.h * unit, span)
        return root._replace(h=h, error=root.error * unit, slowness=root.slowness * unit)
