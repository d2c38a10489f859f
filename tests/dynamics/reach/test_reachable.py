import math
import pickle

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import circlemaps as cm
from circlemaps.maps.graph.branches import values_at
from circlemaps.support import spans

STEP = 1e-3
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


def next_spikes(phi, t, voltage=None):
    """φ, with `inf` where a signal ends first."""
    run = phi.core.orbits(phi.core.points().repeat(len(t), 0), t, 1, voltage=voltage)
    return np.where(run.status, np.inf, run.times[:, 0])


def first_spikes(phi, start, heights):
    lo, hi = (values_at(phi, x, start + 1e-15) for x in phi.core.equation.drives[:0:-1])
    return next_spikes(phi, np.full(len(heights), start), lo + (hi - lo) * heights)


def runs(phi, start, end, epsilon, count):
    """Spikes of runs whose perturbations keep to one extreme for a while, or are uniform."""
    rng = np.random.default_rng(1)
    t = first_spikes(phi, start, np.linspace(0, 1 - 1e-9, count))
    found, side = [], rng.choice([-1.0, 1.0], count)
    while len(t):
        side = np.where(rng.random(len(t)) < 0.15, -side, side)
        t = t + epsilon * np.where(rng.random(len(t)) < 0.15, rng.uniform(-1, 1, len(t)), side)
        inside = (start <= t) & (t <= end)
        found.append(t[inside])
        t, side = next_spikes(phi, t[inside]), side[inside]
    return np.concatenate(found)


def values(f, intervals, limit=np.inf):
    """Values of `f` on the intervals, no more than STEP apart except at jumps and past `limit`."""
    lo, hi = np.array(list(intervals)).reshape(-1, 2).T
    inset = np.minimum((hi - lo) / 2, 1e-12)
    t = np.linspace(lo + inset, hi - inset, 65).T
    y = f(t.ravel()).reshape(t.shape)
    found, cells = [y.ravel()], np.array([t[:, :-1], t[:, 1:], y[:, :-1], y[:, 1:]]).reshape(4, -1)
    while cells.size:
        apart = abs(cells[2].clip(max=limit) - cells[3].clip(max=limit))
        a, b, fa, fb = cells[:, (apart > STEP) & (cells[1] - cells[0] > 1e-14)]
        found.append(y := f(t := (a + b) / 2))
        cells = np.hstack([[a, t, fa, y], [t, b, y, fb]])
    found = np.concatenate(found)
    return found[found < np.inf]


def assert_is_the_set_around(found, spikes, epsilon, window=(-np.inf, np.inf)):
    moved = np.append(spikes - epsilon, spikes + epsilon)
    assert found.widened(1e-6).contains(moved[(window[0] < moved) & (moved < window[1])]).all()
    near = np.unique(np.round(spikes / STEP)) * STEP
    assert found <= cm.IntervalSet([(t, t) for t in near], found.period).widened(epsilon + 2 * STEP)


def check_window(phi, window, epsilon):
    """The set is the first spikes and its own image: by induction in time, only one set is."""
    found, limit = cm.reachable_set(phi, window, epsilon), window[1] + epsilon + STEP
    first = values(lambda x: first_spikes(phi, window[0], x), [(0, 1 - 1e-10)], limit)
    later = values(lambda t: next_spikes(phi, t), found, limit)
    assert_is_the_set_around(found, np.append(first, later), epsilon, window)
    assert found.contains(runs(phi, *window, epsilon, 2000)).all()


def check_circle(phi, epsilon):
    """A set that is its own image lies in R_ε. One that holds every old spike holds R_ε."""
    found, period = cm.reachable_set(phi, epsilon=epsilon), phi.period
    spikes = values(lambda t: next_spikes(phi, t), found, 30 * period)
    assert_is_the_set_around(found, spikes, epsilon)
    rng, t = np.random.default_rng(2), np.linspace(0, period, 500)
    for _ in range(150):
        t = next_spikes(phi, t)
        t = t[t < np.inf] % period
        t += epsilon * rng.choice([-1, 1], len(t))
    assert found.widened(1e-6).contains(t).all()
    return found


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


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_window_holds_every_run_and_no_more(name):
    phi = cm.spike_map(MODELS[name])
    for window, epsilon in (((0.3, 7), 0), ((0.3, 7), 0.004), ((0.75, 4), 0.05)):
        check_window(phi, window, epsilon)


@pytest.mark.parametrize("name", [name for name in MODELS if cm.spike_map(MODELS[name]).period])
def test_the_periodic_set_holds_every_old_spike_and_no_more(name):
    phi = cm.spike_map(MODELS[name])
    assert check_circle(phi, 0) <= check_circle(phi, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["threshold", "reset"])
@pytest.mark.parametrize("size", [0.25, -0.25])
def test_a_window_may_start_at_a_jump(level, size):
    moving = {level: f"{int(level == 'threshold')} + {size}*sawtooth(2*pi*t)"}
    phi = cm.spike_map("dV/dt = -V + 2 + square(2*pi*t)/2", refractory=1.3, **moving)
    for start in (0, 1):
        check_window(phi, (start, 5), 1e-4)


def test_thousands_of_perturbed_runs_stay_inside_and_reach_the_ends():
    found, rng = cm.reachable_set(LEAKY, epsilon=0.02), np.random.default_rng(0)
    t, seen = np.full(5000, 0.25), []
    for _ in range(200):
        seen.append(t := LEAKY(t) % 1 + 0.02 * rng.uniform(-5, 5, len(t)).clip(-1, 1))
    assert found.contains(np.array(seen)).all()
    assert (np.min(seen), np.max(seen)) == pytest.approx(found[0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("refractory", [0, 0.17])
def test_runs_that_are_stepped_by_hand_fill_the_set(refractory):
    """Nothing of the package moves these runs: each sample's exponential is written out."""
    drive = 1.6 + HELD["I"].values[:100]
    voltage, since, spikes = np.linspace(0, 1 - 1e-9, 20_000), np.zeros(20_000), []
    for k, current in enumerate(drive):
        end = 0.05 * (k + 1)
        for _ in range(2):  # before a spike, and after it
            later = current + (voltage - current) * np.exp(np.minimum(since - end, 0))
            fired = later >= 1
            spikes.append(t := since[fired] + np.log((current - voltage[fired]) / (current - 1)))
            voltage, since = np.where(fired, 0, later), np.maximum(since, end)
            since[fired] = t + refractory
    phi = cm.spike_map("dV/dt = -V + 1.6 + I(t)", refractory=refractory, inputs=HELD)
    found, spikes = cm.reachable_set(phi, (0, 5)), np.concatenate(spikes)
    assert found.measure < 2.5
    assert found.contains(spikes).all()
    assert_is_the_set_around(found, spikes, 0)


@pytest.mark.parametrize("model", [cm.models.two_square_waves(), cm.models.perfect()])
def test_the_work_is_linear_in_the_window(model, monkeypatch):
    phi, merged, handled = cm.spike_map(model), spans.merged, []

    def counted(rows, *seam):
        handled[-1] += len(rows)
        return merged(rows, *seam)

    monkeypatch.setattr(spans, "merged", counted)
    for length in (50, 400):
        handled.append(0)
        cm.reachable_set(phi, (0, length), 0.001)
    assert 4 < handled[1] / handled[0] < 9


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


@pytest.mark.slow
def test_a_piecewise_linear_map():
    f = cm.circle_map("floor(x) + frac(x)/2 + 1/4")
    assert list(cm.reachable_set(f, epsilon=0.1)) == [pytest.approx((0.3, 0.7))]
    assert cm.stability_margin(f, (0.9, 0.95)) == pytest.approx(0.2)
    # Only the limit from the left leads from 0 to itself.
    assert 0 in cm.reachable_set(cm.circle_map("floor(x) + frac(x)/2 + 1/2"))


@pytest.mark.slow
def test_maps_that_turn():
    assert cm.reachable_set(SINE.at(k=3)).measure == 1  # continuous, so onto
    f = cm.circle_map("floor(x) + 0.6 - 0.2*frac(x)")  # x = 0.5 - 0.2*(x - 0.5) ± ε
    assert list(cm.reachable_set(f, epsilon=0.08)) == [pytest.approx((0.4, 0.6))]


@pytest.mark.slow
def test_the_set_explodes_when_epsilon_closes_a_bottleneck():
    phi = LEAKY.at(a=1.26)
    ghost = minimize_scalar(lambda t: phi(t) - t - 1, bounds=(0.4, 0.53), options={"xatol": 1e-12})
    assert cm.stability_margin(phi, (ghost.x, ghost.x)) <= ghost.fun * (1 + 1e-9)
    f = cm.circle_map("floor(x) + frac(x) - (frac(x) - 0.2)*((frac(x) - 0.7)**2 + 0.001)")
    least = minimize_scalar(lambda x: x - f(x), bounds=(0.6, 0.8), options={"xatol": 1e-12}).fun
    assert cm.stability_margin(f, (0.5, 0.6)) == pytest.approx(least, rel=1e-8)


def test_the_margin_is_found_on_the_edge_of_a_tongue():
    margins = [
        cm.stability_margin(LEAKY.at(a=1.267623255914146 + d), (0.7, 0.8)) for d in (-1e-12, 1e-12)
    ]
    edge = 0.5 + math.asin(0.267623255914146 / 2) / (2 * math.pi)  # no spike is later than this
    assert margins == pytest.approx([0.7 - edge] * 2)


@pytest.mark.slow
def test_ends_that_converge_slowly_are_still_exact():
    f = cm.circle_map("floor(x) + frac(x) - (frac(x) - 0.5)*1e-5")
    assert list(cm.reachable_set(f, epsilon=1e-6)) == [pytest.approx((0.4, 0.6), abs=1e-8)]


@pytest.mark.slow
def test_the_margin_in_a_window():
    end = cm.reachable_set(LEAKY, (0, 3))[-1][1]
    margin = cm.stability_margin(LEAKY, (end + 0.01, end + 0.02), window=(0, 3))
    grazing = 0.5 + math.asin(0.25) / (2 * math.pi)  # the latest run fires as the drive falls to 1
    assert end == pytest.approx(LEAKY(LEAKY(grazing)))
    assert LEAKY(LEAKY(grazing + margin) + margin) + margin == pytest.approx(end + 0.01, abs=1e-10)
    phi = cm.spike_map("dV/dt = -V + 3*Heaviside(t - 1)")  # the first voltage is e⁻¹ at most then
    first = 1 + math.log((3 - math.exp(-1)) / 2)
    assert cm.stability_margin(phi, (0.5, 1), window=(0, 3)) == pytest.approx(first - 1)
    # The gap between the first spikes and the second closes from one side by 2ε.
    second = first + math.log(1.5)
    found = cm.stability_margin(phi, (second - 0.02, second - 0.01), window=(0, 3))
    assert found == pytest.approx(0.005)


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
        (lambda: cm.reachable_set("dV/dt = 2 - V"), "takes a map"),
        (lambda: cm.reachable_set(cm.spike_map(RECORDED)), r"window=\(0, 20\)"),
        (lambda: cm.reachable_set(SINE, (0, 1)), "needs a spike map"),
        (lambda: cm.stability_margin(LEAKY, (0.4, 0.3)), "lo <= hi"),
        (lambda: cm.stability_margin(LEAKY, (1, 2, 3)), "a pair"),
        (lambda: cm.stability_margin(LEAKY, []), "empty"),
        (lambda: cm.stability_margin(LEAKY, cm.IntervalSet([(0, 0.1)], 0.7)), "whole number"),
        (lambda: cm.stability_margin(LEAKY, cm.IntervalSet([(0, 0.1)], 1), (0, 3)), "circle"),
        (lambda: cm.stability_margin(LEAKY, (4, 5), window=(0, 3)), "in the window"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.InputError, match=message):
        call()


def test_a_drive_without_a_value_is_an_error():
    with pytest.raises(cm.EvaluationError):
        cm.reachable_set(cm.spike_map("dV/dt = -V + 2 + sqrt(3 - t)"), (0, 5))
