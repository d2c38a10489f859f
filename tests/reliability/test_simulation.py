import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import circlemaps as cm

LEAKY = cm.Model(
    "dV/dt = -g*V + a + b*sin(2*pi*t) - A*square(2*pi*t/T)",
    threshold="1 + c*sin(3*t)",
    reset="d*cos(t)",
    refractory="r",
    params={"g": 1, "a": 1.5, "b": 0, "A": 0, "T": 1e9, "c": 0, "d": 0, "r": 0, "s": 0.2},
    noise="s",
)
EXPONENTIAL = cm.Model(
    "dV/dt = -V + 0.1*exp((V - 1)/0.1) + a", threshold=4, params={"a": 1.2, "s": 0.3}, noise="s"
)
SAMPLES = np.random.default_rng(0).uniform(0.5, 3, 100)
SAMPLED = cm.Model(
    "dV/dt = -V + I(t)", inputs={"I": cm.Signal(SAMPLES, dt=0.07)}, params={"s": 0.1}, noise="s"
)
VARIED = LEAKY.at(a=2, b=1, A=0.4, T=1.15, c=0.1, d=0.2, r=0.013)


def mean_interval(model, count, trials, **options):
    """From a fixed number of intervals: those that fit in a window are biased short."""
    rough = 1 / cm.simulate(model, 50, 64, seed=0, **options).rate
    trains = cm.simulate(model, 1.3 * rough * (count + 30), trials, seed=1, **options)
    return np.mean([train[count - 1] for train in trains]) / count


def siegert(a, sigma):
    area = integrate.quad(lambda u: special.erfcx(-u), -a / sigma, (1 - a) / sigma)[0]
    return math.sqrt(math.pi) * area


@pytest.mark.slow
def test_the_mean_interval_is_siegerts():
    assert siegert(1.5, 0.2) == pytest.approx(1.06687166, abs=1e-8)
    model = cm.Model("dV/dt = -V + 1.5", noise=0.2)
    assert mean_interval(model, 400, 2000, dt=0.01) == pytest.approx(1.06687166, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("a", "sigma", "r"), [(0.8, 0.4, 0), (1.5, 1, 0), (3, 0.3, 0.1234)])
def test_siegert_below_threshold_with_strong_noise_and_with_a_refractory_period(a, sigma, r):
    found = mean_interval(LEAKY.at(a=a, s=sigma, r=r), 300, 2000, dt=0.01)
    assert found == pytest.approx(siegert(a, sigma) + r, rel=3e-3)


@pytest.mark.slow
def test_a_steep_upstroke_has_the_mean_passage_time_of_its_diffusion():
    # The slope u of the mean time obeys s**2/2 * u' + f*u = 1, and is 1/f far below.
    def f(v):
        return -v + 0.1 * np.exp((v - 1) / 0.1) + 1.2

    def rates(v, y):
        return [(1 - f(v) * y[0]) / 0.045, y[0]]

    total = integrate.solve_ivp(rates, (-3, 4), [1 / f(-3), 0], "Radau", [0, 4], rtol=1e-8).y[1]
    assert mean_interval(EXPONENTIAL, 100, 1000) == pytest.approx(total[1] - total[0], rel=4e-3)


def test_a_perfect_integrator_has_inverse_gaussian_intervals_at_any_step():
    trains = cm.simulate(LEAKY.at(g=0, a=2, s=0.8), 14, 8000, dt=0.7, seed=2)
    law = stats.invgauss(0.8**2 / 2, scale=1 / 0.8**2)
    intervals = np.diff([train[:5] for train in trains], prepend=0)
    assert stats.kstest(intervals.ravel(), law.cdf).pvalue > 0.001
    assert abs(np.corrcoef(intervals.T) - np.eye(5)).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("model", [VARIED, EXPONENTIAL, SAMPLED])
def test_without_noise_it_is_the_spike_map(model, engine):
    train = cm.simulate(model.at(s=0), 5.5, engine=engine)[0]
    orbit = cm.spike_map(model).orbit(0, len(train) + 1)
    np.testing.assert_allclose(train, orbit[1:-1], rtol=1e-11)
    assert len(train) > 1
    assert orbit[-1] > 5.5
    faint = cm.simulate(model.at(s=1e-12), 5.5, seed=0, engine=engine)[0]
    np.testing.assert_allclose(faint, train, atol=1e-4 if model is EXPONENTIAL else 3e-6)


@pytest.mark.parametrize("model", [VARIED.at(r=0), VARIED.at(a=90, r=0.001), EXPONENTIAL, SAMPLED])
def test_numpy_gives_the_same_trains(model):
    runs = [
        cm.simulate(model, 2, 20, dt=0.05, seed=3, initial="random", engine=engine)
        for engine in ("compiled", "numpy")
    ]
    np.testing.assert_array_equal(runs[0].counts, runs[1].counts)
    np.testing.assert_allclose(runs[0].times, runs[1].times, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx2", "-mno-avx"])
def test_narrower_vectors_give_the_same_trains(flag, monkeypatch, recwarn):
    wide = cm.simulate(VARIED, 5, 301, seed=3)
    monkeypatch.setenv("CC", f"cc {flag}")
    narrow = cm.simulate(VARIED, 5, 301, seed=3)
    if any(issubclass(warning.category, cm.CompilerWarning) for warning in recwarn):
        pytest.skip("the compiler has no such flag")
    np.testing.assert_allclose(narrow.times, wide.times, atol=2e-5)


def test_a_seed_fixes_each_trial_whatever_the_threads_and_the_other_trials():
    options = {"duration": 3, "dt": 0.02, "seed": 4, "initial": "random"}
    many = cm.simulate(VARIED, trials=4500, workers=1, **options)
    assert cm.simulate(VARIED, trials=4500, workers=7, **options) == many
    assert cm.simulate(VARIED, trials=13, workers=3, **options) == many[:13]
    assert len(np.unique(many.times)) == len(many.times)
    fresh = cm.simulate(VARIED, 3, 5)
    assert fresh != cm.simulate(VARIED, 3, 5)
    assert pickle.loads(pickle.dumps(fresh)) == cm.simulate(VARIED, 3, 5, fresh.dt, fresh.seed)


@pytest.mark.parametrize("noise", [0, 1e-10])
def test_initial_voltages(noise):
    def voltages(trials, initial):
        trains = cm.simulate(LEAKY.at(s=noise, r=0.3), 2, trials, seed=5, initial=initial, start=7)
        return 1.5 - 0.5 * np.exp(np.array([train[0] for train in trains]) - 7)

    np.testing.assert_allclose(voltages(3, [-0.5, 0.25, 1]), [-0.5, 0.25, 1], atol=1e-6)
    np.testing.assert_allclose(voltages(2, 0.5), 0.5, atol=1e-6)
    for initial, law in (("random", stats.uniform()), (stats.beta(2, 5),) * 2):
        assert stats.kstest(voltages(1000, initial), law.cdf).pvalue > 0.001


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_trial_may_be_silent_or_last_exactly_as_long_as_its_signal(noise):
    assert cm.simulate(LEAKY.at(a=0.5, b=1, s=noise), 50, 3).counts.tolist() == [0, 0, 0]
    assert cm.simulate(SAMPLED.at(s=noise), 7, 3).stop == 7
    with pytest.raises(cm.EvaluationError, match=r"t = 7\b.*\[0, 7\]"):
        cm.simulate(SAMPLED.at(s=noise), 7.5, 3)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_failures_give_the_time(engine):
    with pytest.raises(cm.InputError, match=r"reset is not below the threshold at t = 2\."):
        cm.simulate(LEAKY.at(d=-2, a=20, s=0.01), 3, seed=1, engine=engine)
    with pytest.raises(cm.EvaluationError, match=r"t = 1\.5[67]"):  # V = -tan(t)
        cm.simulate(cm.Model("dV/dt = -V**2 - 1", noise=1e-4), 3, seed=1, engine=engine)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "duration"),
        ({"duration": math.inf}, "duration"),
        ({"trials": 2.5}, "trials"),
        ({"trials": 10**14}, "memory"),
        ({"dt": -1}, "dt"),
        ({"dt": 1e-15}, "too short"),
        ({"seed": -1}, "seed"),
        ({"initial": 2}, "above the threshold"),
        ({"initial": [0, 0.5]}, "one for each"),
        ({"initial": "rest"}, "'random'"),
        ({"engine": "gpu"}, "engine"),
        ({"colour": 1}, "colour"),
        ({"model": "dV/dt = 1"}, "cm.Model"),
        ({"model": LEAKY.at(s=-1)}, "noise"),
        ({"model": LEAKY.at(a=[1, 2])}, "spike_density"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(cm.InputError, match=message):
        cm.simulate(**{"model": LEAKY, "duration": 1, **options})


def test_models_without_a_spike_map_and_records_are_handed_over():
    model = cm.Model("dx/dt = y; dy/dt = -x", threshold=0, reset=None, initial=[-1, 0])
    trains = cm.simulate(model, 8, record=1, engine="numpy")
    np.testing.assert_allclose(trains[0], [math.pi / 2, 5 * math.pi / 2], rtol=1e-7)
    np.testing.assert_allclose(trains.state["x"][0], -np.cos(np.arange(9)), atol=1e-7)
