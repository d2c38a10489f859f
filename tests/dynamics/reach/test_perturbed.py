import math
import pickle

import networkx
import numpy as np
import pytest
from matplotlib.path import Path
from scipy.optimize import brentq, minimize_scalar

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky(a=1.5, b=2))
GRAZING = 0.5 + math.asin(0.25) / (2 * math.pi)  # the drive falls to the threshold
SAMPLES = cm.Signal(np.random.default_rng(3).normal(size=300), dt=0.1)
MAPS = {
    "jump": LEAKY,
    "turning": LEAKY.at(a=1.39, b=8),
    "recorded": cm.spike_map("dV/dt = -V + 1.8 + I(t)", refractory=0.1, inputs={"I": SAMPLES}),
    "explicit": cm.models.sine_circle_map(omega=0.3, k=2),
}


def solution(t, start, voltage):
    """Of `LEAKY`, in closed form."""

    def forced(t):
        angle = 2 * math.pi * t
        return 1.5 + 2 * (np.sin(angle) - 2 * math.pi * np.cos(angle)) / (1 + 4 * math.pi**2)

    return forced(t) + (voltage - forced(start)) * np.exp(start - t)


RETURN = brentq(lambda t: solution(t, GRAZING, 1) - 1, 1, 1.4, xtol=1e-15)


def test_both_limits_count_at_a_jump():
    (jump,) = LEAKY.discontinuities()
    found = np.array(list(cm.perturbed_map(LEAKY, 0.01)(jump)))
    assert found % 1 == pytest.approx(np.add.outer([GRAZING, RETURN - 1], [-0.01, 0.01]), abs=1e-9)
    assert list(cm.perturbed_map(LEAKY, 0.01)(0.3)) == [(LEAKY(0.3) - 0.01, LEAKY(0.3) + 0.01)]


@pytest.mark.parametrize("name", MAPS)
def test_an_image_is_the_set_of_values(name):
    phi, t = MAPS[name], np.linspace(0.2, 1.7, 30_001)
    found, spikes = cm.perturbed_map(phi, 0.002).image((0.2, 1.7)), phi(t)
    assert found.widened(1e-12).contains([spikes - 0.002, spikes + 0.002]).all()
    assert found <= cm.IntervalSet([(x, x) for x in np.unique(spikes.round(3))]).widened(0.01)
    twice = cm.perturbed_map(phi, 0.002).image((0.2, 1.7), steps=2)
    assert twice == cm.perturbed_map(phi, 0.002)(found)
    assert twice.widened(1e-9).contains(phi(spikes + 0.002) + 0.002).all()


@pytest.mark.parametrize("name", MAPS)
def test_a_preimage_is_the_set_of_times_that_lead_there(name):
    phi, t = MAPS[name], np.linspace(0, 3, 6001) + 1e-5
    wanted = cm.IntervalSet([(phi(x) - 0.02, phi(x) + 0.01) for x in (0.9, 2.3)])
    found = cm.perturbed_map(phi, 0.01).preimage(wanted, window=(0, 3.1))
    assert np.array_equal(found.contains(t), wanted.widened(0.01).contains(phi(t)))


def test_sets_on_a_circle_stay_there():
    perturbed = pickle.loads(pickle.dumps(cm.perturbed_map(LEAKY, 0.02)))
    reached = perturbed.reachable_set()
    assert perturbed(reached)[0] == pytest.approx((0.226078620382, 0.308332458335), abs=1e-11)
    t = np.linspace(0, 2, 2001) + 1e-5
    found = perturbed.preimage(cm.IntervalSet([(1.25, 1.3)], period=2))
    assert found.period == 2
    assert np.array_equal(found.contains(t), abs(LEAKY(t) % 2 - 1.275) <= 0.045)
    assert not perturbed.preimage((0.7, 0.9))  # the drive is below the threshold


def test_a_silent_neuron_has_no_image():
    perturbed = cm.perturbed_map(LEAKY.at(a=0.5), 0.1)
    assert not perturbed((0, 1))
    assert not perturbed.preimage((0, 1))
    assert cm.surviving_attractors(LEAKY.at(a=0.5), 0.1) == ()
    assert not cm.transition_graph(LEAKY.at(a=0.5), 0.1).edges


def test_the_graph_has_every_transition_and_covers_the_set_closely():
    graph, t = cm.transition_graph(LEAKY, 0.02, cells=400), np.random.default_rng(0).random(3000)
    for move in (-0.02, 0, 0.02):
        cells = (np.array([t, LEAKY(t) + move]) % 1 * 400).astype(int).T.tolist()
        assert all(graph.has_edge(*pair) for pair in cells)
    cover = cm.IntervalSet(x["interval"] for x in graph.nodes.values() if x["reachable"])
    exact = cm.IntervalSet([(0.226078620382, 0.308332458335)])
    assert exact <= cover <= exact.widened(3 / 400)
    assert networkx.number_attracting_components(graph) == 1


@pytest.mark.slow
def test_attractors_end_where_the_push_balances_the_pull():
    f = cm.circle_map("x + 1 - sin(4*pi*x)/20")
    half = math.asin(0.4) / (4 * math.pi)
    found = sorted(times.arcs[0] for times in cm.surviving_attractors(f, 0.02))
    assert np.array(found) == pytest.approx(np.add.outer([0.5, 1], [-half, half]))
    assert [times.measure for times in cm.surviving_attractors(f, 0.051)] == [1]


@pytest.mark.slow
def test_the_shallower_attractor_is_lost_first():
    f = cm.circle_map("x + 1 - sin(4*pi*x)/25 - sin(2*pi*x)/50")
    depth = minimize_scalar(lambda x: x + 1 - f(x), bounds=(0.25, 0.5), options={"xatol": 1e-10})
    assert cm.merging_epsilon(f) == pytest.approx(-depth.fun, rel=1e-8)
    (left,) = cm.surviving_attractors(f, -1.01 * depth.fun)
    assert (0 in left, 0.5 in left) == (True, False)
    assert cm.merging_epsilon(f, into=2) == 0


@pytest.mark.slow
def test_patterns_merge_when_a_steady_push_makes_a_run_slip():
    phi = cm.spike_map(cm.models.leaky(a=1.15, b=0.3))  # 1:2
    epsilon, start = cm.merging_epsilon(phi), cm.periodic_orbits(phi)
    start = next(orbit.phases[0] for orbit in start if orbit.stable)
    for factor, count in ((0.99, 2), (1.01, 1)):
        t = np.full(2, start)
        for _ in range(400):
            t = phi(t) + factor * epsilon * np.array([-1, 1])
        assert (abs(t - start - 800).max() > 0.9) == (count == 1)
        assert len(cm.surviving_attractors(phi, factor * epsilon)) == count
    assert cm.merging_epsilon(LEAKY) == 0


def test_stripes_follow_the_closed_form():
    shadow, second, *_ = stripes = cm.unreachable_stripes(LEAKY, (0, 6))
    assert (shadow.spikes, second.spikes, second.origin) == (0, 1, pytest.approx(GRAZING))
    assert shadow.gap == pytest.approx((GRAZING, RETURN))
    t, voltage = shadow.outline.T
    below = voltage < 1 - 1e-6
    assert voltage[below] == pytest.approx(solution(t[below], GRAZING, 1), abs=1e-7)
    assert second.gap == pytest.approx(LEAKY(np.array(shadow.gap)))
    assert pickle.loads(pickle.dumps(stripes)) == stripes


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        LEAKY.model,
        LEAKY.model.at(a=1.39, b=8),  # runs dip far below the reset
        cm.models.perfect(),
        cm.Model("dV/dt = -V + 1.8 + I(t)", inputs={"I": SAMPLES}),
        cm.Model("dV/dt = -V + 2 + 1.5*sin(2*pi*t)", reset="sin(2*pi*t)/50", refractory=0.3),
    ],
)
def test_stripes_are_what_the_set_leaves_out_and_no_run_enters_them(model):
    phi, window = cm.spike_map(model), (0.75, 6)
    stripes = cm.unreachable_stripes(phi, window)
    reached = cm.reachable_set(phi, window)
    gaps = cm.IntervalSet(stripe.gap for stripe in stripes)
    assert (gaps & reached).measure < 1e-9
    if not model.refractory:  # no run starts in it, which leaves further gaps
        assert (gaps | reached).measure == pytest.approx(5.25, abs=1e-3)
    t = np.linspace(0.76, 5.99, 700)
    points = np.vstack([np.array([t, phi.voltage(t, 0.75, v)]).T for v in np.linspace(0, 0.95, 7)])
    points = points[abs(points[:, 1]) > 0.02]  # not held at the reset
    for stripe in stripes:  # an outline is a polygon, and runs come close to it
        inside = [
            Path(stripe.outline).contains_points(np.add(points, (0, d))) for d in (-2e-3, 2e-3)
        ]
        assert not np.all(inside, axis=0).any()


def test_a_threshold_that_jumps_up_casts_a_shadow_unless_the_runs_start_then():
    phi = cm.spike_map("dV/dt = 1", threshold="1 - sawtooth(2*pi*t)/4")
    (shadow,) = (x for x in cm.unreachable_stripes(phi, (1, 2.9)) if x.spikes == 0)
    assert shadow.gap == pytest.approx((2, 2 + 1 / 3))
    t, voltage = shadow.outline.T
    assert np.minimum(abs(voltage - (t - 1.25)), abs(voltage - (2.25 - t / 2))).max() < 1e-8
    assert voltage.min() == pytest.approx(0.75)


def test_a_refractory_period_can_let_runs_into_the_stripes():
    phi = MAPS["recorded"]
    assert cm.reachable_set(phi, (0.75, 6)).contains([3.51, 3.59]).all()
    assert phi(3.51) > phi(3.59)
    with pytest.raises(cm.NotMonotoneError, match="keep their order"):
        cm.unreachable_stripes(phi, (0.75, 6))
    with pytest.raises(cm.NotMonotoneError, match="keep their order"):
        cm.unreachable_stripes(phi, (0.75, 4))  # neither run has fired again by then


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.perturbed_map(LEAKY, -1), "negative"),
        (lambda: cm.perturbed_map(LEAKY).image((0, 1), steps=-1), "steps"),
        (lambda: cm.perturbed_map(LEAKY).image((0, 1e9)), "on a circle"),
        (lambda: cm.perturbed_map(MAPS["recorded"]).preimage((1, 2)), "window"),
        (lambda: cm.perturbed_map(MAPS["recorded"]).image((-2, 1)), "from 0 to 30"),
        (lambda: cm.transition_graph(LEAKY, cells=0), "cells"),
        (lambda: cm.transition_graph(MAPS["recorded"]), "period"),
        (lambda: cm.surviving_attractors(LEAKY.at(a=4, b=1), 0), "positive"),
        (lambda: cm.merging_epsilon(LEAKY, into=0), "into"),
        (lambda: cm.unreachable_stripes(MAPS["explicit"], (0, 1)), "spike map"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.Error, match=message):
        call()
