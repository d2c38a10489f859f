"""A linear signal that stops one step short of its period joins its first sample."""

import pickle

import numpy as np
import pytest

import circlemaps as cm

VALUES = np.round(1.6 + np.cos(2 * np.pi * np.arange(100) / 100 + 1), 3)
SHORT = cm.Signal(VALUES, dt=0.01, interpolation="linear")
WHOLE = cm.Signal([*VALUES, VALUES[0]], dt=0.01, interpolation="linear")


def model(signal, text="dV/dt = -V + I(t)", **options):
    return cm.Model(text, inputs={"I": signal}, **{"period": 1, **options})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "text", "options", "spike"),
    [
        ({"dt": 0.25}, "I(t)", {"period": 1}, 1),
        ({"times": [0, 0.25, 0.5, 0.75]}, "I(t)", {"period": "T", "params": {"T": 1}}, 1),
        ({"dt": 0.25, "start": 0.1}, "2*I(2*t)", {"period": 0.5}, 0.5),
        ({"dt": np.pi / 2}, "I(t)/(2*pi)", {"period": "2*pi"}, 2 * np.pi),
    ],
)
def test_a_perfect_integrator_gains_the_mean_in_each_period(signal, text, options, spike):
    drive = cm.Signal([2, 0.5, 1, 0.5], interpolation="linear", **signal)
    phi = cm.spike_map(model(drive, f"dV/dt = {text}", **options))
    assert phi(0.3) == pytest.approx(0.3 + spike, abs=1e-12)
    assert pickle.loads(pickle.dumps(phi))(0.3) == phi(0.3)


@pytest.mark.slow
def test_trials_join_the_samples():
    short, whole = (cm.simulate(model(x, noise=0.1), 5, 3, 0.001, 1) for x in (SHORT, WHOLE))
    assert short == whole
    assert short.counts.min() > 2
    text = "dV/dt = -V - w + I(t); dw/dt = -w"
    runs = cm.integrate(model(WHOLE, text), 5, inputs={"I": [WHOLE, SHORT]})
    np.testing.assert_array_equal(*runs.spikes)


@pytest.mark.slow
def test_digits_and_proofs_join_the_samples():
    short, whole = (cm.spike_map(model(x)) for x in (SHORT, WHOLE))
    assert short(0.5, digits=30) == whole(0.5, digits=30)
    proved = cm.rotation_number(short, prove=True)
    assert str(proved.locking) == "1:1"
    assert cm.verify(proved.certificate)


@pytest.mark.slow
def test_a_signal_that_lacks_more_is_still_refused():
    with pytest.raises(cm.Error):
        cm.spike_map(model(cm.Signal(VALUES[:98], dt=0.01, interpolation="linear")))(0.5)


@pytest.mark.slow
def test_a_signal_is_not_read_as_closed_for_another_period():
    drive = cm.Signal([2, 0.5, 1, 0.5], dt=0.25, interpolation="linear")
    options = {"period": "T", "params": {"T": 1}}
    neuron = model(drive, "dV/dt = I(t)", **options)
    system = model(drive, "dV/dt = I(t) - w; dw/dt = -w", **options)
    for call in (
        lambda: cm.spike_map(neuron).at(T=0.9)(0),
        lambda: cm.spike_map(neuron.at(T=[1, 0.9]))(0),
        lambda: cm.simulate(system.at(T=0.9), 2),
    ):
        with pytest.raises(cm.InputError, match=r"joined to its first after 1, .* after 0\.9"):
            call()
    with pytest.raises(cm.Error):
        cm.spike_map(neuron).at(T=1.1)(0.3)
    # Two trapezia make up half a unit of time, and the voltage gains 1/2 from them.
    assert cm.spike_map(neuron).at(T=0.5)(0.1) == pytest.approx(1.1, abs=1e-12)
    stretched = cm.spike_map(model(drive, "dV/dt = I(t/T)/T", **options))
    assert stretched.at(T=0.9)(0.1) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_a_signal_repeats_at_every_round_period(engine, interpolation):
    drive = cm.Signal([2, 0.5, 1, 0.5], dt=0.25, interpolation=interpolation)
    periods = np.arange(1, 300) / 100
    neuron = model(drive, "dV/dt = I(t/T)/T", period="T", params={"T": periods})
    orbits = cm.spike_map(neuron, engine=engine).orbit(0.1 * periods, 3)
    np.testing.assert_allclose(orbits[:, -1], 3.1 * periods, rtol=1e-13)
