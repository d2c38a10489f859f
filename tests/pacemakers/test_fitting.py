import pickle

import numpy as np
import pytest

import circlemaps as cm

PHASES = np.linspace(0, 1, 50)


def arnold(x, omega=1.38, k=0.5):
    return x + omega - k / (2 * np.pi) * np.sin(2 * np.pi * x)


def orbit(noise=0.0, **params):
    rng, times = np.random.default_rng(0), [0.1]
    for _ in range(1000):
        times.append(arnold(times[-1], **params) + noise * rng.normal())
    return np.array(times)


def test_a_known_map_is_recovered_from_times_or_from_phases():
    times = 7 * orbit()
    pairs = cm.train_return_map(times, period=7)
    for fitted in (cm.fit_circle_map(times, 7), cm.fit_circle_map(pairs, cycles=1)):
        assert pickle.loads(pickle.dumps(fitted))(PHASES) == pytest.approx(
            arnold(PHASES), abs=1e-10
        )
        assert fitted.error < 1e-10


def test_the_error_is_the_size_of_the_noise():
    fitted = cm.fit_circle_map(orbit(noise=0.003), 1)
    assert fitted.error == pytest.approx(0.003, rel=0.1)
    assert fitted(PHASES) == pytest.approx(arnold(PHASES), abs=1e-3)


@pytest.mark.slow
def test_the_fit_of_a_spike_map_has_its_rotation_number():
    fitted = cm.fit_circle_map(cm.spike_map(cm.models.leaky(a=4, b=1)).orbit(0, 2000), 1)
    assert cm.rotation_number(fitted).value == pytest.approx(0.287778993242996, abs=1e-7)


def test_nothing_is_proved_of_a_fit():
    fitted = cm.fit_circle_map(orbit(), 1)
    for call in (lambda: cm.rotation_number(fitted, prove=True), lambda: fitted.enclose(0)):
        with pytest.raises(cm.InputError, match="fitted"):
            call()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.cumsum(np.random.default_rng(0).uniform(1, 2, 500)), "curve"),
        (orbit(omega=1.5, k=1)[100:], "unvisited"),
        (orbit()[:10], "20 pairs"),
    ],
)
def test_points_that_make_no_map_are_refused(times, message):
    with pytest.raises(cm.InputError, match=message):
        cm.fit_circle_map(times, 1)
