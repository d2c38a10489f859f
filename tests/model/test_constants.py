"""Constants that floating point gets wrong, against mpmath with thousands of digits."""

import pickle
import random
import traceback
from contextlib import suppress
from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from sympy.core.cache import clear_cache

import circlemaps as cm
from circlemaps.model.values import exact

MP = mpmath.MPContext()
MP.dps = 2500
ROW_2 = "((log(tanh(c))**2)**b - log(tanh(c)))*exp(2*c)/16"
NEARLY_PI = MP.nstr(MP.pi, 150)


def lift(*args, **options):
    return cm.circle_map(*args, engine="numpy", **options)


def neuron(*args, **options):
    return cm.spike_map(*args, engine="numpy", **options)


def holds(ball, true):
    middle, radius = (MP.mpf(tuple(map(int, x.man_exp()))) for x in (ball.mid(), ball.rad()))
    return abs(middle - true) <= radius + MP.mpf(10) ** -1000


def test_the_fractional_part_of_a_number_just_below_one():
    f, true = lift("x + sin(frac(tanh(20)))"), MP.sin(MP.tanh(20))
    rho = cm.rotation_number(f, prove=True)
    lower, upper = (Fraction(rho.certificate.statement.claim[k]) for k in ("lower", "upper"))
    assert lower < Fraction(MP.nstr(true, 60)) < upper < lower + Fraction(1, 10**6)
    assert f(0) == pytest.approx(float(true), abs=1e-15)
    assert abs(MP.mpf(f(0, digits=40)) - true) < 1e-39


@pytest.mark.slow
@pytest.mark.parametrize("c", [20, 100, 1000])
def test_a_power_of_a_power_of_a_tiny_number(c):
    # log(tanh(c)) is about -2*exp(-2*c), so the refractory period is about 1/4.
    phi = neuron("dV/dt = 2", period=1, refractory=ROW_2, params={"c": c, "b": 0.5})
    true = 0.5 - MP.log(MP.tanh(c)) * MP.exp(2 * c) / 8
    with suppress(cm.Error):
        assert float(cm.rotation_number(phi, prove=True)) == pytest.approx(0.75)
    with suppress(cm.EvaluationError):
        assert phi(0) == pytest.approx(0.75)
    assert holds(phi.enclose(0), true)
    assert abs(MP.mpf(phi(0, digits=30)) - true) < 1e-29


def test_doubles_refuse_a_part_that_they_spoil():
    f = lift("x + floor(a/b)/10", params={"a": 0.3, "b": 0.1})
    with pytest.raises(cm.EvaluationError, match=r"a, b alone is 0\.3, but comes out as 0\.2"):
        f(0)
    with pytest.raises(cm.EvaluationError, match="in doubles"):  # in which it underflows
        lift("x + sign(exp(-a))/4", params={"a": 1000})(0)
    assert f.at(a=0.35)(0) == pytest.approx(0.3)
    assert abs(MP.mpf(f(0, digits=30)) - MP.mpf("0.3")) < 1e-30


def test_a_tame_constant_may_have_a_part_that_cancels():
    assert lift("x + sin(1 - atan(1e150*sin(exp(1e-200) - 1)))")(0) == float(MP.sin(1))


def test_a_wave_of_a_vast_number():
    assert lift("x + asin(cos(1e300))")(0) == float(MP.asin(MP.cos(10**300)))


def test_terms_that_cancel_beside_the_variable():
    k = int(MP.pi * 10**200)
    assert lift(f"x + 1e200*pi - {k}")(0) == float(MP.pi * 10**200 - k)


def test_a_constant_at_a_jump_that_no_ball_can_see_is_refused():
    with pytest.raises(cm.InputError, match="cannot be decided"):
        lift("x + floor(sin(1)**2 + cos(1)**2)/4")
    assert lift("x + 1/4 + abs(sin(1)**2 + cos(1)**2 - 1)")(0) == 0.25


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("exp(log(2)) + sin(pi/6) + tan(atan(3))", sp.Rational(11, 2)),
        ("asin(sin(2)) + acos(-cos(4)) + atan(tan(5)) + asin(cos(1))", 6 - 3 * sp.pi / 2),
        ("(sin(1)^3)^(1/3) - sin(1) + sqrt(log(sin(1))^2) + log(sin(1))", 0),
        ("sin(2*pi - 1) + sin(1)", 0),
        ("(1 + sqrt(2))/(1 + sqrt(2))", 1),
        ("floor((1 + sqrt(2))*(sqrt(2) - 1))", 1),
        ("1/(1 - exp(-1))", 1 / (1 - sp.exp(-1))),
        ("floor(exp(pi*sqrt(163)))", 640320**3 + 743),
    ],
)
def test_exact_identities_still_hold(text, meant):
    assert exact(text, "x") == meant


def test_sympy_objects_are_read_without_being_worked_out():
    x, below_one = sp.Symbol("x"), sp.tanh(200)
    zero = sp.floor(below_one, evaluate=False)
    for f in (lift(x + zero / 4), lift("x + a/4", params={"a": zero})):
        assert f(0) == 0
        assert f.enclose(0) == 0
    f = lift("x + floor(a)/4 + 1/8", params={"a": below_one})
    assert cm.rotation_number(f, prove=True).certificate.statement.claim["lower"] == "1/8"
    assert lift("floor(x) + 1/2").enclose(below_one) == 0.5


def test_hypotheses_are_not_decided_in_floating_point():
    # The slope is 1 + 2*cos(2*pi*x) if the floor is 0, as it is, and 1 if it is 1.
    for floor, params in (("floor(tanh(a))", {"a": 200}), ("floor(tanh(200))", None)):
        f = lift(f"x + (1 - {floor})*sin(2*pi*x)/pi", params=params)
        assert f.hypotheses().increasing is False


@pytest.mark.parametrize("at_zero", [0, sp.S.Half, 1, sp.Rational(1, 3)])
def test_heaviside_has_the_value_at_zero_that_it_is_given(at_zero):
    x, a = sp.symbols("x a")
    for f in (
        lift(x + sp.Heaviside(a, at_zero) / 4, params={"a": 0}),
        lift(f"x + Heaviside(a, {at_zero})/4", params={"a": 0}),
    ):
        assert [f.at(a=a)(0) for a in (-1, 0, 1)] == pytest.approx([0, float(at_zero) / 4, 0.25])
        claim = cm.rotation_number(f, prove=True).certificate.statement.claim
        assert Fraction(claim["lower"]) == Fraction(claim["upper"]) == Fraction(str(at_zero)) / 4


def test_a_shown_step_can_be_given_again():
    shown = lift("x + Heaviside(a)/4", params={"a": 0}).expression
    assert str(shown) == "x + Heaviside(a)/4"
    assert lift(shown, params={"a": 0})(0) == 0.25


def test_a_kernel_may_have_irrational_constants():
    synapse = cm.Synapse([0], "log(3)*t*exp(1 - t*log(2))")
    assert synapse(1.0) == pytest.approx(float(MP.log(3) * MP.e / 2))
    with pytest.raises(cm.InputError, match="cannot grow"):
        cm.Synapse([0], "exp(t*log(2))")


def test_sealed_constants_survive_a_pickle():
    f = lift("x + frac(tanh(20))/4 + a", params={"a": "exp(40)*log(tanh(20))/16"})
    assert pickle.loads(pickle.dumps(f))(0) == pytest.approx(1 / 4 - 1 / 8)


def test_a_proof_asks_sympy_for_no_digits(monkeypatch):
    """Each route by which sympy decides in floating point ends in `evalf`."""
    phi = neuron(
        "dV/dt = -V*log(3) + a + sqrt((cos(2) - sin(1))^2)*sin(w*t + 1)*frac(tanh(20))/2^b",
        params={"a": "1/(1 - exp(-1)) + abs(1 - sqrt(2))/9", "w": "2*pi", "b": "1/pi"},
    )
    document = cm.rotation_number(phi, tol=0.01, prove=True).certificate
    clear_cache()
    cm.model.constants.applied.cache_clear()
    cm.model.constants.guarded.cache_clear()
    asked, evalf = [], sp.Expr.evalf

    def noted(number, *args, **options):
        if not any(frame.name == "doprint" for frame in traceback.extract_stack()):  # to sort terms
            asked.append(number)
        return evalf(number, *args, **options)

    monkeypatch.setattr(sp.Expr, "evalf", noted)
    cm.verify(document)
    assert not [x for x in asked if not x.is_Rational]


# Texts and their values.
LEAVES = {
    "tanh(20)": MP.tanh(20),
    "tanh(200)": MP.tanh(200),
    "exp(-1000)": MP.exp(-1000),
    "log(tanh(300))": MP.log(MP.tanh(300)),
    "acos(tanh(30))": MP.acos(MP.tanh(30)),
    "cos(1e-200)": MP.cos(MP.mpf(10) ** -200),
    "erf(12)": MP.erf(12),
    "sqrt(1 - 1e-130)": MP.sqrt(1 - MP.mpf(10) ** -130),
    "(exp(pi*sqrt(163)) - 640320^3 - 743)": MP.exp(MP.pi * MP.sqrt(163)) - 640320**3 - 743,
    f"(pi - {NEARLY_PI})": MP.pi - MP.mpf(NEARLY_PI),
    "(((1 + sqrt(5))/2)^300 % 1)": MP.frac(MP.phi**300),
    "(sin(1)^2 + cos(1)^2 - 1)": MP.zero,
    "(log(6) - log(2) - log(3))": MP.zero,
    "(exp(1e-200) - 1)": MP.expm1(MP.mpf(10) ** -200),
    "1": MP.one,
    "(1/2)": MP.one / 2,
    "(-1)": -MP.one,
}
OPERATIONS = {
    "floor({})": MP.floor,
    "ceiling({})": MP.ceil,
    "frac({})": MP.frac,
    "abs({})": abs,
    "sign({})": MP.sign,
    "Heaviside({})": lambda u: MP.mpf(u >= 0),
    "sqrt({}^2)": abs,
    "(({}^2)^(1/4))^2": abs,
    "({}^3)": lambda u: u**3,
    "log(exp({}))": lambda u: u,
    "sin({})": MP.sin,
    "atan({})": MP.atan,
    "acos(cos(9*{}))": lambda u: abs(9 * u - 2 * MP.pi * MP.nint(9 * u / (2 * MP.pi))),
    "atan(1e150*{})": lambda u: MP.atan(10**150 * u),
    "({} - 1)": lambda u: u - 1,
    "({} - {})": lambda a, b: a - b,
    "({}*{})": lambda a, b: a * b,
    "max({}, {})": max,
    "min({}, {})": min,
    "mod({}, 1/2)": lambda u: u % (MP.one / 2),
}


def nasty(rng, depth, names):
    """A constant as text with its leaves named, and its value."""
    if not depth:
        leaf = rng.choice(list(LEAVES))
        return "{" + names.setdefault(leaf, f"a{len(names)}") + "}", LEAVES[leaf]
    form = rng.choice(list(OPERATIONS))
    parts = [nasty(rng, depth - 1, names) for _ in range(form.count("{}"))]
    value = OPERATIONS[form](*(value for _, value in parts))
    return "(" + form.format(*(text for text, _ in parts)) + ")", value


def answers(seed):
    """Checks every answer about one random constant, and counts those that were not refused."""
    rng, names, count = random.Random(seed), {}, 0
    form, value = nasty(rng, rng.randint(1, 3), names)
    leaves = {name: leaf for leaf, name in names.items()}
    text, true = form.format(**leaves), MP.atan(value) / 4
    makers = [
        lambda: lift(f"x + atan({text})/4"),
        lambda: lift("x + atan(a)/4", params={"a": text}),
        lambda: lift(f"x + atan({form.format(**{k: k for k in leaves})})/4", params=leaves),
    ]

    def is_proved_truly(f):
        claim = cm.rotation_number(f, prove=True).certificate.statement.claim
        ends = (Fraction(claim[k]) for k in ("lower", "upper"))
        lower, upper = (MP.mpf(x.numerator) / x.denominator for x in ends)
        return lower - MP.mpf(10) ** -1000 <= true <= upper + MP.mpf(10) ** -1000

    checks = [
        lambda f: abs(f(0) - true) < 2e-6,
        lambda f: abs(MP.mpf(f(0, digits=30)) - true) < 1e-29,
        lambda f: holds(f.enclose(0), true),
        is_proved_truly,
    ]
    for way, make in enumerate(makers):
        for kind, check in enumerate(checks):
            with suppress(cm.Error):
                assert check(make()), (text, way, kind)
                count += 1
    return count


@pytest.mark.slow
def test_every_answer_about_a_nasty_constant_is_right_or_refused():
    assert sum(map(answers, range(40))) > 40 * 12 * 0.7


def neuron_answers(seed):
    """The same for a neuron whose leak, drive, threshold or refractory period has the constant."""
    rng, names, count = random.Random(seed), {}, 0
    form, value = nasty(rng, rng.randint(1, 2), names)
    leaves = {name: leaf for leaf, name in names.items()}
    is_named = rng.random() < 0.5
    text = f"(atan({form.format(**({k: k for k in leaves} if is_named else leaves))})/4)"
    c = MP.atan(value) / 4
    arguments, true = rng.choice([
        ({"equations": f"dV/dt = 2 - (1 + {text})*V"}, -MP.log(1 - (1 + c) / 2) / (1 + c)),
        ({"equations": f"dV/dt = 2 + {text} - V"}, MP.log((2 + c) / (1 + c))),
        ({"equations": "dV/dt = 2 - V", "threshold": f"1 + {text}"}, MP.log(2 / (1 - c))),
        ({"equations": "dV/dt = 1 + V^2", "reset": text}, MP.pi / 4 - MP.atan(c)),
        ({"equations": "dV/dt = 2", "refractory": f"1 + {text}"}, 1.5 + c),
    ])  # fmt: skip
    checks = [
        lambda phi: abs(phi(0) - true) < 1e-5,
        lambda phi: abs(MP.mpf(phi(0, digits=30)) - true) < 1e-29,
        lambda phi: holds(phi.enclose(0), true),
        lambda phi: phi.hypotheses().fires is not False,
    ]
    for kind, check in enumerate(checks):
        with suppress(cm.Error):
            model = cm.Model(**arguments, params=leaves if is_named else None)
            assert check(neuron(model)), (model, kind)
            count += 1
    return count


@pytest.mark.slow
def test_every_answer_about_a_neuron_with_one_is_right_or_refused():
    assert sum(map(neuron_answers, range(25))) > 25 * 4 * 0.7
