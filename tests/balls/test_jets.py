import mpmath
import pytest
import sympy as sp
from flint import arb

import circlemaps as cm
from circlemaps.balls.ball_arithmetic import Budget, precision
from circlemaps.balls.ball_maps import ball_map
from circlemaps.balls.jets import jet
from circlemaps.balls.tape import Tape
from circlemaps.model.equation import TIME, VOLTAGE
from circlemaps.model.functions import SMOOTH


@pytest.mark.parametrize("function", [*SMOOTH, sp.sqrt, lambda u: u**-3, lambda u: u**u])
def test_recurrences_give_the_taylor_coefficients(function):
    expr = function(TIME**2 / 3 + VOLTAGE / 5)
    along = sp.lambdify(TIME, expr.subs(VOLTAGE, sp.exp(TIME - 1)), "mpmath")
    with mpmath.workdps(60), precision(100):
        found = Tape((VOLTAGE, expr), {}, for_series=True).solution(arb(1), arb(1), 6)[2]
        for ours, theirs in zip(found, mpmath.taylor(along, 1, 6), strict=True):
            assert ours.overlaps(arb(theirs) + arb(0, 1e-45))
            assert ours.rad() < 1e-22


@pytest.mark.parametrize(
    ("equation", "voltage"),
    [
        ("dV/dt = 3 - V", lambda r, h: 3 + (r - 3) * mpmath.exp(-h)),
        ("dV/dt = 1 + V**2", lambda r, h: mpmath.tan(mpmath.atan(r) + h)),
    ],
)
@pytest.mark.parametrize("radius", [0, 2**-8])
def test_jets_hold_the_derivatives_of_the_map(equation, voltage, radius):
    phi = cm.spike_map(equation, "1 + sin(t)/10", "cos(2*t)/5", "1/8", engine="numpy")

    def spike(t):
        reset, start = mpmath.cos(2 * t) / 5, t + mpmath.mpf(1) / 8
        return mpmath.findroot(
            lambda s: voltage(reset, s - start) - 1 - mpmath.sin(s) / 10, start + 0.6
        )

    with mpmath.workdps(40), precision(100):
        f = ball_map(phi.core.formula, [], (), 2 * sp.pi)
        found = jet(f, arb(0.25, radius), 5, arb(radius / 256 + 1e-20), Budget(1e7))
        for t in {0.25 - radius, 0.25, 0.25 + radius}:
            for ours, theirs in zip(found, mpmath.taylor(spike, t, 4), strict=True):
                assert ours.overlaps(arb(theirs) + arb(0, 1e-32))
                assert ours.rad() < 1e-15 + 50 * radius
