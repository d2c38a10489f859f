import math
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky(a=1.5, b=2))
SINE = cm.models.sine_circle_map()
NOISE = np.random.default_rng(5).normal(size=400)
HELD = {"I": cm.Signal(np.convolve(NOISE, np.ones(6) / 3, "same"), dt=0.05)}
JOINED = {"I": cm.Signal(NOISE[:81], dt=0.25, interpolation="linear")}
LOOP = {"I": cm.Signal([1.5, -2, 0.5, 2, -1], dt=0.3)}
RECORDED = cm.Model("dV/dt = -g*V + a + I(t)", params={"g": 1, "a": 1.6}, inputs=HELD)
MODELS = {
    "sine": LEAKY.model.at(a=2.2),
    "negative at the reset": LEAKY.model.at(a=1.39, b=8),
    "near silence": LEAKY.model.at(a=1.28),
    "held": RECORDED,
    "held, perfect": RECORDED.at(g=0, a=0.7),
    "held, unstable": RECORDED.at(g=-0.5, a=0.4),
    "joined, delayed": cm.Model("dV/dt = 2 - V**3 + I(t/2 + 1)", refractory=0.2, inputs=JOINED),
    "looped": cm.Model("dV/dt = -V + 1.7 + I(t)", refractory=0.4, inputs=LOOP, period=1.5),
    "two squares": cm.models.two_square_waves(),
    "resting on the threshold": cm.models.square_wave(I=1.5, A=0.5, T=1.7),
    "jumping threshold": cm.Model("dV/dt = -V + 1.3", threshold="1 + 0.4*square(3*t)"),
    "jumping reset": cm.Model("dV/dt = -V + 1.6 + sin(2*t)", reset="0.4*sawtooth(2*t)"),
    "moving threshold": cm.models.modulated_threshold(I=1.4, K=0.3),
    "quadratic": cm.models.quadratic(a=1, b=30),
}


def level(phi, which, t):
    from circlemaps.maps.graph import values_at

    return float(values_at(phi, getattr(phi._equation, which), t))


def runs(phi, start, end, epsilon, count):
    """Spikes of runs whose perturbations keep to one extreme for a while, or are uniform."""
    rng = np.random.default_rng(1)
    lo, hi = level(phi, "reset", start), level(phi, "threshold", start)
    t = phi.first_spike(lo + (hi - lo) * np.linspace(0, 1 - 1e-9, count), start)
    found, side = [], rng.choice([-1.0, 1.0], count)
    while (going := t <= end + epsilon).any():
        t, side = t[going], side[going]
        side = np.where(rng.random(len(t)) < 0.15, -side, side)
        t = t + epsilon * np.where(rng.random(len(t)) < 0.15, rng.uniform(-1, 1, len(t)), side)
        inside = (start <= t) & (t <= end)
        found.append(t[inside])
        t, side = phi(t[inside]), side[inside]
    return np.sort(np.concatenate(found))


def farthest(times, spikes):
    """How far a point of the set can be from every spike."""
    points = np.concatenate([np.linspace(lo, hi, 20) for lo, hi in times])
    after = np.searchsorted(spikes, points).clip(1, len(spikes) - 1)
    return np.minimum(abs(points - spikes[after - 1]), abs(points - spikes[after])).max()


@pytest.mark.parametrize(
    ("epsilon", "expected"),
    [
        (0, (0.26687004344569929, 0.26687004344569929)),
        (0.005, (0.256570099078, 0.277212902827)),
        (0.02, (0.226078620382, 0.308332458335)),
    ],
)
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_reference_sets(engine, epsilon, expected):
    (found,) = cm.reachable_set(cm.spike_map(LEAKY.model, engine=engine), epsilon=epsilon)
    assert found == pytest.approx(expected, abs=2e-12)


def test_reference_margin():
    margin = cm.stability_margin(LEAKY, (0.33, 0.34))
    assert margin == pytest.approx(0.0304957059495, abs=2e-12)
    assert pickle.loads(pickle.dumps(margin)) == margin
    assert cm.stability_margin(LEAKY, [(7.33, 7.34), (0.7, 0.8)]) == pytest.approx(margin)
    assert cm.stability_margin(LEAKY, (0.2, 0.3)) == 0


def test_units_do_not_matter():
    phi = cm.spike_map("1e-3*dV/dt = -V - 0.04 + 0.04*sin(2000*pi*t)", threshold=-0.05, reset=-0.07)
    (found,) = cm.reachable_set(phi, epsilon=2e-5)
    assert found == pytest.approx((0.226078620382e-3, 0.308332458335e-3), abs=2e-15)


@pytest.mark.parametrize("name", MODELS)
def test_a_window_holds_every_run_and_no_more(name):
    phi = cm.spike_map(MODELS[name])
    for epsilon, slack in ((0, 0.015), (0.004, 0.03)):
        found = cm.reachable_set(phi, (0.3, 7), epsilon)
        spikes = runs(phi, 0.3, 7, epsilon, 20_000)
        assert found.contains(spikes).all()
        assert farthest(found, spikes) < slack


@pytest.mark.parametrize("name", [name for name in MODELS if cm.spike_map(MODELS[name]).period])
def test_the_periodic_set_is_the_limit_of_the_images_of_the_circle(name):
    phi = cm.spike_map(MODELS[name])
    period, epsilon = phi.period, 0.002
    found = cm.reachable_set(phi, epsilon=epsilon)
    t = np.linspace(0, period, 40_001)
    for _ in range(60):  # the images of a fine grid, perturbed, and thinned out again
        t = (phi(t)[:, None] + epsilon * np.linspace(-1, 1, 5)).ravel() % period
        t.sort()
        is_edge = np.diff(np.floor(t / period * 4000)) != 0
        t = t[np.append(True, is_edge) | np.append(is_edge, True)]
    assert found.widened(1e-4).contains(t).all()
    assert farthest(found, np.concatenate([t - period, t, t + period])) < 0.003 * period
    exact = cm.reachable_set(phi)
    assert exact <= found
    assert exact.widened(1e-9).contains(phi.orbit(0.1, 600)[-50:]).all()


def test_thousands_of_perturbed_runs_stay_inside_and_reach_the_ends():
    found, rng = cm.reachable_set(LEAKY, epsilon=0.02), np.random.default_rng(0)
    t, seen = np.full(5000, 0.25), []
    for _ in range(200):
        seen.append(t := LEAKY(t) % 1 + 0.02 * rng.uniform(-5, 5, len(t)).clip(-1, 1))
    assert found.contains(np.array(seen)).all()
    assert (np.min(seen), np.max(seen)) == pytest.approx(found[0], abs=1e-5)


def test_an_unstable_orbit_is_reachable():
    assert cm.reachable_set(LEAKY.at(a=1.6, b=0.3)).measure == 1  # a homeomorphism
    phi = LEAKY.at(a=1.28)
    found, orbits = cm.reachable_set(phi), cm.periodic_orbits(phi)
    assert {orbit.stable for orbit in orbits} == {True, False}
    assert all(orbit.phases[0] in found for orbit in orbits)


def test_a_perfect_integrator_keeps_its_whole_range():
    phi = cm.spike_map(cm.models.perfect())
    assert np.array(list(cm.reachable_set(phi))) == pytest.approx(np.array(list(phi.range())))
    late = cm.reachable_set(phi, (0, 50)) & [(40, 50)]
    assert (len(late), late.measure) == (11, pytest.approx(10 * phi.range().measure))


def test_a_piecewise_linear_map():
    f = cm.circle_map("floor(x) + frac(x)/2 + 1/4")
    assert list(cm.reachable_set(f, epsilon=0.1)) == [pytest.approx((0.3, 0.7))]
    assert cm.stability_margin(f, (0.9, 0.95)) == pytest.approx(0.2)
    # Only the limit from the left leads from 0 to itself.
    assert 0 in cm.reachable_set(cm.circle_map("floor(x) + frac(x)/2 + 1/2"))


def test_maps_that_turn():
    assert cm.reachable_set(SINE.at(k=3)).measure == 1  # continuous, so onto
    f = cm.circle_map("floor(x) + 0.6 - 0.2*frac(x)")  # x = 0.5 - 0.2*(x - 0.5) ± ε
    assert list(cm.reachable_set(f, epsilon=0.08)) == [pytest.approx((0.4, 0.6))]


def test_the_set_explodes_when_epsilon_closes_a_bottleneck():
    phi = LEAKY.at(a=1.26)
    ghost = minimize_scalar(lambda t: phi(t) - t - 1, bounds=(0.4, 0.53), options={"xatol": 1e-12})
    assert cm.stability_margin(phi, (ghost.x, ghost.x)) <= ghost.fun * (1 + 1e-9)
    f = cm.circle_map("floor(x) + frac(x) - (frac(x) - 0.2)*((frac(x) - 0.7)**2 + 0.001)")
    least = minimize_scalar(lambda x: x - f(x), bounds=(0.6, 0.8), options={"xatol": 1e-12}).fun
    assert cm.stability_margin(f, (0.5, 0.6)) == pytest.approx(least, rel=1e-8)


def test_ends_that_converge_slowly_are_still_exact():
    f = cm.circle_map("floor(x) + frac(x) - (frac(x) - 0.5)*1e-5")
    assert list(cm.reachable_set(f, epsilon=1e-6)) == [pytest.approx((0.4, 0.6), abs=1e-8)]


def test_the_margin_in_a_window():
    end = cm.reachable_set(LEAKY, (0, 3))[-1][1]
    margin = cm.stability_margin(LEAKY, (end + 0.01, end + 0.02), window=(0, 3))
    first = LEAKY.first_spike(0)  # the run that is latest at every spike gets there first
    assert margin == pytest.approx(
        brentq(lambda e: LEAKY(LEAKY(first + e) + e) + e - end - 0.01, 0, 0.01, xtol=1e-15)
        if LEAKY(first) < 1.39
        else math.nan,
        rel=1e-6,
    )


def test_a_window_may_end_with_its_signal():
    phi = cm.spike_map(RECORDED)
    whole, part = cm.reachable_set(phi, (0, 20)), cm.reachable_set(phi, (0, 15))
    assert np.array(list(whole & [(0, 15)])) == pytest.approx(np.array(list(part)))
    assert whole[-1][1] > 18
    assert 19.995 in cm.reachable_set(phi, (0, 20), 0.01)  # what follows the signal is unknown
    with pytest.raises(cm.InputError, match="values from 0 to 20"):
        cm.reachable_set(phi, (0, 21))


def test_a_constant_drive_reaches_every_time():
    assert list(cm.reachable_set(cm.spike_map("dV/dt = -V + 2"), (1, 30))) == [(1, 30)]
    assert list(cm.reachable_set(LEAKY.at(a=2, b=1), (0, 30))) == [(0, 30)]  # touches zero speed
    assert list(cm.reachable_set(LEAKY, (0, 10), epsilon=3)) == [(0, 10)]


def test_a_silent_neuron():
    phi = LEAKY.at(a=0.5)
    assert not cm.reachable_set(phi)
    assert cm.reachable_set(phi, (0, 100))[-1][1] < 2  # only from a high first voltage
    assert cm.stability_margin(phi, (0.1, 0.2)) == math.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.reachable_set(LEAKY, epsilon=-1), "negative"),
        (lambda: cm.reachable_set(LEAKY, epsilon=math.nan), "epsilon"),
        (lambda: cm.reachable_set(LEAKY, (2, 1)), "in order"),
        (lambda: cm.reachable_set(LEAKY.at(a=[1, 2])), "one map"),
        (lambda: cm.reachable_set(LEAKY.model), "takes a map"),
        (lambda: cm.reachable_set(cm.spike_map(RECORDED)), r"window=\(0, 20\)"),
        (lambda: cm.reachable_set(SINE, (0, 1)), "needs a spike map"),
        (lambda: cm.stability_margin(LEAKY, (0.4, 0.3)), "lo <= hi"),
        (lambda: cm.stability_margin(LEAKY, (1, 2, 3)), "a pair"),
        (lambda: cm.stability_margin(LEAKY, []), "empty"),
        (lambda: cm.stability_margin(LEAKY, (4, 5), window=(0, 3)), "in the window"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.InputError, match=message):
        call()


def test_a_drive_without_a_value_is_an_error():
    with pytest.raises(cm.EvaluationError):
        cm.reachable_set(cm.spike_map("dV/dt = -V + 2 + sqrt(3 - t)"), (0, 5))
