"""What a trial keeps: a record or a transient changes no spike, and the window is closed."""

import numpy as np
import pytest

import circlemaps as cm

both = pytest.mark.parametrize("engine", ["compiled", "numpy"])

LEAKY = cm.Model(
    "dV/dt = -V + a + b*sin(2*pi*t)",
    reset="K*sin(t)",
    refractory="r",
    noise="s",
    params={"a": 2, "b": 1, "K": 0.2, "r": 0.13, "s": 0.2},
)
PAIR = cm.Model("dV/dt = -V + 2 - w; dw/dt = -w", reset="V = 0; w += 0.1", noise=0.2)


@pytest.mark.slow
@both
@pytest.mark.parametrize("model", [LEAKY, LEAKY.at(s=0), PAIR], ids=["noisy", "noiseless", "pair"])
def test_options_do_not_change_the_spikes(model, engine):
    def trains(**options):
        return cm.simulate(model, 4, 3, 0.02, seed=1, engine=engine, **options)

    plain = trains()
    assert plain.counts.min() >= 3
    for options in ({"record": 0.1}, {"record": [0.333]}, {"tol": 1e-6, "atol": 1e-9}):
        assert trains(**options) == plain
    late = trains(transient=1.234, record=0.5)
    assert late == plain.between(1.234) == late.state.spikes
    whole = trains(record=late.state.times).state
    np.testing.assert_allclose(late.state["V"], whole["V"], atol=1e-7)


@pytest.mark.slow
def test_a_transient_and_an_exponent_leave_noisy_runs_as_they_are():
    model = cm.Model("dx/dt = -x + sin(t); dy/dt = x - 2*y", 0.3, None, noise=0.1)
    plain = cm.integrate(model, 40, dt=0.01, seed=1)
    late = cm.integrate(model, 40, dt=0.01, seed=1, transient=20.005, lyapunov=True, record=[30])
    np.testing.assert_allclose(late.spikes[0], plain.spikes.between(20.005)[0], rtol=1e-12)
    assert late.lyapunov == pytest.approx(-1, abs=1e-6)
    np.testing.assert_allclose(late.spike_growth[0], 20.005 - late.spikes[0], atol=1e-3)


@both
@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_record_is_the_solution_from_the_last_spike(noise, engine):
    model = LEAKY.at(b=0, s=noise)
    trains = cm.simulate(model, 3, 2, 0.002, 1, start=1, record=0.0137, engine=engine)
    times, spikes = trains.state.times, np.append(1, trains[1])
    last = spikes[np.searchsorted(spikes, times, "right") - 1]
    expected = 2 + (0.2 * np.sin(last) - 2) * np.exp(-np.maximum(times - last - 0.13, 0))
    np.testing.assert_allclose(trains.state["V"][1], expected, atol=2e-6)
    more = cm.integrate(model, 2, initial=trains.state, dt=0.002).spikes[0]
    np.testing.assert_allclose(more, cm.simulate(model, 5, start=1).between(4)[0], atol=1e-4)


def test_a_noisy_record_has_the_variance_of_its_process_on_any_threads():
    model = LEAKY.at(a=0, b=0, K=0, r=0, s=0.1)
    one, many = (cm.simulate(model, 1, 5001, 0.05, 1, workers=n, record=0.5) for n in (1, 3))
    np.testing.assert_array_equal(one.state["V"], many.state["V"])
    variance = 0.005 * (1 - np.exp(-2 * one.state.times))
    np.testing.assert_allclose(one.state["V"].var(axis=0), variance, rtol=0.06)


@pytest.mark.slow
def test_the_record_of_a_chaotic_orbit_keeps_to_its_spikes():
    """With dV/dt = 1 the voltage is the reset plus the time since. The exponent is positive."""
    model = cm.Model("dV/dt = 1", threshold=2, reset="0.9*sin(2*pi*t)")
    trains = cm.simulate(model, 200, start=0.1, record=0.37)
    times, spikes = trains.state.times, np.append(0.1, trains[0])
    assert np.mean(np.log(abs(1 - 1.8 * np.pi * np.cos(2 * np.pi * spikes)))) > 0.5
    last = spikes[np.searchsorted(spikes, times, "right") - 1]
    expected = 0.9 * np.sin(2 * np.pi * last) + times - last
    np.testing.assert_allclose(trains.state["V"][0], expected, atol=1e-4)


@both
@pytest.mark.parametrize("extra", ["", "; dw/dt = -w"], ids=["one", "two"])
@pytest.mark.parametrize(
    ("rate", "count"), [(2, 2), (10, 3), (10, 7), (3, 9), (1000, 11), (0.1, 3)]
)
def test_a_spike_at_either_end_of_the_window_is_kept(rate, count, extra, engine):
    model = cm.Model("dV/dt = a" + extra, reset="V = 0" if extra else 0, params={"a": rate})
    expected, end = np.arange(1, count + 1) / rate, count / rate
    for run in (cm.simulate, lambda *args, **options: cm.integrate(*args, **options).spikes):
        train = run(model, end, engine=engine)[0]
        assert train == pytest.approx(expected, rel=1e-9)
        assert train[-1] <= end
        assert len(run(model, end * (1 - 1e-7), engine=engine)[0]) == count - 1
        late = run(model, end, transient=expected[-2], engine=engine)[0]
        assert late == pytest.approx(expected[-2:], rel=1e-9)
        assert late[0] >= expected[-2]
    first = cm.integrate(model, end, engine=engine)
    assert cm.integrate(model, end, initial=first).spikes[0] == pytest.approx(end + expected)


@both
@pytest.mark.parametrize("turns", [0, 1, 5])
def test_a_crossing_at_the_end_counts_once_without_a_reset(turns, engine):
    model = cm.Model("dx/dt = y; dy/dt = -x", 0, None, initial=[-1, 0])
    runs = cm.integrate(model, np.pi / 2 + 2 * np.pi * turns, engine=engine)
    assert runs.counts == turns + 1
    assert cm.integrate(model, 1, initial=runs, engine=engine).counts == 0


@pytest.mark.slow
def test_sweeps_keep_a_spike_at_the_end_with_or_without_noise_elsewhere():
    model = cm.Model("dV/dt = 10", noise="s", params={"s": 0})
    found = cm.spike_density(model, {"s": [0, 0.1]}, 0.7, trials=2, bin=0.1, seed=1)
    assert found.rate.values[0] == pytest.approx(10)
    assert cm.integrate(model.at(s=[0, 0.1]), 0.7, seed=1).counts[0] == 7


@both
def test_a_variable_that_rests_at_zero_needs_no_floor(engine):
    model = cm.Model("dx/dt = y; dy/dt = 2 - x^2 - y", 5, None, initial=[np.sqrt(2), 0])
    runs = cm.integrate(model, 200, engine=engine)
    assert runs.final == pytest.approx([np.sqrt(2), 0], abs=1e-13)
    assert runs.steps < 2000
