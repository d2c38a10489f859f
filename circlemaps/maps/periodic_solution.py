"""The periodic solution x* of a leaky equation without its threshold."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from circlemaps.errors import InputError
from circlemaps.maps.conditions import forced_response
from circlemaps.maps.graph import values_at
from circlemaps.model.equation import TIME
from circlemaps.model.values import Floats

if TYPE_CHECKING:
    from circlemaps.maps.spike_map import SpikeMap


def periodic_solution(phi: "SpikeMap", t: Floats) -> Floats:
    from scipy.optimize import brentq

    equation, hypotheses = phi._equation, phi.hypotheses()
    if hypotheses.periodic_solution is not None and (formula := forced_response(equation)):
        return np.array(values_at(phi, formula[1], t))
    if not hypotheses.leaky:
        raise InputError(
            "The periodic solution is unique only if the equation is leaky (H1), "
            f"{'which is undecided' if hypotheses.leaky is None else 'and this one is not'}."
        )
    period = phi._require_period("periodic_solution") if equation.rate.has(TIME) else 1.0
    reset, threshold = (float(values_at(phi, x, 0.0)) for x in (equation.reset, equation.threshold))
    for doublings in range(0, 24, 2):
        span = (threshold - reset) * 2**doublings
        lo, hi = threshold - span, threshold + span
        # A threshold that the solution from `hi` does not reach is as good as none.
        top, bottom = (sp.Rational(repr(x)) for x in (hi + span, lo))
        free = replace(equation, threshold=top, reset=bottom, refractory=sp.S.Zero)

        def gain(v: Any, free: Any = free) -> float:
            return float(phi._drift(free, np.zeros(1), np.array([period]), v)[0] - v)

        if gain(lo) > 0 > gain(hi):
            start = brentq(gain, lo, hi, xtol=1e-15 * span)
            return phi._drift(free, np.zeros(t.size), t.ravel() % period, start).reshape(t.shape)
    raise InputError("No periodic solution was found: the leak is too weak to hold the voltage.")
