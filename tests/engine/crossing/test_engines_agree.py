"""One contract for every engine: hard first crossings against values known by other means."""

import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.special import erfinv

import circlemaps as cm

ENGINES = ["compiled", "numpy", "mpmath"]
SINE = "dV/dt = -V + a + b*sin(2*pi*t)"
LOG2, LOG3 = math.log(2), math.log(3)


def spike(engine, equation, t=0, derivative=False, **options):
    phi = cm.spike_map(equation, engine=engine.replace("mpmath", "numpy"), **options)
    function = phi.derivative if derivative else phi
    if engine == "mpmath":
        return float(function(t, digits=20))
    alone, together = function(t), function(np.full(9, t))
    assert together == pytest.approx(alone, rel=1e-13)
    return alone


REFERENCE = [
    (
        SINE,
        {"params": {"a": 2.5, "b": 2}},
        0,
        "0.2938695176111647812413919463879637152429985254633",
    ),
    ("dV/dt = -V**3 + 2 + sin(2*pi*t)", {}, 0, "0.41023969954497600142960555"),
    (
        "dV/dt = V**2 + 1 + 2*sin(2*pi*t)",
        {"reset": -5, "threshold": 5},
        0,
        "2.649776759197872894177468981",
    ),
    ("dV/dt = V*(0.5 + 3*sin(2*pi*t)) + 1", {}, 0.4, "1.222999151882032715732344858"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("equation", "options", "t", "expected"), REFERENCE)
def test_reference_spikes(equation, options, t, expected):
    for engine in ENGINES:
        assert spike(engine, equation, t, **options) == pytest.approx(float(expected), abs=1e-14)
    digits = len(expected) - 2
    with mpmath.workdps(60):
        error = cm.spike_map(equation, **options)(t, digits=digits) - mpmath.mpf(expected)
        assert abs(error) < 10.0**-digits


def test_reference_orbit_and_derivative_to_every_digit():
    phi = cm.spike_map(SINE, params={"a": 2.5, "b": 2})
    third, slope = phi.orbit(0, 3, digits=50)[3], phi.derivative(0.1, digits=40)
    assert mpmath.mp.dps == 15
    assert mpmath.nstr(third, 50) == "1.3307136299922598926153344103604984855800416223241"
    assert mpmath.nstr(slope, 40) == "0.9428596339664083204253567188508492606343"


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("d", "expected"),
    [
        ("1e-3", 6.466698930880015),
        ("1e-6", 13.474604471969029),
        ("1e-9", 20.474871240291444),
        ("0", math.inf),
        ("-1e-9", math.inf),
    ],
)
def test_grazing(engine, d, expected):
    params = {"a": f"1 - 2/sqrt(1 + 4*pi**2) + {d}", "b": 2}
    assert spike(engine, SINE, params=params) == pytest.approx(expected, abs=1e-8)


def test_digits_resolve_a_miss_that_doubles_cannot_see():
    phi = cm.spike_map("dV/dt = a*sin(2*pi*t)", params={"a": "pi"})
    assert phi.at(a="pi + exp(-150)")(0, digits=20) == pytest.approx(0.5, abs=1e-19)
    assert phi.at(a="pi - 1e-70")(0, digits=20) == mpmath.inf


PULSE = "dV/dt = 2/(w*sqrt(pi))*exp(-((t - 5)/w)**2)"
KNOWN = {
    "narrow Gaussian pulse": (
        PULSE,
        {"params": {"w": 1e-4}, "threshold": 1.5},
        5 + 1e-4 * erfinv(0.5),
    ),
    "narrow box": ("dV/dt = Piecewise((2e6, (t > 3) & (t < 3.000001)), (0, True))", {}, 3.0000005),
    "narrow Lorentzian": (
        "dV/dt = 2/pi*1e-5/(1e-10 + (t - 2)**2)",
        {},
        2 + 1e-5 * math.tan(math.atan(5e-6)),
    ),
    "high power": ("dV/dt = 41*t**40/(1 + V**2)", {}, (4 / 3) ** (1 / 41)),
    "steep sigmoid": ("dV/dt = 1/(1 + exp(-5000*(t - 3)))", {}, 4),
    "touch at a corner": ("dV/dt = 2*square(2*pi*t)", {}, 0.5),
    "touch at a corner, by Taylor": ("dV/dt = pi/2*(1 + V**2)*square(2*pi*t)", {}, 0.5),
    "crossing on a boundary": ("dV/dt = 10/3 + Heaviside(t - 0.3)", {}, 0.3),
    "falling threshold": ("dV/dt = 0.1", {"threshold": "1 - 0.99*Heaviside(t - 2)"}, 2),
    "moving threshold": ("dV/dt = 1", {"threshold": "2 - t**2"}, 1),
    "refractory": ("dV/dt = -V + 2", {"refractory": 0.25}, 0.25 + LOG2),
    "zero leak": ("dV/dt = -g*V + 4", {"params": {"g": 0}}, 0.25),
    "tiny leak": ("dV/dt = -g*V + 4", {"params": {"g": 1e-9}}, -math.log1p(-0.25e-9) / 1e-9),
    "negative leak": ("dV/dt = -g*V + 4", {"params": {"g": -4}}, LOG2 / 4),
    "resonant drive": ("dV/dt = -V + 2*exp(1/2 - g*t)", {"params": {"g": 1}}, 0.5),
    "nanoamps": (
        "2e-10*dV/dt = -1e-8*(V + 0.07) + 3e-10",
        {"threshold": -0.05, "reset": -0.07},
        0.02 * LOG3,
    ),
    "attoseconds": ("1e-18*dV/dt = 1 + V**2", {}, 1e-18 * math.pi / 4),
    "aeons": ("1e18*dV/dt = 1 + V**2", {}, 1e18 * math.pi / 4),
    "far threshold": ("dV/dt = 1 + V**2", {"threshold": 1e8, "reset": -1e8}, 2 * math.atan(1e8)),
    "blow-up": ("dV/dt = exp(V)", {"threshold": 60}, 1),
    "bottleneck": ("dV/dt = 1e-6 + V**2", {"reset": -1}, 2e3 * math.atan(1e3)),
    "switch in the voltage": ("dV/dt = 1 + 3*Heaviside(V - 1/2)", {}, 0.625),
    "corner in the voltage": ("dV/dt = 1 + abs(V)", {"reset": -1}, 2 * LOG2),
    "rectified sine": ("dV/dt = 2/3*pi*max(sin(2*pi*t), 0)", {}, 1.25),
    "chirped switch": ("dV/dt = Heaviside(t**2 - 2)", {}, 1 + math.sqrt(2)),
    "sawtooth": ("dV/dt = 8*sawtooth(2*pi*t) + 8", {}, math.sqrt(1 / 8)),
    "held signal": ("dV/dt = I(t)", {"inputs": {"I": cm.Signal([1, -1, 4, 0], dt=0.5)}}, 1.25),
    "joined signal": (
        "dV/dt = I(t)",
        {"inputs": {"I": cm.Signal([0, 0, 16], times=[0, 1, 3], interpolation="linear")}},
        1.5,
    ),
    "repeated signal": (
        "dV/dt = I(t)",
        {"inputs": {"I": cm.Signal([0, 0.8], dt=0.5)}, "period": 1},
        2.75,
    ),
    "square root": ("dV/dt = sqrt(1 + V)", {"threshold": 3}, 2),
    "hyperbolic": ("dV/dt = 1/cosh(V)", {}, math.sinh(1)),
    "logarithm": ("dV/dt = V*log(V)", {"reset": 2, "threshold": 4}, LOG2),
}


@pytest.mark.parametrize(
    "engine", ["numpy", "mpmath", pytest.param("compiled", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("case", KNOWN)
def test_known_spikes(engine, case):
    equation, options, expected = KNOWN[case]
    assert spike(engine, equation, **options) == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "narrow Gaussian pulse",
        "touch at a corner",
        "switch in the voltage",
        "zero leak",
        "held signal",
    ],
)
def test_known_spikes_compiled(case):
    test_known_spikes("compiled", case)


@pytest.mark.parametrize(
    "engine", ["numpy", "mpmath", pytest.param("compiled", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "equation",
    [
        "-V + 1",
        "-V**3 + 1",
        "V**2 - 1",
        "-V**2 - 1",
        "0",
        "sin(2*pi*t)",
        "-V + 0.7 + 0.3*square(t)",
        "-V**3 + 0.5 + sin(2*pi*t)",
        "-V + 0.5 + exp(-(t - 1)**2)/10",
        "(V - 1/2)**2",
        "exp(-2*t)",
        "-V + 0.5 + sin(t)/5 + sin(sqrt(2)*t)/5",
        "-V + 0.5 - 0.4*square(pi*t) - 0.4*square(pi*t/sqrt(2))",
        "-V + 0.2 + sin(2*pi*t) + cos(4*pi*t)",
    ],
)
def test_silence(engine, equation):
    assert spike(engine, f"dV/dt = {equation}") == math.inf


@pytest.mark.parametrize("engine", ENGINES)
def test_derivative_across_a_switch_in_the_voltage(engine):
    # V reaches 1/2 at s with s² = t² + 1, and the threshold at s + 1/8.
    equation = "dV/dt = Piecewise((t, V < 1/2), (4, True))"
    assert spike(engine, equation, 1, derivative=True) == pytest.approx(math.sqrt(0.5), rel=1e-12)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_a_crossing_on_a_boundary_fires_once(engine):
    phi = cm.spike_map("dV/dt = 2*Heaviside(sin(2*pi*t))", engine=engine)
    assert phi.orbit(0, 40)[1:] == pytest.approx(np.arange(40) + 0.5, abs=1e-12)


def by_runge_kutta(model, t):
    """The next spike by SciPy, from sympy's own translation of the model."""
    v, time = sp.symbols([model.variable, "t"])
    values = {sp.Symbol(name): value for name, value in model.params.items()}
    rate, threshold, reset, refractory = (
        sp.lambdify(
            (time, v), part.subs(values), [{"square": lambda x: np.sign(np.sin(x))}, "numpy"]
        )
        for part in (model.rhs, model.threshold, model.reset, model.refractory)
    )

    def event(t, y):
        return y[0] - threshold(t, 0)

    event.terminal = True
    scale = cm.spike_map(model, engine="numpy").period or 1
    span, size = (t + refractory(t, 0), t + 100 * scale), abs(threshold(t, 0))
    solved = solve_ivp(
        lambda t, y: rate(t, y),
        span,
        [float(reset(t, 0))],
        "DOP853",
        events=event,
        rtol=1e-12,
        atol=1e-13 * size,
        max_step=scale / 50,
    )
    return solved.t_events[0][0]


def check_engines_agree(model, starts, engines=("compiled", "numpy")):
    exact = cm.spike_map(model, engine="numpy")
    times = exact(starts, digits=20).astype(float)
    slopes = exact.derivative(starts, digits=16).astype(float)
    for engine in engines:
        phi = cm.spike_map(model, engine=engine)
        assert phi(starts) == pytest.approx(times, rel=1e-13, abs=1e-13)
        assert phi.derivative(starts) == pytest.approx(slopes, rel=1e-10, abs=1e-13)
    if math.isfinite(times[0]):
        assert times[0] == pytest.approx(by_runge_kutta(model, starts[0]), rel=1e-8)
        with mpmath.workdps(40):
            t, step = mpmath.mpf(repr(float(starts[0]))), mpmath.mpf("1e-12")
            rise = exact(t + step, digits=30) - exact(t - step, digits=30)
            assert float(rise / step / 2) == pytest.approx(slopes[0], rel=1e-12, abs=1e-15)


CATALOGUE = [
    "leaky",
    "leaky_two_harmonics",
    "leaky_si",
    "conductance_based",
    "quadratic",
    "exponential",
    "cubic_leak",
    "non_leaky",
    "perfect",
    "modulated_threshold",
    "modulated_reset",
    "modulated_threshold_and_reset",
    "square_wave",
    "two_square_waves",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue(name):
    model = getattr(cm.models, name)()
    starts = np.array([0.37, 0.11, 0.62, 0.93, 7.3]) * (cm.spike_map(model).period or 1)
    check_engines_agree(model, starts)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 40))]
)
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    leaks = [
        "-V",
        "-V",
        "-V/3",
        "-V**3",
        "V**2/2",
        "-tanh(V)",
        "-V*(1 + cos(2*pi*t)/2)",
        "-abs(V)",
        "-atan(2*V)",
    ]
    drives = [
        "sin(2*pi*t)",
        "cos(4*pi*t + 1)",
        "square(2*pi*t)",
        "sin(2*pi*t)**3",
        "exp(cos(2*pi*t))/2",
        "abs(sin(pi*t))",
        "max(cos(2*pi*t), 0.2)",
        "1/(2 + sin(2*pi*t))",
    ]
    first, second = rng.choice(drives, 2)
    model = cm.Model(
        f"dV/dt = {rng.choice(leaks)} + a + b*{first} + c*{second}",
        threshold=str(rng.choice(["1", "1 + sin(2*pi*t)/4"])),
        reset=str(rng.choice(["0", "-0.5", "cos(2*pi*t)/5"])),
        refractory=rng.choice([0, 0.13]),
        params={"a": rng.uniform(1.5, 3), "b": rng.uniform(0, 3), "c": rng.uniform(-0.5, 0.5)},
    )
    check_engines_agree(model, rng.uniform(-2, 2, 6))


@pytest.mark.slow
def test_the_two_kernels_agree_on_many_first_crossings():
    """A term that is zero, but not linear, sends the same equation to the Taylor method."""
    rng = np.random.default_rng(1)
    params = {"a": rng.uniform(0.6, 3, 20_000), "b": rng.uniform(0, 8, 20_000)}
    t = rng.uniform(0, 1, 20_000)
    closed = cm.spike_map(SINE, params=params)(t)
    general = cm.spike_map(SINE + " + z*V**2", params={**params, "z": 0})(t)
    assert 0 < np.isinf(closed).sum() < 2_000
    np.testing.assert_allclose(general, closed, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("omega", [1e-3, 1e3])
def test_very_slow_and_very_fast_drives(omega):
    phi = cm.spike_map(
        "dV/dt = -V + 1.2 + b*sin(w*t)", params={"w": omega, "b": 30 if omega > 1 else 1}
    )
    b, t = phi.params["b"], np.linspace(0, 2, 2_000_001)
    forced = 1.2 + b * (np.sin(omega * t) - omega * np.cos(omega * t)) / (1 + omega**2)
    assert phi(0) == pytest.approx(t[np.argmax(forced - forced[0] * np.exp(-t) >= 1)], abs=1.1e-6)


def test_late_spikes_are_as_exact_as_early_ones():
    phi = cm.spike_map(SINE, params={"a": 1.5, "b": 2})
    assert phi.orbit(0.25, 10**6)[-1] == pytest.approx(10**6 + 0.26687004344569929, abs=2e-10)
    assert phi(1e9 + 0.25) == pytest.approx(1e9 + phi(0.25), abs=2e-7)


def test_digits_hold_along_a_chaotic_orbit():
    f = cm.circle_map("x + 0.3 - 2*sin(2*pi*x)")
    with mpmath.workdps(400):
        x = mpmath.mpf(1) / 10
        for _ in range(200):
            x += mpmath.mpf(3) / 10 - 2 * mpmath.sinpi(2 * x)
        assert abs(f.orbit(0.1, 200, digits=30)[-1] / x - 1) < 1e-30


def test_mpmath_alone_gives_the_same_digits(monkeypatch):
    from circlemaps.engine.crossing import precise

    monkeypatch.setattr(precise, "fastest_arithmetic", precise.arithmetic)
    for equation, options, t, expected in REFERENCE[:2]:
        assert mpmath.nstr(cm.spike_map(equation, **options)(t, digits=30), 25) == mpmath.nstr(
            mpmath.mp.make_mpf(mpmath.libmp.from_str(expected, 200)), 25
        )
