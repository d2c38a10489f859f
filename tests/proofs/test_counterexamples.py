"""Models that are built to make a proof go wrong."""

import json
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import pytest
import sympy as sp
from flint import arb

import circlemaps as cm
from circlemaps.balls.ball_arithmetic import precision
from circlemaps.balls.ball_maps import ball_map
from circlemaps.proofs.checker import check

STORED = Path(__file__).parents[1] / "fixtures" / "certificates-1"


def neuron(*args, **options):
    return cm.spike_map(*args, engine="numpy", **options)


def lift(*args, **options):
    return cm.circle_map(*args, engine="numpy", **options)


def edited(name, **model):
    document = json.loads((STORED / f"{name}.json").read_bytes())
    document["model"] |= model
    return document


def rigid(shift, rotation, **parameters):
    """The claim that `x + shift` has this rotation number."""
    document = edited("rotation-mean")
    document["model"] = {"lift": f"x + {shift}", "variable": "x", "period": "1"}
    document["model"]["parameters"] = parameters
    document["statement"] |= {"lower": rotation, "upper": rotation}
    document["witness"]["order"] = {"hypothesis": "increasing"}
    return document


# Each is 0. In floating point, at the precision that sympy tries, it is not.
MISREAD = [
    ("floor(tanh(a))", "200"),
    ("floor(cos(a))", "1e-200"),
    ("floor(sqrt(1 - a))", "1e-130"),
    ("1 - Heaviside(acos(tanh(a)) - 1e-20)", "30"),
    ("sign(max(1e-20, acos(tanh(a))) - 1e-15) - 1", "30"),
]


@pytest.mark.parametrize(("zero", "value"), MISREAD)
def test_no_decision_of_sympys_is_taken_on_trust(zero, value):
    literal = zero.replace("(a)", f"({value})").replace("- a", f"- {value}")
    for rotation in ("1/4", "-1/2"):
        for document in (
            rigid(f"({zero})/4", rotation, a=value),
            rigid(f"({literal})/4", rotation),
            rigid("a/4", rotation, a=literal),
        ):
            with pytest.raises(cm.CertificateError):
                check(document)
    for f in (lift(f"x + {zero}", params={"a": value}), lift(f"x + {literal}")):
        with suppress(cm.UndecidedError):
            assert f.enclose(0).contains(0)


def test_decisions_that_balls_confirm_are_kept():
    assert check(rigid("floor(a*pi)/4 + abs(1 - sqrt(2)) - sqrt(2)", "1/2", a="2"))


def test_constants_on_which_sympy_fails_or_hangs():
    assert check(rigid("a", "1/3", a="Piecewise((1/3, 0 < 0.09), (1, True))"))
    for document in (rigid("asin(cos(1e300))", "0"), rigid("asin(cos(a))", "0", a="1e300")):
        with pytest.raises(cm.CertificateError):
            check(document)


@pytest.mark.parametrize("term", ["a**b", "sin(exp(exp(b)))", "floor(exp(a*b))", "exp(b*log(a))"])
def test_parameters_cannot_make_a_vast_number(term):
    with pytest.raises(cm.CertificateError, match="too large"):
        check(rigid(term, "0", **{k: x for k, x in (("a", "9"), ("b", "1e300")) if k in term}))


def test_the_derivative_at_a_switch_is_not_that_of_the_point_alone():
    # The two halves make a sine, but at 0 both are switched on.
    f = lift("x + (max(sin(2*pi*x), 0) + min(sin(2*pi*x), 0))/10")
    assert f.enclose_derivative((-1e-9, 1e-9)).contains(1 + arb.pi() / 5)
    for phi in (f, neuron("dV/dt = 2 - V + sign(sin(2*pi*t))/2")):
        with pytest.raises(cm.UndecidedError, match="only known"):
            phi.enclose_derivative(0)
    start = neuron("dV/dt = I(t)", inputs={"I": cm.Signal([2, 2], dt=1)})
    with pytest.raises(cm.UndecidedError, match="one side"):
        start.enclose_derivative(0)
    assert start.enclose_derivative((0, 0.25)).contains(1)


@pytest.mark.parametrize(
    "phi",
    [
        lift("x + atan(tan(pi*x))/4"),
        neuron("dV/dt = 1 + square(2*pi*t)/10", threshold="0.3 + atan(tan(pi*t))/8"),
    ],
)
def test_a_jump_that_the_derivative_hides_is_not_called_smooth(phi):
    with pytest.raises(cm.UndecidedError):
        phi.enclose_derivative((0.2, 0.6), 5)


def test_jumps_are_not_listed_for_a_range_in_which_they_pass_the_start():
    source = lift("x + frac(x + a)/2", params={"a": 0}).core.formula
    with precision(96):
        signs = [
            ball_map(source, [(Fraction(1, 10), upper)], period=sp.S.One).formula.jumps
            for upper in (Fraction(2, 10), Fraction(16, 10))
        ]
    assert signs == [{-1}, None]


def test_non_conjugacy_says_what_it_proves():
    # On the circle this is the rotation by 1/2, but its lift is not x + 1/2 + a constant.
    verdict = cm.prove_not_conjugate(lift("x + 1/2 + floor(2*frac(x))"), "1/2")
    assert "h(φ) − h a constant" in verdict.reason


@pytest.mark.parametrize(
    "changes",
    [{"reset": "V = 0 # , a = 7"}, {"equations": "dV/dt = -V + a + b*sin(2*pi*t) # , a = 7"}],
)
def test_a_comment_cannot_pose_as_part_of_the_statement(changes):
    assert "a = 7" not in check(edited("rotation-periodic-orbit", **changes)).text


@pytest.mark.parametrize(
    "phi",
    [
        neuron("dV/dt = 1.6 - V + sin(2*pi*t)", noise="dt", params={"dt": 0.1}),
        neuron("dV/dt = 1.6 - V + sin(2*pi*t/T); T = 1/f", period="T", params={"f": 1}),
        neuron("dV/dt = I(mod(t, 1)) - V", inputs={"I": cm.Signal([1, 2.2], dt=0.5)}),
        neuron("dV/dt = I(t) - V", inputs={"I": cm.Signal([1, 2.2], 0.5, start=7.3)}, period=1),
        neuron("dV/dt = I(-2*t) - V", inputs={"I": cm.Signal([1, 2.2, 9], dt=1)}, period=1),
    ],
)
def test_the_certificates_model_is_the_maps(phi):
    orbit = cm.enclose_lyapunov_exponent(phi, "1:1").certificate.statement.claim["phase"][0]
    assert phi(float(orbit)) - float(orbit) == pytest.approx(1, abs=1e-12)


def test_a_whole_power_that_is_a_parameter():
    found = neuron("dV/dt = 2 - V**n + sin(2*pi*t)", params={"n": 3}).enclose(0, 20)
    assert abs(found - arb("0.41023969954497600142960555")) < 1e-15


def test_an_enclosure_may_begin_where_a_signal_does():
    phi = neuron("dV/dt = I(t)", inputs={"I": cm.Signal([2, 2], dt=1, start=0.1)})
    assert abs(phi.enclose(0.1) - 0.6) < 1e-15
    assert abs(phi.enclose((0.1, 0.3)) - 0.7) < 0.1001
    for early in (0.0999999999, (0.0999999999, 0.3)):
        with pytest.raises(cm.EvaluationError):
            phi.enclose(early)
