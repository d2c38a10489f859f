"""The engine for many variables, against formulas, scipy and the one-variable spike map."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import erfcx

import circlemaps as cm
from circlemaps.engine.native import compiler
from circlemaps.systems.integration import simulate_system

both = pytest.mark.parametrize("engine", ["compiled", "numpy"])

CIRCLE = cm.Model(
    "dx/dt = w*y; dy/dt = -w*x", "level", None, params={"w": 1, "level": 0}, initial=[-1, 0]
)
LEAKY = cm.Model(
    "dV/dt = -V + a + b*sin(2*pi*t)",
    threshold="1 + K*cos(2*pi*t)",
    reset="K*sin(2*pi*t)",
    refractory="pause",
    noise="sigma",
    params={"a": 2.5, "b": 2, "K": 0, "pause": 0, "sigma": 0},
    initial=0,
)
FILTER = cm.Model("dV/dt = -V + I(t)", reset=None, inputs={"I": cm.Signal([0], dt=1)})


@both
def test_crossings_records_and_final_states(engine):
    runs = cm.integrate(CIRCLE.at(w=[1, 2]), 10, record=0.37, engine=engine)
    for w, train, states in zip((1, 2), runs.spikes, runs.spike_states, strict=True):
        expected = np.arange(np.pi / 2, 10 * w, 2 * np.pi) / w
        assert train == pytest.approx(expected, abs=1e-8)
        assert states == pytest.approx(np.tile([0, 1], (len(train), 1)), abs=1e-8)
    assert runs["x"] == pytest.approx(-np.cos(np.outer([1, 2], runs.times)), abs=2e-8)
    assert runs.final[1] == pytest.approx([-np.cos(20), np.sin(20)], abs=2e-8)


@both
@pytest.mark.parametrize("side", [1, -1])
def test_a_graze_within_one_step_is_not_missed(engine, side):
    levels = side * np.array([1 - 1e-6, 1 + 1e-6])
    runs = cm.integrate(CIRCLE.at(level=levels), 19, initial=[0, 1], engine=engine)
    assert runs.counts.tolist() == [3, 0]
    assert runs.spikes[0][0] == pytest.approx(np.arcsin(levels[0]) % (2 * np.pi), abs=1e-4)


def test_the_error_falls_with_the_tolerance():
    for tol in (1e-5, 1e-8, 1e-11):
        error = abs(cm.integrate(CIRCLE, 20, tol=tol).final[0] + np.cos(20))
        assert tol / 100 < error < 20 * tol


def test_units_do_not_matter():
    runs = cm.integrate(CIRCLE.at(w=1e6), 1e-5, initial=[-1e-15, 0])
    assert runs.spikes[0] * 1e6 == pytest.approx([np.pi / 2, 5 * np.pi / 2], rel=1e-8)


@both
@pytest.mark.parametrize("changes", [{}, {"K": 0.2, "pause": 0.15}])
def test_one_variable_agrees_with_the_spike_map(engine, changes):
    model = LEAKY.at(**changes)
    phi, start = cm.spike_map(model, engine="numpy"), 1.0
    runs = cm.integrate(model, 6, start=start, lyapunov=True, engine=engine)
    train, growth = runs.spikes[0], runs.spike_growth[0]
    assert train[1:] == pytest.approx(phi.orbit(train[0], len(train) - 1)[1:], abs=1e-7)
    # A perturbation of V at the threshold is the spike's shift times the speed of the gap.
    speed = cm.vector_field(model)(runs.spike_states[0], train)[:, 0]
    speed += 2 * np.pi * model.params["K"] * np.sin(2 * np.pi * train)
    slopes = np.log(np.abs(phi.derivative(train[:-1])))
    assert np.diff(growth - np.log(speed)) == pytest.approx(slopes, abs=1e-5)


@both
def test_izhikevich_against_scipy(engine):
    def top(t, y):
        return y[0] - 30

    def rates(t, y):
        return 0.04 * y[0] ** 2 + 5 * y[0] + 150 - y[1], 0.02 * (0.2 * y[0] - y[1])

    top.terminal, t, y, expected = True, 0, [-65, -13], []
    for _ in range(3):
        run = solve_ivp(rates, (t, 200), y, "DOP853", events=top, rtol=1e-12, atol=1e-12)
        t, y = run.t[-1], [-65, run.y[1, -1] + 8]
        expected.append(t)
    train = cm.integrate(cm.models.izhikevich(), t + 1, engine=engine).spikes[0]
    assert train == pytest.approx(expected, rel=1e-8)


def test_an_upswing_faster_than_the_clock_can_show():
    """Without adaptation, the interval is the integral of 1/rate."""
    model = cm.models.adaptive_exponential(a=0, b=0)

    def slowness(v):
        return 281 / (-30 * (v + 70.6) + 60 * math.exp((v + 50.4) / 2) + 1000)

    interval = quad(slowness, -70.6, 20, points=[-50, -40, -30], epsabs=1e-12)[0]
    train = cm.integrate(model, 100, start=1e4).spikes[0]
    assert np.diff(train) == pytest.approx(interval, rel=1e-8)
    noisy = cm.Model(**{**model._texts(), "noise": 1e-6}, params=model.params)
    train = cm.integrate(noisy, 100, dt=0.005, seed=0).spikes[0]
    assert np.diff(train) == pytest.approx(interval, rel=2e-3)


@both
def test_switches_and_brief_pulses_are_not_stepped_over(engine):
    model = cm.Model(
        "dx/dt = Heaviside(t - 5)*Heaviside(5.000001 - t)*1e6; dy/dt = x*square(pi*t);"
        "dz/dt = exp(-1e4*(t - 3)^2)",
        threshold=0.5,
        reset=None,
    )
    runs = cm.integrate(model, 7.25, atol=1e-13, engine=engine)
    assert runs.final == pytest.approx([1, -0.25 + 5e-7, np.sqrt(np.pi) / 100], abs=1e-8)
    assert runs.spikes[0] == pytest.approx([5.0000005], abs=1e-12)


@both
def test_a_batch_of_signals(engine):
    signals = [cm.Signal([0, 3], dt=1), cm.Signal([2, 0, 0], times=[0, 0.25, 1.5])]
    runs = cm.integrate(FILTER, 2, inputs={"I": signals}, engine=engine)
    expected = [3 * (1 - np.exp(-1)), 2 * (1 - np.exp(-0.25)) * np.exp(-1.75)]
    assert runs.final[:, 0] == pytest.approx(expected, rel=1e-8)
    assert runs[0].spikes[0] == pytest.approx([1 + np.log(1.5)], rel=1e-8)
    ramp = FILTER.with_inputs(I=cm.Signal([0, 2], dt=2, interpolation="linear"))
    assert cm.integrate(ramp, 2, engine=engine).final == pytest.approx([1 + np.exp(-2)], rel=1e-8)


@both
def test_presynaptic_trains(engine):
    synapse = cm.Synapse([], "t*exp(-t)")
    trains = [synapse.with_times(times) for times in ([], [1, 1, 2.5], [-1, 0, 9])]
    runs = cm.integrate(FILTER, 4, inputs={"I": trains[1]}, engine=engine)
    assert runs.final == pytest.approx([9 * np.exp(-3) + 1.125 * np.exp(-1.5)], rel=1e-8)
    runs = cm.integrate(FILTER, 4, inputs={"I": trains}, engine=engine)
    assert runs.final[[0, 2], 0] == pytest.approx([0, 12 * np.exp(-5) + 8 * np.exp(-4)], rel=1e-8)


@pytest.mark.slow
def test_a_run_does_not_depend_on_its_company():
    for options in ({}, {"dt": 0.01, "seed": 5, "trials": 3}):
        model = LEAKY.at(sigma=0.3 if options else 0, pause=0.05)
        values = np.linspace(1.5, 3, 41)
        together = cm.integrate(model.at(a=values), 9, workers=2, **options)
        alone = cm.integrate(model.at(a=values[37]), 9, workers=1, **options)
        assert np.array_equal(together[37].spikes.times, alone.spikes.times)
        assert np.array_equal(together.final[37], alone.final)


@both
def test_continuing_and_transients(engine):
    model = LEAKY.at(pause=0.2)
    whole = cm.integrate(model, 4, engine=engine).spikes[0]
    cut = whole[1] + 0.1  # within the refractory period
    rest = cm.integrate(model, 4 - cut, initial=cm.integrate(model, cut), engine=engine)
    assert rest.spikes[0] == pytest.approx(whole[2:], abs=1e-7)
    late = cm.integrate(model, 4, transient=cut, engine=engine)
    assert late.spikes[0] == pytest.approx(whole[2:], abs=1e-7)


def test_noisy_intervals_follow_siegerts_formula():
    model = LEAKY.at(a=0.9, b=0, sigma=0.4, pause=0.1)
    mean = 0.1 + np.sqrt(np.pi) * quad(lambda u: erfcx(-u), -0.9 / 0.4, 0.1 / 0.4)[0]
    for dt in (0.01, None):  # a test on the grid alone would be 6% late
        runs = cm.integrate(model, 500, 200, dt, seed=1)
        assert 500 / runs.counts.mean() == pytest.approx(mean, rel=0.012)


def test_the_variance_of_a_noisy_voltage_and_fresh_noise_on_continuing():
    model = LEAKY.at(a=-9, b=0, sigma=0.5)
    first = cm.integrate(model, 6, 20_000, 0.02, seed=2)
    second = cm.integrate(model, 6, 20_000, 0.02, seed=2, initial=first)
    assert first.final.var() == pytest.approx(0.5**2 / 2, rel=0.05)
    assert abs(np.corrcoef(first.final[:, 0], second.final[:, 0])[0, 1]) < 0.03


@pytest.mark.parametrize(
    ("model", "duration", "dt"),
    [
        (LEAKY.at(sigma=0.4, pause=0.033, K=0.1), 5, 0.01),
        (cm.models.morris_lecar(1, I=60, noise=2), 150, 0.1),
    ],
)
def test_numpy_draws_the_same_noise(model, duration, dt):
    a, b = (
        cm.integrate(model, duration, 5, dt, 3, record=duration / 7, engine=engine)
        for engine in ("compiled", "numpy")
    )
    assert a.counts.min() > 0
    assert a.spikes.times == pytest.approx(b.spikes.times, abs=1e-6)
    assert a.states == pytest.approx(b.states, abs=1e-6)


@both
def test_peak_and_rearm(engine):
    corners = [-3, 1, -0.5, 3, -0.5, 3, -3, 1, -3, 3]
    model = cm.Model(
        "dV/dt = I(t)", 0, None, inputs={"I": cm.Signal(np.diff(corners), dt=1)},
        initial=-3, peak=2, rearm=-1,
    )  # fmt: skip
    assert cm.integrate(model, 9, engine=engine).spikes[0] == pytest.approx([2 + 1 / 7, 8.5])


def test_the_exponent_of_lorenz_and_of_a_stable_point():
    model = cm.Model(
        "dx/dt = 10*(y - x); dy/dt = x*(r - z) - y; dz/dt = x*y - 8*z/3",
        0, None, params={"r": [28, 0.5]}, initial=[1, 1, 1],
    )  # fmt: skip
    chaos, rest = cm.integrate(model, 3050, transient=50, lyapunov=True, tol=1e-7).lyapunov
    assert chaos == pytest.approx(0.9056, abs=0.02)  # Viswanath 1998
    assert rest == pytest.approx((-11 + np.sqrt(101)) / 2, abs=1e-4)


@pytest.mark.slow
@both
def test_failures_name_the_time_and_the_variable(engine):
    model = cm.Model("dx/dt = y - x; dy/dt = k*y^2", 1, None, params={"k": 2}, initial=[0, 1])
    with pytest.raises(cm.EvaluationError, match=r"^y blows up.* t = 0\.(5|4999)"):
        cm.integrate(model, 1, tol=1e-6, engine=engine)
    runs = cm.integrate(model.at(k=[2, -1]), 1, tol=1e-4, errors="status", engine=engine)
    assert runs.status.tolist() == ["invalid", "ok"]
    with pytest.raises(cm.EvaluationError, match="Input I has no value at t = 1:"):
        cm.integrate(FILTER, 2, engine=engine)
    with pytest.raises(cm.InputError, match="reset leaves v at or above"):
        cm.integrate(cm.models.izhikevich(c=35), 50, engine=engine)


def test_a_lost_value_and_chatter_end_the_run():
    model = cm.Model(
        "dx/dt = y - 1; dy/dt = k*sqrt(x + 2) - s*sign(y - 0.1)", params={"k": 1e-9, "s": 0}
    )
    with pytest.raises(cm.EvaluationError, match=r"^y .* t = 2[.:]"):
        cm.integrate(model, 5)
    with pytest.raises(cm.BudgetError, match="too short"):
        cm.integrate(model.at(s=1), 1.5, tol=1e-12)
    with pytest.raises(cm.InputError, match="may jump"):
        cm.integrate(model, 1, lyapunov=True)


def test_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(compiler, "_warned", {})
    monkeypatch.setattr(compiler, "_loaded", {})
    with pytest.warns(cm.CompilerWarning):
        assert cm.integrate(CIRCLE, 2).spikes[0] == pytest.approx([np.pi / 2])


def test_runs_pickle_index_and_print():
    runs = cm.integrate(CIRCLE.at(w=[[1], [2]], level=[0, 0.5, 2]), 8, record=[1, 2])
    again = pickle.loads(pickle.dumps(runs))
    assert repr(again) == "Runs(shape (2, 3), 9 spikes on [0, 8], 2 records)"
    assert again[1, 1].spikes[0][0] == pytest.approx(np.pi / 3)
    assert again[:, 0]["y"] == pytest.approx(np.sin([[1, 2], [2, 4]]))
    assert not again.final.flags.writeable
    assert cm.integrate(CIRCLE.at(w=[]), 1).counts.shape == (0,)


def test_the_trains_for_simulate():
    trains = simulate_system(CIRCLE, 3, 3, initial=[-1, 1, -2], record=1, engine=None)
    assert trains.counts.tolist() == [1, 0, 1]
    assert trains.state["x"][:, 0].tolist() == [-1, 1, -2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "duration must be positive"),
        ({"duration": np.nan}, "finite"),
        ({"transient": 1}, "transient"),
        ({"trials": 0}, "trials"),
        ({"trials": 10**15}, "memory"),
        ({"dt": -1}, "dt must be positive"),
        ({"dt": 1e-30}, "too short"),
        ({"tol": 1e-30}, "tol"),
        ({"atol": [1, 2, 3]}, "atol"),
        ({"record": [0.5, 2]}, "within"),
        ({"record": [0.1, 0.7, 0.5]}, "increasing"),
        ({"record": 1e-16}, "memory"),
        ({"initial": [1, 2, 3]}, "last axis"),
        ({"initial": {"z": 1}}, "not a variable"),
        ({"initial": {"x": [1, 2], "y": [1, 2, 3]}}, "broadcast"),
        ({"inputs": {"I": cm.Signal([1], dt=1)}}, "Unknown input"),
        ({"inputs": {"I": [1.0]}}, "cm.Signal"),
        ({"engine": "fast"}, "engine"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(cm.Error, match=message):
        cm.integrate(CIRCLE, **{"duration": 1, **options})
