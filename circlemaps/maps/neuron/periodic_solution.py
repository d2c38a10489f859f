"""The periodic solution x* of a leaky equation without its threshold."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from circlemaps.engine.crossing.kernels import best_kernel, general_kernel
from circlemaps.engine.crossing.stepper import Stepper
from circlemaps.engine.expressions.arithmetic import Number
from circlemaps.errors import InputError
from circlemaps.maps.graph.branches import values_at
from circlemaps.maps.graph.polish import Precise
from circlemaps.maps.hypotheses.conditions import forced_response
from circlemaps.maps.hypotheses.decide import hypotheses
from circlemaps.maps.map import Map
from circlemaps.maps.neuron.voltage import drift
from circlemaps.model.equation import TIME, Equation
from circlemaps.model.functions import Expr
from circlemaps.model.values import Value
from circlemaps.support.activity import shows_activity
from circlemaps.support.arrays import Floats
from circlemaps.support.status import Status

_ROOT_TOLERANCE = 1e-15  # of the range of voltages searched: a few rounding errors


def periodic_solution(phi: Map, t: Floats) -> Floats:
    if (formula := _formula(phi)) is not None:
        return np.array(values_at(phi, formula, t))
    free, period, start = _shot(phi)
    return drift(phi, free, np.zeros(t.size), t.ravel() % period, start).reshape(t.shape)


@shows_activity("finding a solution to many digits")
def precise_periodic_solution(phi: Map, t: Value, digits: int) -> np.ndarray:
    """The same in mpmath numbers, to that many digits."""
    exact, found = Precise(phi, digits), np.empty(t.floats.shape, object)
    formula = _formula(phi)
    solution = _precise_shot(phi, exact) if formula is None else exact.function(formula)
    unit = max(abs(float(values_at(phi, x, 0.0))) for x in phi.core.equation.drives[1:])
    for index in np.ndindex(found.shape):
        found[index] = exact.published(solution(exact.xp.number(t.exact(index, found.shape))), unit)
    return found


def _formula(phi: Map) -> Expr | None:
    if hypotheses(phi).periodic_solution is None:
        return None
    response = forced_response(phi.core.equation)
    return None if response is None else response[1]


def _precise_shot(phi: Map, exact: Precise) -> Callable[[Number], Number]:
    """x* in mpmath, by Newton's method on the voltage that one period brings back to itself."""
    free, _, rough = _shot(phi)
    xp, period = exact.xp, exact.period if free.rate.has(TIME) else exact.xp.one
    *parameters, own_period = map(xp.number, exact.point)

    def flow(voltage: Number, until: Number) -> Number:
        for kernel_of in (best_kernel, general_kernel):
            stepper = Stepper(xp, kernel_of(free), phi.core.budget())
            lanes = stepper.prepare(parameters, own_period)
            end = stepper.next(lanes, xp.zero, xp.zero, voltage, until)
            if end.status == Status.STOPPED:
                return end.voltage
        raise phi.core.failure(end.status, "within a period")

    span = float(free.threshold - free.reset)
    step = span * xp.sqrt(exact.tolerance)

    def gain(v: Number) -> tuple[Number, Number]:
        end = flow(v, period)
        return end - v, (flow(v + step, period) - end) / step - 1

    start = exact.solve(gain, rough, span)
    return lambda t: flow(start, t % period) if t % period else start


def _shot(phi: Map) -> tuple[Equation, float, float]:
    """The equation with its threshold out of reach, its period, and x*(0)."""
    from scipy.optimize import brentq

    equation, is_leaky = phi.core.equation, hypotheses(phi).leaky
    if not is_leaky:
        raise InputError(
            "The periodic solution is unique only if the equation is leaky (H1), "
            f"{'which is undecided' if is_leaky is None else 'and this one is not'}."
        )
    period = phi.core.require_period("periodic_solution") if equation.rate.has(TIME) else 1.0
    reset, threshold = (float(values_at(phi, x, 0.0)) for x in (equation.reset, equation.threshold))
    for doublings in range(0, 24, 2):
        span = (threshold - reset) * 2**doublings
        lo, hi = threshold - span, threshold + span
        # A threshold that the solution from `hi` does not reach is as good as none.
        top, bottom = (sp.Rational(repr(x)) for x in (hi + span, lo))
        free = replace(equation, threshold=top, reset=bottom, refractory=sp.S.Zero)

        def gain(v: Any, free: Any = free) -> float:
            return float(drift(phi, free, np.zeros(1), np.array([period]), v)[0] - v)

        if gain(lo) > 0 > gain(hi):
            return free, period, brentq(gain, lo, hi, xtol=_ROOT_TOLERANCE * span)
    raise InputError("No periodic solution was found: the leak is too weak to hold the voltage.")
