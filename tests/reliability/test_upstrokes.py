"""Noisy spikes on steep upstrokes, against quadrature, closed forms and SciPy's DOP853."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import circlemaps as cm

both = pytest.mark.parametrize("engine", ["compiled", "numpy"])
either = pytest.mark.parametrize("extra", ["", "; dw/dt = -w"], ids=["one", "two"])

# `volt` and `second` are the model's units in mV and ms.
ADAPTIVE = cm.Model(
    """
    C*dv/dt = (-30*(volt*v + 70.6) + 30*D*exp((volt*v + 50.4)/D) - w + I)*second/volt
    144*dw/dt = (4*(volt*v + 70.6) - w)*second
    """,
    threshold="top/volt",
    reset="v = -60/volt; w += 80.5",
    initial={"v": "-70.6/volt", "w": 0},
    params={"C": 281, "D": 2, "I": 800, "top": 0, "volt": 1, "second": 1, "s": 0.001},
    noise="s*sqrt(second)/volt",
)


def exponential(extra):
    return cm.Model(
        "10*dv/dt = -(v + 65) + D*exp((v + 50)/D) + 20" + extra,
        threshold=0,
        reset="v = -65" if extra else -65,
        noise="s",
        params={"D": 0.1, "s": 0.01},
    )


def adaptive_spikes(count, sharpness=2, current=800, top=0):
    """The time and w at each spike. The variable of integration is the path's length."""
    cutoff = min(top, -50.4 + 40 * sharpness)  # beyond it, under 1e-16 ms is left

    def rates(_, y):
        v, w, _ = y
        upstroke = 30 * sharpness * np.exp(min((v + 50.4) / sharpness, 200))
        dv = (-30 * (v + 70.6) + upstroke - w + current) / 281
        return np.array([dv, (4 * (v + 70.6) - w) / 144, 1]) / np.hypot(1, dv)

    def spike(_, y):
        return y[0] - cutoff

    spike.terminal = True
    y, found = [-70.6, 0, 0], []
    for _ in range(count):
        run = solve_ivp(rates, (0, 1e4), y, "DOP853", events=spike, rtol=1e-11, atol=1e-11)
        _, w, t = run.y[:, -1]
        found.append((t, w))
        y = [-60, w + 80.5, t]
    return np.array(found).T


@pytest.mark.slow
def test_the_adaptive_exponential_neuron_has_its_jitter_and_is_off_the_grid():
    assert adaptive_spikes(1)[0][0] == pytest.approx(17.7195, abs=1e-4)
    for dt in (None, 0.1, 0.025):
        first = np.array([train[0] for train in cm.simulate(ADAPTIVE, 20, 2000, dt, seed=1)])
        assert first.mean() == pytest.approx(17.7195, abs=3e-4)
        assert first.std() == pytest.approx(0.0034, abs=2e-4)


@pytest.mark.parametrize("seed", range(12))
def test_weak_noise_gives_the_noiseless_spikes_and_states_in_any_units(seed):
    random = np.random.default_rng(seed)
    sharpness, top = random.choice([0.01, 0.1, 0.5, 2, 5]), random.choice([-40, 0, 20, 100])
    current, unit = random.choice([900, 1000, 2000]), random.choice([1, 1000])
    times, w = adaptive_spikes(3, sharpness, current, top)
    model = ADAPTIVE.at(D=sharpness, I=current, top=top, volt=unit, second=unit)
    for noise, dt in ((0, None), (1e-9, None), (1e-9, 0.1 / unit)):
        runs = cm.integrate(model.at(s=noise), (times[-1] + 0.5) / unit, dt=dt, seed=seed)
        assert runs.spikes[0] * unit == pytest.approx(times, abs=2e-4)
        assert runs.spike_states[0][:, 1] == pytest.approx(w, abs=1e-3)
        assert runs.spike_states[0][:, 0] * unit == pytest.approx(top, abs=1e-9)


@both
@either
@pytest.mark.parametrize("sharpness", [0.1, 1e-3])
def test_an_exponential_whose_rate_overflows_before_the_cutoff(engine, extra, sharpness):
    def slowness(v):
        return 10 / (-(v + 65) + sharpness * np.exp((v + 50) / sharpness) + 20)

    interval = quad(slowness, -65, -50 + 60 * sharpness, points=[-50 - 20 * sharpness, -50])[0]
    assert sharpness != 0.1 or interval == pytest.approx(14.668, abs=1e-3)
    model = exponential(extra).at(D=sharpness)
    faint = cm.simulate(model.at(s=1e-9), 30, dt=0.1, seed=1, engine=engine)[0]
    assert faint == pytest.approx([interval, 2 * interval], abs=1e-4)
    ours, compiled = (cm.simulate(model, 16, 4, 0.1, 1, engine=e) for e in (engine, "compiled"))
    assert ours.times == pytest.approx([interval] * 4, abs=0.2)
    assert ours.times == pytest.approx(compiled.times, abs=1e-6)


@pytest.mark.slow
@either
@pytest.mark.parametrize(("sharpness", "noise"), [(0.5, 1), (0.1, 1), (0.02, 0.5)])
def test_strong_noise_meets_a_steep_upstroke_at_the_mean_passage_time(extra, sharpness, noise):
    # The slope u of the mean time obeys noise**2/2 * u' + f*u = 1, and is 1/f far below.
    def f(v):
        return (-(v + 65) + sharpness * np.exp((v + 50) / sharpness) + 20) / 10

    def rates(v, y):
        return [2 * (1 - f(v) * y[0]) / noise**2, y[0]]

    top = -50 + 25 * sharpness
    total = solve_ivp(rates, (-80, top), [1 / f(-80), 0], "LSODA", [-65, top], rtol=1e-9).y[1]
    trains = cm.simulate(exponential(extra).at(D=sharpness, s=noise), 450, 1000, seed=1)
    mean = np.mean([train[19] for train in trains]) / 20
    assert mean == pytest.approx(total[1] - total[0], rel=8e-3)  # 4 standard errors


@both
@pytest.mark.parametrize("cutoff", [10, 1000, 1e6])
def test_a_quadratic_neuron_with_any_cutoff(engine, cutoff):
    """v = tan(t - atan(5)), and u integrates it, so it grows as the cutoff's logarithm."""
    model = cm.Model(
        "dv/dt = v^2 + 1; du/dt = v",
        "c",
        "v = -c",
        params={"c": cutoff},
        initial=[-5, 0],
        noise=1e-9,
    )
    runs = cm.integrate(model, 6.5, dt=0.02, seed=1, record=[1, 2.84], engine=engine)
    first = np.arctan(5) + np.arctan(cutoff)
    assert runs.spikes[0] == pytest.approx([first, first + 2 * np.arctan(cutoff)], abs=1e-5)
    assert runs.spike_states[0][:, 1] == pytest.approx(np.log((1 + cutoff**2) / 26) / 2, abs=1e-4)
    assert runs["v"] == pytest.approx(np.tan(runs.times - np.arctan(5)), rel=1e-4)


def test_a_subdivided_run_does_not_depend_on_its_company():
    many = cm.integrate(ADAPTIVE.at(I=np.linspace(800, 2000, 11), s=0.1), 100, dt=0.1, seed=2)
    alone = cm.integrate(ADAPTIVE.at(I=1400, s=0.1), 100, dt=0.1, seed=2)
    np.testing.assert_array_equal(alone.spikes[0], many.spikes[5])
