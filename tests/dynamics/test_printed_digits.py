"""A result prints the digits that were asked for, and no digit that is wrong."""

import pickle
from decimal import Decimal

import mpmath
import pytest

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
SMOOTH = LEAKY.at(a=4, b=1)
PERFECT = cm.spike_map("dV/dt = sqrt(2) + cos(2*pi*t)")
SQUARE = cm.spike_map(cm.models.square_wave(T=0.56))
FIXED = LEAKY.at(a=1.6, b=0.3)
DIGITS = 25


def charge(x):
    return x + mpmath.sin(2 * mpmath.pi * x) / (2 * mpmath.pi * mpmath.sqrt(2))


def fixed_phase():
    """x*(t)(1 - 1/e) = 1, where x* = a + b sin(2πt - atan 2π)/sqrt(1 + 4π²)."""
    omega, excess = 2 * mpmath.pi, 1 / (1 - mpmath.exp(-1)) - mpmath.mpf("1.6")
    sine = excess * mpmath.hypot(1, omega) / mpmath.mpf("0.3")
    return (mpmath.asin(sine) + mpmath.atan(omega)) / omega


def exponent():
    current = mpmath.mpf("1.6") + mpmath.mpf("0.3") * mpmath.sinpi(2 * fixed_phase())
    return mpmath.log(current / (current - 1)) - 1


def later_spike():
    """The 1:2 spike, in a high half: the periodic solution there is 1/(1 - exp(-2T))."""
    period, swing = mpmath.mpf("0.56"), mpmath.mpf("0.8")
    lack = mpmath.mpf("1.9") - 1 / (1 - mpmath.exp(-2 * period))
    return 3 * period / 2 + mpmath.log(swing / (1 + mpmath.exp(-period / 2)) / lack)


def reference():
    return mpmath.mpf("0.2877789932429960581707155142615234")


def third():
    return mpmath.mpf(1) / 3


CANDIDATE = "x + sin(2*pi*x)/(2*pi*sqrt(2))"
CASES = {
    "series": (lambda n: cm.conjugacy(SMOOTH, n).rotation, reference),
    "rotation": (lambda n: cm.conjugacy(PERFECT, n).rotation, lambda: mpmath.sqrt(0.5)),
    "h": (lambda n: cm.conjugacy(PERFECT, n)("1/3"), lambda: charge(third())),
    "cdf": (lambda n: cm.invariant_measure(PERFECT, digits=n).cdf("1/3"), lambda: charge(third())),
    "candidate": (
        lambda n: cm.check_conjugacy(PERFECT, CANDIDATE, digits=n).rotation,
        lambda: mpmath.sqrt(0.5),
    ),
    "mean": (lambda n: cm.interval_distribution(PERFECT, digits=n).mean, lambda: mpmath.sqrt(0.5)),
    "mean of atoms": (lambda n: cm.interval_distribution(LEAKY.at(a=3.5), digits=n).mean, third),
    "atom": (lambda n: cm.invariant_measure(FIXED, digits=n).atoms[0], fixed_phase),
    "phase": (lambda n: cm.periodic_orbits(FIXED, digits=n)[0].phases[0], fixed_phase),
    "exponent": (lambda n: cm.lyapunov_exponent(FIXED, digits=n).per_spike, exponent),
    "attractor": (lambda n: cm.attractors(SQUARE, digits=n)[1].times[0], later_spike),
    "jump": (lambda n: cm.circle_map("x + 0.1 + floor(x)/3 - x/3").jumps(digits=n)[0].size, third),
}


@pytest.mark.parametrize("name", CASES)
def test_a_result_prints_as_its_formula_rounds(name):
    compute, formula = CASES[name]
    found = compute(DIGITS)
    with mpmath.workdps(60):
        assert str(found) == mpmath.nstr(formula(), DIGITS)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_value_near_zero_prints_only_the_places_that_are_known():
    value = cm.conjugacy(PERFECT, 12)("1e-8")
    assert Decimal(str(value)) == Decimal("1.7071e-8")  # 1 + 1/sqrt(2), to 12 decimal places


def test_summaries_of_few_digits_show_no_more():
    assert "(-0.22593 per spike" in repr(cm.lyapunov_exponent(FIXED, digits=5))
    assert "multiplier=0.798, phases=[0.162]" in repr(cm.periodic_orbits(FIXED, digits=3))
