import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from flint import arb, ctx, fmpq

import circlemaps as cm


def neuron(*args, **options):
    return cm.spike_map(*args, engine="numpy", **options)


LEAKY = neuron(cm.models.leaky())


def agrees(found, value, error):
    """Whether a ball meets a value that is known to within `error`."""
    with ctx.workprec(600):
        return found.overlaps(arb(value) + arb(0, error))


def leaky_spike(a, b, start):
    """The first crossing, by a scan in doubles and mpmath's root finder; and its derivative."""

    def gap(t, lib, a, b, start):
        w = 2 * lib.pi
        now, then = (
            a + b * (lib.sin(w * x) - w * lib.cos(w * x)) / (1 + w * w) for x in (t, start)
        )
        return now - then * lib.exp(start - t) - 1

    grid = start + np.arange(200_000) / 20_000
    first = np.argmax(gap(grid, np, a, b, start) >= 0)
    a, b, start = (mpmath.mpf(repr(x)) for x in (a, b, start))
    t = mpmath.findroot(lambda t: gap(t, mpmath, a, b, start), grid[[first - 1, first]].tolist())
    before, after = (a + b * mpmath.sinpi(2 * x) for x in (start, t))
    return t, before * mpmath.exp(start - t) / (after - 1)


@pytest.mark.parametrize("seed", range(40))
def test_enclosures_hold_the_closed_form_and_are_tight(seed):
    rng = random.Random(seed)
    a, b, t = (round(rng.uniform(*span), 5) for span in ((1.1, 4), (0, 6), (-3, 3)))
    digits, phi = rng.choice([10, 30, 60]), LEAKY.at(a=a, b=b)
    with mpmath.workdps(100):
        expected = leaky_spike(a, b, t)
    for found, value in zip(
        (phi.enclose(t, digits), phi.enclose_derivative(t, digits)), expected, strict=True
    ):
        with ctx.workprec(600):
            assert found.contains(arb(value))
        assert found.rad() < abs(float(value)) * 10.0**-digits


MODELS = {
    "cubic": lambda: neuron(cm.models.cubic_leak()),
    "conductance": lambda: neuron(cm.models.conductance_based()),
    "SI units": lambda: neuron(cm.models.leaky_si()),
    "square wave": lambda: neuron(cm.models.square_wave()),
    "quasiperiodic": lambda: neuron(cm.models.two_square_waves()),
    "moving": lambda: neuron(cm.models.modulated_threshold_and_reset()),
    "refractory": lambda: neuron("dV/dt = 1.5 - V + max(0, sin(3*t) + sin(7*t))", refractory=0.1),
    "corner in V": lambda: neuron("dV/dt = 1.5 - abs(V - 0.4) + sawtooth(5*t)"),
    "zero leak": lambda: neuron("dV/dt = 2 - g*V + sin(t)", params={"g": 0}),
    "functions": lambda: neuron("dV/dt = 3 + tanh(V)*cos(t) + sqrt(V + 2) - 1/(2 + V)"),
    "signal": lambda: neuron(
        "dV/dt = I(t) - V",
        inputs={"I": cm.Signal([1.2, 2, 0.7, 1.6], dt=0.3, interpolation="linear")},
        period=0.9,
    ),
    "explicit": lambda: cm.circle_map("x + 0.3 + exp(sin(2*pi*x))/9", engine="numpy"),
}


@pytest.mark.parametrize("name", MODELS)
def test_enclosures_hold_the_mpmath_engines_values(name):
    phi, t = MODELS[name](), round(random.Random(name).uniform(0, 2), 4)
    for ours, theirs in ((phi.enclose, phi), (phi.enclose_derivative, phi.derivative)):
        found, value = ours(t, 10), theirs(t, digits=36)
        assert agrees(found, value, abs(float(value)) * 1e-35)
        assert found.rad() <= abs(float(value)) * 1e-10


@pytest.mark.parametrize(
    ("model", "t", "expected"),
    [
        (cm.models.leaky(), 0, "0.2938695176111647812413919463879637152429985254633"),
        (cm.models.cubic_leak(), 0, "0.41023969954497600142960555"),
        (cm.models.quadratic(), 0, "2.649776759197872894177468981"),
        (cm.models.non_leaky(), 0.4, "1.222999151882032715732344858"),
    ],
)
def test_reference_values(model, t, expected):
    assert agrees(neuron(model).enclose(t, 50), expected, 10.0 ** (2 - len(expected)))


@pytest.mark.parametrize(("name", "span"), [("square wave", (0, 1.2)), ("cubic", (0.1, 0.3))])
def test_an_interval_holds_every_image_and_little_more(name, span):
    phi = MODELS[name]()
    images = phi(np.linspace(*span, 200))
    found = phi.enclose(span)
    assert found.lower() < images.min() + 1e-12
    assert found.upper() > images.max() - 1e-12
    assert 2 * found.rad() < np.ptp(images) * 1.001


def test_an_interval_across_a_jump_and_a_turning_point():
    phi, times = neuron(cm.models.leaky_two_harmonics()), np.linspace(0.1, 0.9, 40_001)
    images, found = phi(times), phi.enclose(arb(0.5, 0.4))
    assert np.diff(images).max() > 0.1
    assert found.lower() < images.min() < images.max() < found.upper()
    assert 2 * found.rad() < np.ptp(images) + 0.01
    with pytest.raises(cm.UndecidedError, match=r"0\.7992509"):
        phi.enclose_derivative((0.79, 0.81))


def test_the_derivative_across_a_corner_holds_both_sides():
    f = cm.circle_map("x + abs(frac(x) - 1/2)/4", engine="numpy")
    found = f.enclose_derivative((-0.1, 0.1))
    assert abs(found.lower() - 0.75) < 1e-6
    assert abs(found.upper() - 1.25) < 1e-6


def test_a_ball_does_not_swell_along_an_orbit():
    phi, t = LEAKY.at(a=4, b=1), arb(0, 1e-20)
    for _ in range(300):
        t = phi.enclose(t)
    assert 3e-21 < t.rad() < 3e-20


def test_the_briefest_crossing_is_the_first():
    # V = sin(t) is above 1 − 1e-40 for a time of 3e-20.
    phi = neuron("dV/dt = cos(t)", threshold="1 - d", params={"d": Fraction(1, 10**40)})
    with ctx.workprec(600):
        assert phi.enclose(0).contains((1 - arb(fmpq(1, 10**40))).asin())


def test_an_exact_grazing_is_undecided():
    with pytest.raises(cm.UndecidedError, match="bits"):
        neuron("dV/dt = cos(t) + Heaviside(t - 2)").enclose(0)


def test_a_falling_threshold_fires_at_once():
    phi = neuron("dV/dt = 2 - V", threshold="1 + 0.3*square(2*pi*t)")
    assert phi.enclose(0).contains(0.5)
    assert phi.enclose_derivative(0).is_zero()


def test_a_time_exactly_on_a_jump():
    f = cm.circle_map("x + Heaviside(frac(x) - 0.3)/5", engine="numpy")
    assert f.enclose(0.3).contains(0.5)
    assert f.enclose(0.3).rad() < 1e-30


@pytest.mark.parametrize("equation", ["dV/dt = 0.5 - V + sin(2*pi*t)", "dV/dt = 0.5 - V**3"])
def test_silence_is_proved(equation):
    with pytest.raises(cm.NeverFiresError, match="proved"):
        neuron(equation).enclose(0, 5)


def test_a_spike_that_is_long_in_coming_is_not_silence():
    phi = LEAKY.at(a="1 - 2/sqrt(1 + 4*pi**2) + 1e-9")
    assert agrees(phi.enclose(0), "20.474871240291444", 1e-8)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: LEAKY.enclose(float("nan")), cm.InputError),
        (lambda: LEAKY.enclose(arb("nan")), cm.InputError),
        (lambda: LEAKY.enclose((1, 0)), cm.InputError),
        (lambda: LEAKY.enclose(0, digits=0), cm.InputError),
        (lambda: LEAKY.at(a=[2, 3]).enclose(0), cm.InputError),
        pytest.param(
            lambda: neuron("dV/dt = 2 + 1/(0.5 - V)").enclose(0, 5),
            cm.Error,
            marks=pytest.mark.slow,
        ),
        (lambda: neuron("dV/dt = 1", reset="2*cos(t)").enclose(0), cm.UndecidedError),
        (
            lambda: neuron("dV/dt = I(t)", inputs={"I": cm.Signal([0.1, 0.1], dt=1)}).enclose(0),
            cm.EvaluationError,
        ),
    ],
)
def test_what_has_no_enclosure_raises(call, error):
    with pytest.raises(error):
        call()
