"""Long orbits from tables of the map, against single steps of the true search and many digits.

Run as a script, with a number of models and a seed, this is a longer search.
"""

import sys
from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.engine.crossing.tables import LONG, UNTABLED
from circlemaps.support.status import Status

EPSILON = 2.0**-52
ROUNDINGS = 16  # of the period and the interval: a table may be off by 4, and so may the search
LEAKY = "dV/dt = -V + a + 2*sin(2*pi*t)"
WEAK = "dV/dt = -V/10 + a + sin(2*pi*t)/10"  # its orbits are seldom locked, and so go everywhere
DIP = "exp(-(sin(pi*(t - c))/w)**2)"

# The equation, its other parts, and the range of each parameter. The pulses are of the widths that
# fall between the nodes of a piece, and most of them leave φ unchanged on both sides.
NARROW = {"a": (1.1, 3), "c": (0, 1), "w": (1e-4, 1e-3)}
MODELS = {
    "grazings": ("dV/dt = -V + a + b*sin(2*pi*t)", {}, {"a": (1.05, 4), "b": (0, 6)}),
    "cubic": ("dV/dt = -V**3 + a + b*sin(2*pi*t)", {}, {"a": (1.2, 3), "b": (0, 4)}),
    "chaos": ("dV/dt = -V/5 + a", {"reset": "b*sin(2*pi*t)"}, {"a": (0.5, 2), "b": (0.1, 0.9)}),
    "square wave": (
        "dV/dt = -V/4 + a + b*Heaviside(sin(2*pi*t))",
        {"refractory": "r"},
        {"a": (0.1, 3), "b": (0.5, 2), "r": (0, 1.5)},
    ),
    "notch in the threshold": (
        WEAK, {"threshold": "1 - Heaviside(w - abs(frac(t) - c))/1000"}, NARROW
    ),
    "dip in the threshold": (WEAK, {"threshold": f"1 - {DIP}/1000"}, NARROW),
    "pulse in the reset": (WEAK, {"reset": f"{DIP}/1000"}, NARROW),
    "pulse up and down": (
        f"{WEAK} + sin(2*pi*(t - c))/w*{DIP}", {"refractory": "0.137"}, NARROW
    ),
    "high power": (WEAK, {"reset": "cos(pi*(t - c))**10000/1000"}, {"a": (1.1, 3), "c": (0, 1)}),
    "corner in the voltage": (
        "dV/dt = abs(V - 0.4) + a + b*cos(2*pi*t)", {}, {"a": (0.2, 2), "b": (0, 2)}
    ),
    "exponential, in volts and seconds": (
        "dV/dt = (-0.065 - V + 0.002*exp((V + 0.05)/0.002) + a + b*sin(2*pi*t/T))/0.01",
        {"threshold": -0.03, "reset": -0.065, "refractory": 0.002},
        {"a": (0.015, 0.05), "b": (0, 0.02), "T": (0.003, 0.2)},
    ),
    "slow drive": (
        "dV/dt = -V + a + sin(2*pi*t/T)/2", {}, {"a": (1.4, 3), "T": (10, 3000)}
    ),
}  # fmt: skip


def random_maps(name, count, rng):
    text, parts, ranges = MODELS[name]
    values = {key: rng.uniform(*ends, count) for key, ends in ranges.items()}
    return cm.spike_map(text, params=values, **parts)


def every_step(phi, spikes):
    """The error of each step, in roundings of the times."""
    points = phi.core.points()
    run = phi.core.orbits(points, np.zeros(len(points)), spikes)
    times = run.times[run.status == Status.OK]
    rows = points[run.status == Status.OK].repeat(spikes - 1, 0)
    true = phi.core.orbits(rows, times[:, :-1].ravel(), 1, slopes=True)
    scale = EPSILON * (true.times + rows[:, -1:]) * (1 + abs(true.slopes))
    return (abs(true.times - times[:, 1:].reshape(-1, 1)) / scale).ravel()


def last_step(phi, spikes):
    """The errors, in roundings, of one step's exact phase and of its log|slope|."""
    points, core = phi.core.points(), phi.core
    start, period = np.zeros(len(points)), points[:, -1]
    before = core.orbits(points, start, 1, skip=spikes - 1, log_slopes=True)
    after = core.orbits(points, start, 1, skip=spikes, log_slopes=True, slopes=True)
    true = core.orbits(points, before.t, 1, log_slopes=True, slopes=True)
    fired, logs = after.status == Status.OK, true.log_slopes[:, 0]
    with np.errstate(invalid="ignore"):
        error = (after.cycles - before.cycles - true.cycles) * period + (after.t - true.t)
        size = period * np.maximum(1, abs(true.slopes[:, 0])) + true.times[:, 0] - before.t
        log_error = np.where(after.log_slopes[:, 0] == logs, 0, after.log_slopes[:, 0] - logs)
    np.testing.assert_allclose(after.slopes[fired], true.slopes[fired], rtol=1e-12)
    log_error /= np.maximum(1, abs(logs))
    return abs(error / size)[fired] / EPSILON, abs(log_error)[fired] / EPSILON


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_tabled_steps_are_true_spikes(name):
    phi = random_maps(name, 24, np.random.default_rng(1))
    assert every_step(phi, 4000).max() < ROUNDINGS
    errors, log_errors = last_step(phi, LONG)
    assert 0 < errors.max() < ROUNDINGS  # with no table they would be the same
    assert log_errors.max() < 256


@pytest.mark.slow
def test_a_gap_that_opens_at_a_turning_point_is_not_skipped():
    """Only from within 3e-4 of a turning point of φ does V meet a trough of the threshold.

    V - t is constant, so that is where the reset less t peaks just above the threshold less t.
    """
    q, p = np.random.default_rng(3).random((2, 64))
    reset_turn, trough_turn = np.arccos(1 / (10 * np.pi)), np.arccos(2 / np.pi)
    highest = 5 * np.sin(reset_turn) - (q + reset_turn / (2 * np.pi))
    lowest = -np.sin(trough_turn) / 4 - (p + 2 - trough_turn / (2 * np.pi))
    phi = cm.spike_map(
        "dV/dt = 1",
        reset="5*sin(2*pi*(t - q))",  # so large that orbits are chaotic, and find the gap
        threshold="h + sin(2*pi*(t - p))/4",
        params={"h": highest - lowest - 1e-5, "p": p, "q": q},
    )
    phases = (phi.orbit(0, 6000) - q[:, None]) % 1
    assert (abs(phases - reset_turn / (2 * np.pi)) < 3e-4).sum() > 20
    assert every_step(phi, 6000).max() < ROUNDINGS


@pytest.mark.slow
def test_a_long_orbit_keeps_to_one_of_many_digits():
    phi = cm.spike_map(WEAK, params={"a": "1.3"})
    exact = phi.orbit(0, LONG, digits=25)
    np.testing.assert_allclose(phi.orbit(0, LONG), exact.astype(float), 4 * EPSILON, 16 * EPSILON)


def test_an_orbit_depends_on_neither_its_company_nor_the_threads_nor_its_length(monkeypatch):
    phi, a = cm.spike_map(LEAKY, params={"a": 2}), np.linspace(0.5, 4, 131)
    monkeypatch.setenv("CIRCLEMAPS_THREADS", "1")
    together = phi.at(a=a).orbit(0, 4000)
    monkeypatch.setenv("CIRCLEMAPS_THREADS", "3")
    np.testing.assert_array_equal(phi.at(a=a[::-1]).orbit(0, LONG)[::-1], together[:, : LONG + 1])
    np.testing.assert_array_equal(phi.at(a=a).orbit(0, UNTABLED), together[:, : UNTABLED + 1])
    for i in (0, 40, 77, 130):
        np.testing.assert_array_equal(phi.at(a=a[i]).orbit(0, 4000), together[i])
    assert np.isinf(together[0, 1:]).all()
    points = phi.at(a=a).core.points()
    for skip in (UNTABLED // 2, UNTABLED, 3500):
        late = phi.core.orbits(points, 0 * a, 4000 - skip, skip=skip).times
        np.testing.assert_array_equal(late, together[:, skip + 1 :])


@pytest.mark.slow
def test_an_orbit_with_a_close_call_is_the_true_search_s():
    """Each period adds 3/2 to the voltage, so every third spike is just as the drive stops."""
    phi = cm.spike_map("dV/dt = a*Heaviside(1/2 - frac(t))", params={"a": 3})
    points = phi.core.points()
    whole = phi.core.orbits(points, [0.0], 3000, close_calls=True)
    first = phi.core.orbits(points, [0.0], 1500)
    second = phi.core.orbits(points, first.t, 1500, cycles=first.cycles)
    np.testing.assert_array_equal(whole.times, np.hstack([first.times, second.times]))
    assert whole.close_calls[0] > 2990


@pytest.mark.slow
def test_an_orbit_may_fall_silent_late():
    """Each spike comes a little later in the period, until the reset is below the unstable rest."""
    reset = "1/2 - Heaviside(frac(t) - 0.9)"
    phi = cm.spike_map("dV/dt = V*log(2)/a", reset=reset, params={"a": 1.00047})
    orbit = phi.orbit(0, 4000)
    last = int(np.ceil(0.9 / 0.00047))
    np.testing.assert_allclose(orbit[: last + 1], 1.00047 * np.arange(last + 1), rtol=1e-14)
    assert np.isinf(orbit[last + 1 :]).all()


@pytest.mark.slow
def test_a_long_walk_by_a_table_brackets_a_known_rotation_number():
    """With no leak the mean interval is the threshold over the mean drive, whatever the rest."""
    phi = cm.spike_map("dV/dt = sqrt(2) + sin(2*pi*t)")
    rho = cm.rotation_number(phi, tol=1e-12, max_spikes=10**8)
    assert rho.lower**2 < Fraction(1, 2) < rho.upper**2
    assert rho.upper - rho.lower <= 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cubic", "notch in the threshold"])
def test_walks_by_tables_are_those_of_the_true_search(name):
    phi = random_maps(name, 24, np.random.default_rng(2))
    points = phi.core.points()
    true = phi.core.walks(points, 1e-9, 10**5)
    tabled = np.hstack([phi.core.walks(row[None], 1e-9, 10**5, tabled=True) for row in points])
    assert (true["lower_spikes"] > 5000).any()
    ends = [name for name in true.dtype.names if name != "noise"]
    assert tabled[ends].tolist() == true[ends].tolist()


def search(models, seed):
    rng = np.random.default_rng(seed)
    for name in MODELS:
        phi = random_maps(name, models, rng)
        steps, (errors, logs) = every_step(phi, 5000), last_step(phi, LONG)
        print(
            f"{name}: {len(steps):,} steps, worst {steps.max():.1f} roundings of the time;",
            f"{len(errors)} last steps, {(errors > 0).mean():.0%} differ, worst {errors.max():.1f}",
            f"roundings of the period and {logs.max():.0f} of the log slope",
        )


if __name__ == "__main__":
    search(*map(int, sys.argv[1:]))
