"""The calls that all maps share."""

import ctypes
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy import LowLevelCallable
from scipy.integrate import quad

import circlemaps as cm
from circlemaps.engine.native import compiler

SINE = "dV/dt = -V + a + b*sin(2*pi*t)"
ARNOLD = "x + omega - k/(2*pi)*sin(2*pi*x)"


@pytest.fixture(params=["compiled", "numpy"])
def phi(request):
    return cm.spike_map(SINE, params={"a": 2.5, "b": 2}, engine=request.param)


def test_times_and_parameters_broadcast(phi):
    a, t = np.array([[0.5], [2.0], [3.0]]), np.array([0.0, 10.0])
    intervals = np.array([[np.inf], [math.log(2)], [math.log(1.5)]])
    family = phi.at(a=a, b=0)
    assert family(t) == pytest.approx(t + intervals)
    assert family(t, digits=20).astype(float) == pytest.approx(t + intervals)
    assert family.derivative(t) == pytest.approx(np.where(a < 1, np.inf, np.ones(2)))
    orbit = family.orbit(t, 4)
    assert orbit.shape == (3, 2, 5)
    assert orbit[..., 0] == pytest.approx(np.broadcast_to(t, (3, 2)))
    assert orbit[..., 4] == pytest.approx(t + 4 * intervals)
    assert phi.params["a"] == 2.5


def test_empty_and_trivial_requests(phi):
    assert phi([]).shape == (0,)
    assert phi.orbit(3, 0).tolist() == [3]
    assert phi(math.inf) == math.inf
    assert phi([0, math.inf])[1] == math.inf
    assert type(phi(0)) is type(phi(0.0)) is float


def test_a_float_means_its_decimal(phi):
    with mpmath.workdps(60):
        expected = mpmath.mpf(1) / 10 + mpmath.log(mpmath.mpf(21) / 11)
        for a in (2.1, "21/10", Fraction(21, 10), sp.Rational(21, 10), mpmath.mpf(21) / 10):
            assert abs(phi.at(a=a, b=0)(0.1, digits=50) - expected) < 1e-50


@pytest.mark.parametrize(
    ("drive", "params", "period"),
    [
        ("sin(w*t)", {"w": -2}, math.pi),
        ("sin(2*pi*t) + cos(w*pi*t)", {"w": 3}, 2),
        ("sin(t) + sin(w*t)", {"w": "sqrt(2)"}, None),
        ("w", {"w": 1}, None),
        ("w*t", {"w": 1}, None),
        ("sin(w*t)", {"w": 0}, None),
    ],
)
def test_period(drive, params, period):
    assert cm.spike_map(f"dV/dt = 2 + {drive}", params=params).period == pytest.approx(period)


def test_periods_of_a_family():
    phi = cm.spike_map("dV/dt = 2 + sin(2*pi*t) + sin(2*pi*t/T)", params={"T": [1.5, 2, 0.4]})
    assert phi.period == pytest.approx([3, 2, 2])


def test_the_flow_solves_the_equation(phi):
    t, t0, v0, a, b = sp.symbols("t t0 V0 a b")
    assert sp.simplify(phi.flow.diff(t) + phi.flow - a - b * sp.sin(2 * sp.pi * t)) == 0
    assert sp.simplify(phi.flow.subs(t, t0)) == v0
    assert cm.spike_map("dV/dt = 1 + V**2").flow is None
    degenerate = cm.spike_map("dV/dt = 2 - g*V", params={"g": 0}).flow
    assert sp.simplify(degenerate - v0 - 2 * (t - t0)) == 0


@pytest.mark.parametrize("leak", ["V", "V + z*V**2"])
def test_voltage(leak):
    params = {"z": 0} if "z" in leak else {}
    phi = cm.spike_map(f"dV/dt = 2 - ({leak})", refractory=0.5, params=params, engine="numpy")
    t = np.linspace(1, 9, 200)
    since = np.maximum((t - 1) % (0.5 + math.log(2)) - 0.5, 0)
    assert phi.voltage(t, t0=1) == pytest.approx(2 - 2 * np.exp(-since), abs=1e-12)


def test_maps_pickle(phi):
    f = cm.circle_map(ARNOLD, params={"omega": 0.3, "k": 1})
    for original in (phi, f):
        image = original(0.2)
        assert pickle.loads(pickle.dumps(original))(0.2) == image


def test_threads_do_not_disturb_each_other(phi):
    def run(digits):
        return mpmath.nstr(phi.orbit(0, 3, digits=digits)[3], 20)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(run, [25, 50, 80, 25] * 4)) == {"1.3307136299922598926"}


@pytest.mark.parametrize("g", [1, 0])
def test_scipy_integrates_the_low_level_callable(g):
    phi = cm.spike_map("dV/dt = -g*V + 4", params={"g": g})
    function = phi.low_level_callable()
    del phi
    assert function.signature == "double (double, void *)"
    assert quad(function, 0, 1)[0] == pytest.approx(0.5 + (math.log(4 / 3) if g else 0.25))


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_a_users_c_function_is_iterated(engine):
    library = compiler.load(
        "#include <math.h>\n"
        "double lift(double x, void *p) { return x + *(double *)p - sin(2*M_PI*x)/(2*M_PI); }"
    )
    omega = ctypes.c_double(0.5)
    lift = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_void_p)(("lift", library))
    data = ctypes.cast(ctypes.pointer(omega), ctypes.c_void_p)
    f = cm.circle_map(LowLevelCallable(lift, data), engine=engine)
    assert f(3.25) == pytest.approx(3.75 - 1 / (2 * math.pi))
    assert cm.rotation_number(f).locking == "2:1"


@pytest.mark.slow
def test_a_spike_map_goes_out_and_comes_back_in():
    function = cm.spike_map(SINE, params={"a": 2, "b": 2}).low_level_callable()
    assert cm.rotation_number(cm.circle_map(function)).locking == "3:2"


@pytest.mark.slow
def test_an_explicit_map_on_a_circle_of_another_length():
    f = cm.circle_map("theta + pi - sin(theta)/2", period="2*pi")
    assert f(7.0) == pytest.approx(7 + math.pi - math.sin(7) / 2)
    assert f.derivative(7.0) == pytest.approx(1 - math.cos(7) / 2)
    assert cm.rotation_number(f).locking == "2:1"


SHORT = {"I": cm.Signal([2, 2], dt=1)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda phi: phi(math.nan), "NaN"),
        (lambda phi: phi("x"), "must be a number"),
        (lambda phi: phi.at(a=math.nan), "NaN"),
        (lambda phi: phi.at(aa=1), "Did you mean 'a'"),
        (lambda phi: phi.at(a=[1, 2])([1, 2, 3]), "broadcast"),
        (lambda phi: phi.orbit(0, -1), "n must be"),
        (lambda phi: phi.orbit(0, 10**13), "memory"),
        (lambda phi: phi(0, digits=0), "digits"),
        (lambda phi: phi.at(a=[1, 2]).low_level_callable(), "one map"),
        (lambda _: cm.spike_map("dV/dt = 1", engine="numby"), "Did you mean 'numpy'"),
        (lambda _: cm.spike_map("dV/dt = 1", reset="r", params={"r": 1}), "below the threshold"),
        (
            lambda _: cm.spike_map("dV/dt = 1", reset="2*sin(t)", engine="numpy")(1),
            "reset is at or above",
        ),
        (lambda _: cm.spike_map("dV/dt = 1", refractory="r", params={"r": -1}), "refractory"),
        (lambda _: cm.spike_map("dV/dt = 2 + sin(t)", period=6.28), "does not repeat"),
        (lambda _: cm.spike_map("dV/dt = sqrt(1/2 - t)", engine="numpy")(1), "no finite value"),
        (
            lambda _: cm.spike_map("dV/dt = I(t)", inputs=SHORT).orbit(0.1, 9),
            r"after t = 1.6.*\[0, 2\]",
        ),
        (lambda _: cm.circle_map("mod(x + 0.3, 1)"), "modulo"),
        (lambda _: cm.circle_map("(x + 0.3 + sin(2*pi*x)/9) % 1"), "modulo"),
        (lambda _: cm.circle_map("2*x"), "degree one"),
        (lambda _: cm.circle_map("x + sin(x)"), "period="),
        (lambda _: cm.circle_map(math.sin), "degree one"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cm.Error, match=message):
        call(cm.spike_map(SINE, params={"a": 2.5, "b": 2}))


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(("t", "period"), [(1e18, 1), (-1e300, 1), (1e15, 1e-3)])
def test_a_time_whose_phase_is_lost_is_refused(engine, t, period):
    phi = cm.spike_map("dV/dt = -V + 2 + sin(2*pi*t/T)", params={"T": period}, engine=engine)
    with pytest.raises(cm.InputError, match="cannot hold its phase"):
        phi(t)


def test_digits_print_and_pickle_whole():
    found = cm.spike_map("dV/dt = -V + 2")(0, digits=40)
    log_two = "0.6931471805599453094172321214581765680755"
    assert isinstance(found, mpmath.mpf)
    assert f"{found}" == log_two
    assert repr(pickle.loads(pickle.dumps(found))) == f"mpf('{log_two}')"
