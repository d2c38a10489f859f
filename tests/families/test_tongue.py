import csv
import math
import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.optimize import brentq

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
SINE = cm.models.sine_circle_map()
GAIN = 1 / math.hypot(1, 2 * math.pi)  # of the leaky integrator, at the drive's frequency
TIP = 1 / -math.expm1(-1)
FAMILIES = {
    "leaky": (lambda: LEAKY, {"a": (0.5, 4), "b": (0, 3)}),
    "square": (lambda: cm.spike_map(cm.models.square_wave()), {"T": (0.3, 4), "A": (0, 1)}),
    "sine": (lambda: SINE, {"omega": (0, 1), "k": (0, 1)}),
    "threshold": (
        lambda: cm.spike_map(cm.models.modulated_threshold()),
        {"I": (1, 3), "K": (0, 0.5)},
    ),
    "quadratic": (lambda: cm.spike_map(cm.models.quadratic()), {"a": (0.5, 8), "b": (0, 8)}),
    "period": (
        lambda: cm.spike_map("dV/dt = -V + 1.5 + b*sin(2*pi*t/T)", params={"T": 1, "b": 1}),
        {"T": (0.1, 5), "b": (0, 2)},
    ),
    "harmonics": (
        lambda: cm.spike_map(cm.models.leaky_two_harmonics()),
        {"a": (0.3, 4), "c": (0, 4)},
    ),
    "sawtooth": (
        lambda: cm.spike_map("dV/dt = -V + a + b*sawtooth(2*pi*t)", params={"a": 2, "b": 1}),
        {"a": (0.5, 4), "b": (0, 3)},
    ),
}


@cache
def traced(name):
    phi, over = FAMILIES[name]
    return cm.tongues(phi(), over, order=3, workers=1)


def marks(curve, kind):
    return [mark.values for mark in curve.marks if mark.kind == kind]


def test_saddle_nodes_follow_the_formula_from_the_tip_to_the_border():
    found = traced("leaky")["1:1"]
    lower, upper = found.edges
    assert (lower.role, upper.role, found.complete) == ("lower", "upper", True)
    for edge, sign in ((lower, -1), (upper, 1)):
        smooth = np.array(edge.kinds) == "saddle-node"
        assert edge["a"][smooth] == pytest.approx(TIP + sign * GAIN * edge["b"][smooth], abs=1e-13)
        assert marks(edge, "tip") == [pytest.approx((TIP, 0))]
        assert (edge["b"][0], edge["b"][-1]) == (0, 3)
    assert [kind for kind, _ in upper.stretches()] == ["saddle-node", "grazing"]


def test_the_kind_switches_where_the_saddle_node_orbit_grazes():
    def room(b):
        """The threshold less the voltage's earlier maximum, on the orbit from the forced trough."""
        start = (math.atan(2 * math.pi) + 1.5 * math.pi) / (2 * math.pi)
        h = np.linspace(0.4, 0.9, 2_000_001)
        forced = TIP + GAIN * b + GAIN * b * np.sin(2 * np.pi * (start + h) - math.atan(2 * np.pi))
        return 1 - (forced - TIP * np.exp(-h)).max()

    ((_, b),) = marks(traced("leaky")["1:1"].edges[1], "switch")
    assert b == pytest.approx(brentq(room, 0.9, 1.1, xtol=1e-9), abs=2e-6)


def test_edges_at_solves_in_either_parameter():
    found = traced("leaky")
    assert found["2:3"].edges_at(b=2) == pytest.approx(
        (1.0624331520245889, 1.1426120675887536), abs=1e-13
    )
    assert found["1:1"].edges_at(a=1.5) == (pytest.approx((TIP - 1.5) / GAIN, abs=1e-12), None)
    for value in ({"b": 4}, {"c": 1}, {}):
        with pytest.raises(cm.InputError):
            found["1:1"].edges_at(**value)


def test_the_borders_of_firing_and_of_continuity():
    found = traced("leaky")
    assert found.lockings == ("3:1", "2:1", "3:2", "1:1", "2:3", "1:2", "1:3")
    (jump,), (stop,) = found.discontinuity, found.silence
    assert jump["a"] == pytest.approx(1 + jump["b"], abs=1e-12)
    assert stop["a"] == pytest.approx(1 - GAIN * stop["b"], abs=1e-5)
    assert [(curve["b"][0], curve["b"][-1]) for curve in (jump, stop)] == [(0, 3), (0, 3)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [k if k in ("leaky", "sine") else pytest.param(k, marks=pytest.mark.slow) for k in FAMILIES],
)
def test_locked_just_inside_an_edge_and_not_just_outside(name):
    random, found, checked = np.random.default_rng(5), traced(name), 0
    (first, ends), (second, _) = found.over.items()
    assert found.complete
    for each in found:
        for edge in each.edges:
            for x, y in random.choice(edge.points[2:-1], 4):
                sides = [
                    cm.rotation_number(each.map.at(**{first: x + step, second: y}), tol=1e-7)
                    for step in (-1e-8 * np.ptp(ends), 1e-8 * np.ptp(ends))
                ]
                locked = [side.locking == each.locking for side in sides]
                if each.locking.spikes == 1 or y > 0.1:  # else it may be thinner than the step
                    assert locked.count(True) == 1, (each.locking, x, y)
                    checked += 1
    assert checked > 25


def test_chords_stay_close_to_the_edge():
    phi, over = FAMILIES["square"]
    found = cm.tongue(phi(), "2:1", over)
    for a in (0.13, 0.37, 0.49, 0.51, 0.8):
        drawn = [np.interp(a, edge["A"], edge["T"]) for edge in found.edges]
        assert drawn == pytest.approx(found.edges_at(A=a), abs=2e-3)
    assert {kind for edge in found.edges for kind in edge.kinds} == {"corner"}


def test_a_pinch_in_the_middle_of_the_box():
    for edge in cm.tongue(LEAKY, "1:1", {"a": (1, 2), "b": (-0.7, 0.4)}).edges:
        assert marks(edge, "pinch") == [pytest.approx((TIP, 0), abs=1e-7)]
        assert sorted(edge["b"][[0, -1]]) == [-0.7, 0.4]


@pytest.mark.slow
def test_an_island_is_followed_round_its_folds():
    # A fixed point needs |w| ≤ 1/10, so the tongue is the ring 0.3 ≤ u² + v² ≤ 0.5.
    f = cm.circle_map("x + u**2 + v**2 - 0.4 + sin(2*pi*x)/10", {"u": 0, "v": 0})
    found = cm.tongue(f, "1:0", {"u": (-1, 1), "v": (-1, 1)})
    squares = sorted(((edge.points**2).sum(axis=1) for edge in found.edges), key=min)
    assert squares == [pytest.approx(0.3, abs=1e-13), pytest.approx(0.5, abs=1e-13)]
    for edge in found.edges:
        angles = np.unwrap(np.arctan2(edge["v"], edge["u"]))
        assert abs(angles[-1] - angles[0]) == pytest.approx(2 * np.pi)


def test_period_doubling_and_overlap():
    found = cm.tongues(SINE, {"omega": (-0.5, 0.8), "k": (0, 3)}, order=2)
    (curve,) = found["1:0"].doublings
    assert curve["k"] == pytest.approx(np.hypot(2, 2 * np.pi * curve["omega"]), abs=1e-10)
    assert curve["k"][[0, -1]].tolist() == [3, 3]
    # The symmetric orbit 0, 1/2 has the multiplier 1 - k².
    assert min(c["k"].min() for c in found["2:1"].doublings) == pytest.approx(2**0.5, abs=1e-3)
    assert found["2:1"].edges_at(k=2.5)[0] < found["1:0"].edges_at(k=2.5)[1]
    assert not traced("sine")["2:1"].doublings


def test_a_tongue_that_misses_or_fills_the_box():
    with pytest.raises(cm.NotLockedError, match="outside the box"):
        cm.tongue(LEAKY, "1:1", {"a": (2, 3), "b": (0, 2)})
    with pytest.raises(cm.NotLockedError):
        traced("leaky")["5:4"]
    full = cm.tongue(LEAKY, "1:1", {"a": (1.5, 1.6), "b": (1, 2)})
    assert (full.edges, full.edges_at(b=1.5)) == ((), (None, None))


@pytest.mark.slow
def test_an_edge_that_runs_into_an_undefined_region_is_marked_lost():
    f = cm.circle_map("x + w + sqrt(0.5 - k)*sin(2*pi*x)/10", {"w": 0, "k": 0})
    found = cm.tongue(f, "1:0", {"w": (-1, 1), "k": (0, 1)})
    assert not found.complete
    assert [marks(edge, "lost") for edge in found.edges] == 2 * [
        [pytest.approx((0, 0.5), abs=1e-2)]
    ]
    assert len(found.problems) == 2
    for problem in found.problems:
        assert re.search(r"1:0 .* lost at w = .*, k = 0\.49.*undefined at .* k = 0\.50", problem)
        assert problem in repr(found)
    every = cm.tongues(f, {"w": (-0.5, 0.5), "k": (0, 1)}, order=1)
    assert not every.complete
    assert every.problems == every["1:0"].problems
    assert every.problems[0] in repr(every)


def test_csv_and_pickles_keep_every_point(tmp_path):
    found = pickle.loads(pickle.dumps(traced("leaky")))
    found.to_csv(tmp_path / "edges.csv")
    with open(tmp_path / "edges.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    points = np.vstack([curve.points for curve in traced("leaky").curves])
    assert [[float(row["a"]), float(row["b"])] for row in rows] == points.tolist()
    assert (rows[0]["spikes"], rows[0]["cycles"], rows[0]["mark"]) == ("3", "1", "tip")
    assert (rows[-1]["role"], rows[-1]["format_version"]) == ("silence", "1")
    assert not found.curves[0].points.flags.writeable


@pytest.mark.slow
def test_other_processes_give_the_same_curves():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = cm.tongues(SINE, FAMILIES["sine"][1], order=3, executor=pool)
    for one, other in zip(found.curves, traced("sine").curves, strict=True):
        assert one.points == pytest.approx(other.points, abs=1e-9)


@pytest.mark.slow
def test_a_tongue_that_touches_a_corner_does_not_fill_the_box():
    tent = cm.circle_map("x + w + k*abs(frac(x) - 1/2)", {"w": 0, "k": 0})
    with pytest.raises(cm.NotLockedError):
        cm.tongue(tent, "2:-1", {"w": (-0.5, 1), "k": (0, 0.95)})


@pytest.mark.slow
def test_a_map_that_jumps_down():
    # The fixed point -w/k must lie in [0, 1). For two iterates, x and its image must both do so.
    f = cm.circle_map("x + w + k*frac(x)", {"w": 0, "k": 0})
    lower, upper = cm.tongue(f, "2:1", {"w": (-0.6, 0.8), "k": (0, 0.5)}).edges
    assert upper["w"] == pytest.approx(1 / (2 + upper["k"]), abs=1e-12)
    assert lower["w"] == pytest.approx((1 + lower["k"]) / (2 + lower["k"]) - lower["k"], abs=1e-12)


@pytest.mark.slow
def test_edges_go_on_where_a_refractory_period_makes_the_map_jump_down():
    phi = cm.spike_map("dV/dt = -V + a + b*sin(2*pi*t)", refractory=0.2, params={"a": 3, "b": 2})
    found = cm.tongue(phi, "1:1", {"a": (0.7, 1.7), "b": (0.8, 3)})
    ((edge,), (doubling,)) = found.edges, found.doublings
    assert found.complete
    assert [kind for kind, _ in edge.stretches()] == ["saddle-node", "grazing"]
    ((a, b),) = marks(edge, "switch")
    assert a == pytest.approx(b, abs=1e-3)  # where the drive first pulls the reset downwards
    assert edge["b"][-1] == doubling["b"][-1] == 3

    # A grazing orbit reaches the threshold one period after its start, with no slope.
    def forced(t):
        return a + GAIN * b * np.sin(2 * np.pi * t - math.atan(2 * np.pi))

    is_grazing = np.array(edge.kinds) == "grazing"
    a, b = edge.points[is_grazing].T
    x = 0.5 - np.arcsin((1 - a) / b) / (2 * np.pi)
    assert forced(x) - forced(x + 0.2) * math.exp(-0.8) == pytest.approx(1, abs=2e-8)


@pytest.mark.slow
def test_a_border_at_which_a_pulse_vanishes_is_reached():
    phi = cm.spike_map("dV/dt = -V + a + square(2*pi*t, d)", params={"a": 2, "d": 0.5})
    found = cm.tongues(phi, {"d": (0, 1), "a": (0.5, 3)}, order=1)
    (jump,) = found.discontinuity
    assert not marks(jump, "lost")
    assert jump["a"] == pytest.approx(2, abs=1e-12)
    assert sorted(jump["d"][[0, -1]]) == pytest.approx([0, 1], abs=1e-4)
