import math
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import circlemaps as cm
from circlemaps import models
from circlemaps.maps.neuron.periodic_solution import precise_periodic_solution
from circlemaps.model.values import Value

EDGE = "1 - 2/sqrt(1 + 4*pi**2)"
T, F = True, False


def neuron(*args, **options):
    return cm.spike_map(*args, engine="numpy", **options)


def answers(found):
    return found.leaky, found.above_reset, found.continuous, found.fires


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (models.leaky(a=4), (T, T, T, T)),
        (models.leaky(a=3), (T, T, T, T)),  # the flow on the threshold only touches zero
        (models.leaky(a="3 - 1e-25"), (T, T, F, T)),
        (models.leaky(a=2), (T, F, F, T)),
        (models.leaky(a="2 + 1e-25"), (T, T, F, T)),
        (models.leaky(a=EDGE), (T, F, F, F)),
        (models.leaky(a=EDGE + " + 1e-20"), (T, F, F, T)),
        (models.leaky_two_harmonics(), (T, F, F, T)),
        (models.leaky_two_harmonics(a=2.600001), (T, T, T, T)),  # the least drive is a - 1.6
        (models.leaky_si(), (T, T, T, T)),  # R*(I0 - I1) is exactly the threshold
        (models.perfect(), (F, F, F, T)),
        (models.perfect(a=0), (F, F, F, F)),
        (models.cubic_leak(a=2.5), (T, T, T, T)),
        (models.cubic_leak(a=0.8, b=2), (T, F, F, T)),
        (models.cubic_leak(a=0.5), (T, F, F, F)),
        (models.quadratic(), (F, T, T, T)),
        (models.quadratic(a=-1), (F, T, F, F)),
        (models.non_leaky(), (F, T, F, T)),
        (models.square_wave(), (T, T, T, T)),
        (models.square_wave(I=0.95), (T, T, F, T)),  # x* peaks at I + A*tanh(T/4)
        (models.square_wave(I=0.88), (T, T, F, F)),
        (models.two_square_waves(), (T, T, F, T)),
        (cm.Model("dV/dt = -V + 2"), (T, T, T, T)),
        (cm.Model("dV/dt = -V + 1"), (T, T, F, F)),
        (cm.Model("dV/dt = 0.1 + square(2*pi*t)"), (F, F, F, T)),
        (cm.Model("dV/dt = -V + 1.2 + sin(t) + sin(sqrt(2)*t)"), (T, F, F, T)),
        (cm.Model("dV/dt = -V + 3.1 + sin(t) + sin(sqrt(2)*t)"), (T, T, T, T)),
        (cm.Model("dV/dt = -V + 2", threshold="1 + square(2*pi*t)/5"), (F, T, F, T)),
        (cm.Model("dV/dt = -V + 2", reset="square(2*pi*t)/5"), (F, F, F, T)),
    ],
)
def test_the_four_answers(model, expected):
    assert answers(neuron(model).hypotheses()) == expected


@pytest.mark.slow
def test_a_dip_that_no_grid_would_see():
    dip = "2.001*exp(-1e16*sin(pi*(t - 0.123456789))**2)"
    found = neuron(f"dV/dt = -V + 2 - {dip}").hypotheses(window=(0, 1))
    assert found.above_reset is False
    assert found.witnesses["above_reset"].t == pytest.approx(0.123456789, abs=1e-9)


@pytest.mark.slow
def test_witnesses_are_where_it_fails():
    found = neuron(models.leaky(a=1.5)).hypotheses()
    assert found.witnesses.keys() == {"above_reset", "continuous"}
    for name, level in (("above_reset", 0), ("continuous", 1)):
        witness = found.witnesses[name]
        flow = -level + 1.5 + 2 * math.sin(2 * math.pi * witness.t)
        assert flow == pytest.approx(witness.value)
        assert flow < 0
    witness = neuron(models.quadratic()).hypotheses().witnesses["leaky"]
    assert witness.value == -2 * witness.voltage * 10 < 0
    silent = neuron(models.leaky(a=0.3))
    assert silent(silent.hypotheses().witnesses["fires"].t) == math.inf
    assert pickle.loads(pickle.dumps(found)) == found
    assert "fails at t = 0.75" in repr(found)


@pytest.mark.slow
def test_the_conditions_of_section_2_5():
    current, a, b, omega = sp.symbols("I A B omega")
    gain = sp.sqrt(1 + omega**2)
    expected = {
        "leaky": 1 - abs(a - b) * gain,
        "above_reset": current - abs(b) * gain,
        "continuous": current - 1 - abs(a) * gain,
        "fires": current + abs(a) - 1,
    }
    phi, rng = neuron(models.modulated_threshold_and_reset()), np.random.default_rng(0)
    conditions = phi.hypotheses().conditions
    for name, margin in expected.items():
        assert sp.simplify(conditions[name].lhs - conditions[name].rhs - margin) == 0
    for values in rng.uniform([0.7, -0.3, -0.3, 1], [2.5, 0.3, 0.3, 8], (6, 4)).round(2):
        point = dict(zip((current, a, b, omega), values, strict=True))
        found = phi.at(**{str(k): v for k, v in point.items()}).hypotheses()
        assert {k: getattr(found, k) for k in expected} == {
            k: bool(margin.subs(point) > 0) for k, margin in expected.items()
        }


def test_what_cannot_be_known_is_undecided():
    current = cm.Signal([1.5, 2, 0.5, 3, 3, 3], dt=1)
    found = neuron("dV/dt = -V + I(t)", inputs={"I": current}).hypotheses()
    assert answers(found) == (T, T, F, None)
    assert 2 <= found.witnesses["continuous"].t < 3
    assert neuron("dV/dt = 2 - Heaviside(V - 0.5)").hypotheses().continuous is None


def test_a_window():
    phi = neuron("dV/dt = -V + 2*Heaviside(t)")
    assert answers(phi.hypotheses())[1] is False
    assert answers(phi.hypotheses(window=(0, math.inf))) == (T, T, T, T)
    with pytest.raises(cm.InputError, match="window"):
        phi.hypotheses(window=(1, 0))


def test_explicit_maps():
    sine = models.sine_circle_map(k=1)
    assert (*answers(sine.hypotheses()), sine.hypotheses().increasing) == (None, None, T, T, T)
    assert sine.at(k="1 + 1e-20").hypotheses().increasing is False
    assert cm.circle_map("floor(x) + frac(x)/2").hypotheses().continuous is False
    assert cm.circle_map("floor(x) + frac(x)**2").hypotheses().continuous is True


def test_a_reset_that_meets_the_threshold_is_refused():
    with pytest.raises(cm.InputError, match="not below the threshold"):
        neuron("dV/dt = 2 - V", reset="1.1*sin(t)").hypotheses()


@pytest.mark.parametrize("model", [models.modulated_threshold_and_reset(), models.leaky_si()])
def test_the_standard_form_is_the_same_map(model):
    phi = neuron(model)
    standard, t = phi.standard_form(), np.linspace(0, phi.period, 7)
    assert (standard.model.threshold, standard.model.reset) == (1, 0)
    assert standard(t) == pytest.approx(phi(t), rel=1e-12)
    assert answers(standard.hypotheses())[:2] == answers(phi.hypotheses())[:2]


def test_a_held_voltage_has_no_standard_form():
    with pytest.raises(cm.InputError, match="refractory"):
        neuron("dV/dt = 2 - V", reset="sin(t)/10", refractory=0.1).standard_form()


@pytest.mark.slow
def test_the_periodic_solution():
    t, omega = np.linspace(0, 1, 5), 2 * np.pi
    forced = 2.5 + 2 * (np.sin(omega * t) - omega * np.cos(omega * t)) / (1 + omega**2)
    assert neuron(models.leaky()).periodic_solution(t) == pytest.approx(forced)
    peak = neuron(models.square_wave()).periodic_solution(0)
    assert peak == pytest.approx(1.5 + 0.4 * math.tanh(1.15 / 4), abs=1e-13)
    settled = solve_ivp(
        lambda s, v: 2 - v**3 + np.sin(omega * s),
        (-10, 1),
        [0],
        "DOP853",
        t,
        rtol=1e-12,
        atol=1e-12,
    )
    assert neuron(models.cubic_leak()).periodic_solution(t) == pytest.approx(settled.y[0], abs=1e-9)
    with pytest.raises(cm.InputError, match="leaky"):
        neuron(models.quadratic()).periodic_solution(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("-V + 2 + sin(t)", "2 + (sin(t) - cos(t))/2"),
        pytest.param("-V**3 + cos(t) + (2 + sin(t))**3", "2 + sin(t)", marks=pytest.mark.slow),
        ("-V + square(t)", "1 - 2*exp(2*pi - t)/(1 + exp(-pi))"),  # for t in [2π, 3π]
        ("2 - V**3", "2**(1/3)"),
    ],
)
def test_the_periodic_solution_to_many_digits(rate, expected):
    found = precise_periodic_solution(cm.spike_map(f"dV/dt = {rate}"), Value.of(7, "t"), 25).item()
    assert str(found) == str(sp.N(sp.S(expected).subs("t", 7), 25))


@pytest.mark.slow
def test_a_hidden_zero_leaves_undecided_what_depends_on_it():
    zero = "(atan(1/2) + atan(1/3) - pi/4)"  # Euler's formula, which no ball confirms
    found = cm.spike_map(f"dV/dt = 1 + {zero}*V + sin(2*pi*t)", engine="numpy").hypotheses()
    assert found.leaky is not True
    assert found.above_reset is False
    assert found.fires is not False
