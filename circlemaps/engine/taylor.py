"""One step of the Taylor method. `c/taylor.h` is the same in C.

Coefficients are in powers of `h / unit`, where the unit is near the last step's length, so that
they neither overflow nor underflow whatever the model's units.
"""

from typing import Any

from circlemaps.engine.arithmetic import Arithmetic, Lanes, Number
from circlemaps.engine.breaks import CLOSE
from circlemaps.engine.kernels import Kernel
from circlemaps.engine.search import Root, search
from circlemaps.engine.status import Status
from circlemaps.engine.taylor_kernel import Series, order_for

Polynomial = list[Number]
_MAX_HALVINGS = 40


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


class TaylorFlow:
    def __init__(self, xp: Arithmetic, kernel: Kernel) -> None:
        assert kernel.series is not None
        self.xp, self.routines, self.series = xp, kernel.routines, kernel.series
        self.order = order_for(xp.bits)

    def segment(self, s: Lanes, limit: Number) -> Lanes:
        """Follow the flow from `s["t"]` and `s["voltage"]` for one step or to a spike."""
        xp, series, unit = self.xp, self.series, s["reach"]
        start = xp.run(self.routines["segment"], s, s["t"], s["voltage"])
        first = [start[f"first[{i}]"] for i in range(len(series.rows))]
        c = expand(xp, series, first, unit, self.order)
        s["flow"], s["checked"] = c[series.voltage], [c[row] for row in series.checked]
        s["guards"] = [
            [start[f"allowance[{i}]"], *c[row][1:]] for i, row in enumerate(series.guards)
        ]
        rate, leak, gap, *watches = s["checked"]
        limit = xp.min(start["piece"], limit)
        x = self._accepted(s, xp.min(self._proposed(s["flow"], gap), limit / unit))
        # A step of nothing means that the coefficients overflowed: try again in a smaller unit.
        stuck = xp.no(x > 0) & (limit > 0)
        is_valid = xp.finite(rate[0]) & xp.finite(gap[0]) & (unit > 1e-280)
        reach = xp.where(stuck, unit / 1024, xp.where(x < limit / unit, unit * x, unit))
        x = xp.where(stuck, xp.number(0), x)
        span = whole = xp.where(x < limit / unit, unit * x, limit)

        log_gain, crossed, approach = xp.number(0), xp.number(-1), xp.number(0)
        for i, watch in enumerate(watches):
            if series.deflects[i]:  # the saltation of a perturbation across the last switch
                ratio = abs(xp.div(watch[1] / unit, s["approach"]))
                log_gain = xp.where((s["crossed"] == i) & xp.finite(ratio), xp.log(ratio), log_gain)
            # Aim just past the switch, so that the next segment finds it changed.
            slack = start[f"size[{i + 3}]"] + _swing(watch, x)
            slack = xp.epsilon * (slack + abs(_derived(watch)[0] * s["t"] / unit)) + 1e-290
            lifted = [watch[0] + 8 * slack, *watch[1:]]
            span, found, *_ = self._search(s, lifted, span, slack, 4, stuck)
            crossed = xp.where(found, i, crossed)
            approach = xp.where(found, horner(_derived(watch), span / unit) / unit, approach)
        s["crossed"] = xp.where(stuck, s.get("crossed", -1), crossed)
        s["approach"] = xp.where(stuck, s.get("approach", 0), approach)

        noise = xp.epsilon * 2 * (start["size[2]"] + xp.where(stuck, 0, _swing(gap[:3], x)))
        slack = noise + xp.min(s["carried"], 64 * noise)
        lifted = [gap[0] + s.get("bias", 0) * CLOSE * noise, *gap[1:]]
        h, found, error, slowness, grazes, ends_near = self._search(
            s, lifted, span, slack, CLOSE, stuck
        )
        if xp.any(found & (error > 1e-6 * span)):
            # Where the threshold is itself a solution, no other solution can reach it.
            flat = [
                xp.run(self.routines["barrier"], s, at)["flat"] != 0 for at in (h, span * 0.618)
            ]
            barred = found & flat[0] & flat[1] & (gap[0] >= -64 * slack)
            h, found = xp.where(barred, span, h), found & xp.no(barred)
            grazes = grazes & xp.no(barred)
        s["crossed"] = xp.where(h < span, -1, s["crossed"])
        # A search that stops short had loose bounds, and a shorter step tightens them.
        is_short = (h > 0) & (h < whole) & (s["crossed"] < 0)
        reach = xp.where(is_short, xp.min(reach, h), reach)
        x = h / unit
        mean_leak = horner([value / (k + 1) for k, value in enumerate(leak)], x)
        log_gain = xp.where(stuck, xp.number(0), log_gain + h * mean_leak)
        return {
            "status": xp.where(is_valid, Status.OK, Status.INVALID),
            "h": h, "found": found, "error": error, "slowness": slowness, "noise": noise,
            "reach": reach, "rate": rate[0], "gap": gap[0], "grazes": grazes,
            "ends_near": ends_near, "to_switch": xp.where(crossed >= 0, span, start["piece"]),
            "voltage": xp.where(stuck, s["voltage"], horner(s["flow"], x)),
            "gain": xp.exp(log_gain), "log_gain": log_gain,
            "speed": -horner(_derived(gap), x) / unit,
        }  # fmt: skip

    def _proposed(self, flow: Polynomial, gap: Polynomial) -> Number:
        """The step at which the last two terms are below rounding, in units."""
        xp, room = self.xp, abs(gap[0])
        scale = xp.max(xp.min(xp.max(abs(flow[1]), abs(flow[2])), room), room * 1e-6)
        wanted = xp.epsilon * xp.max(abs(flow[0]), scale)
        x = xp.number(4)
        for k in (self.order - 1, self.order):
            size = abs(flow[k]) + abs(gap[k] + flow[k]) * xp.div(wanted, wanted + xp.epsilon * room)
            x = xp.min(x, xp.exp(xp.log(xp.div(wanted, size + 1e-300 * wanted)) / k))
        return x

    def _accepted(self, s: Lanes, x: Number) -> Number:
        """Halve the step until the guards hold and the series still solve the equation."""
        xp, halvings = self.xp, 0

        def step(s: Lanes) -> Any:
            nonlocal halvings
            halvings += 1
            x, flow = s["x"], s["flow"]
            h, voltage = x * s["reach"], horner(flow, x)
            at = xp.run(self.routines["point"], s, h, voltage)
            scale = abs(flow[0]) + abs(voltage) + 1e-6 * abs(s["checked"][2][0])
            good = xp.finite(voltage)
            for i, c in enumerate(s["checked"]):
                floor = xp.div(scale if i == 0 else 16, h) if i < 2 else abs(c[0])
                allowed = xp.epsilon * self.order * 2 * (at[f"size[{i}]"] + floor)
                good = good & (abs(horner(c, x) - at[f"value[{i}]"]) <= allowed)
            for guard in s["guards"]:
                good = good & xp.no(_swing(guard, x) > guard[0])
            hopeless = xp.no(x > 0) | (halvings == _MAX_HALVINGS)
            s["x"] = xp.where(good, x, xp.where(hopeless, xp.number(0), x * 0.6))
            return good | hopeless

        return xp.repeat(step, {**s, "x": x}, ["x"])["x"]

    def _search(
        self, s: Lanes, gap: Polynomial, span: Number, noise: Number, clear: int, skip: Any
    ) -> Root:
        """A polynomial that stays `clear` roundings above zero is passed over."""
        xp, unit = self.xp, s["reach"]
        x = span / unit
        skip = skip | (
            horner([gap[0], *(xp.min(value, 0) for value in gap[1:])], x) > clear * noise
        )
        if not xp.any(xp.no(skip)):
            return Root(span, xp.no(skip), xp.number(0), xp.number(0))
        speed = _derived([-value for value in gap])
        bend = _derived(speed)
        jerk = _derived(bend)
        lanes = {"period": s["period"], "t": s["t"] / unit, "polynomials": [gap, speed, bend]}
        lanes["bounds"] = [abs(c[0]) + _swing(c, x) for c in (bend, jerk)]

        def probe(lanes: Lanes, x: Number) -> dict[str, Number]:
            values = [*(horner(c, x) for c in lanes["polynomials"]), *lanes["bounds"]]
            return dict(
                zip(("gap", "speed", "bend", "most_bend", "most_jerk"), values, strict=True)
            )

        root = search(xp, probe, lanes, x, noise, skip)
        h = xp.where(root.h < x, root.h * unit, span)
        return root._replace(h=h, error=root.error * unit, slowness=root.slowness * unit)
