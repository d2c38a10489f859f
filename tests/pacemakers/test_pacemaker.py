"""Stiber's analyses: on a neuron that can be solved by hand, and on his stretch receptor."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import circlemaps as cm

RECEPTOR = cm.models.stretch_receptor()
WIDTH = 0.01
KICKED = cm.Model(
    "dV/dt = -V + a - g*S(t)",
    params={"a": 1.5, "g": 30},
    inputs={"S": cm.Synapse([], f"exp(-t/{WIDTH})")},
)


def kicked_interval(phase):
    """The 1:1 pacemaker's interval if the neuron fires `phase` after each kick."""
    kick = 30 * WIDTH / (1 - WIDTH)  # the voltage lost, once the pulse is over
    return math.log(1.5 / (0.5 - kick * math.exp(-phase)))


def test_trains():
    precise, jittered = (cm.pacemaker_train(0.1, 1000, w, seed=1) for w in (0, 0.05))
    assert precise == pytest.approx(np.arange(1, 10_001) / 10)
    assert abs(jittered - precise).max() <= 0.005
    assert np.std(jittered - precise) == pytest.approx(0.005 / math.sqrt(3), rel=0.03)
    missing = cm.pacemaker_train(0.1, 1000, 0.05, drop=[3, 7], seed=1)
    assert missing.tolist() == np.delete(jittered, [3, 7]).tolist()


def test_a_locking_and_its_exponent_are_those_of_the_formula():
    interval = kicked_interval(0.6)
    found = cm.pacemaker_response(KICKED, interval, 200, 100)
    assert (found.behaviour, found.locking) == (cm.Behaviour.LOCKED, "1:1")
    assert found.window == pytest.approx((0.6, 0.6), abs=1e-6)
    multiplier = 1.5 / 0.5 * math.exp(-interval)  # Brette (2004), Proposition 2
    assert found.lyapunov == pytest.approx(math.log(multiplier) / interval, rel=1e-4)
    assert pickle.loads(pickle.dumps(found)).locking == "1:1"


def test_without_coupling_nothing_locks():
    free = KICKED.at(g=0)
    assert cm.pacemaker_response(free, 0.7, 500, 10).behaviour == cm.Behaviour.QUASIPERIODIC
    assert cm.pacemaker_response(free, math.log(3), 500, 10).behaviour == cm.Behaviour.UNDECIDED
    assert cm.pacemaker_response(free, 0.7, 15, 10).behaviour == cm.Behaviour.UNDECIDED
    assert cm.pacemaker_response(free.at(a=0.5), 0.7, 50, 10).behaviour == cm.Behaviour.SILENT


def test_the_atlas_finds_the_tongue_on_any_executor():
    intervals = [0.7, *(kicked_interval(phase) for phase in (0.5, 0.6, 0.9))]
    with ThreadPoolExecutor(2) as pool:
        here, there = (
            cm.pacemaker_atlas(
                KICKED, intervals, 200, 100, {"g": [0, 30]}, seed=0, executor=executor
            )
            for executor in (None, pool)
        )
    assert here.identical(there)
    assert here.spikes.values[:, 1:].tolist() == [[0, 0, 0], [1, 1, 1]]
    assert (here.phase * here.interval).values[1, 1:, 0] == pytest.approx([0.5, 0.6, 0.9], abs=1e-5)
    assert here.rate.values[0] == pytest.approx(1 / math.log(3), abs=0.011)
    assert [text.get_text() for text in cm.plot.arnold_map(here, labels=1).texts] == ["1:1"]
    one_row = here.sel(g=[30])
    assert [text.get_text() for text in cm.plot.arnold_map(one_row, labels=1).texts] == ["1:1"]
    with pytest.raises(cm.InputError, match="labels"):
        cm.plot.arnold_map(here, labels=-1)
    assert len(cm.plot.bifurcation_diagram(here.sel(g=30)).lines[0].get_xdata()) == 400


@pytest.mark.slow
def test_errors_fade_at_the_rate_of_the_multiplier():
    interval = kicked_interval(0.6)
    found = cm.error_recovery(KICKED, interval, 100, 100, errors=12, seed=3)
    assert found.precise.shifts[:, 5] == pytest.approx(interval - math.log(3), abs=1e-6)
    assert found.precise.shifts[:, :5].max() < 1e-6
    late = found.precise.shifts[0, 22:24]
    assert late[1] / late[0] == pytest.approx(3 * math.exp(-interval), rel=1e-2)
    assert cm.plot.recovery(found).lines[0].get_ydata().tolist() == found.spread.tolist()


def test_a_time_constant_is_given_only_for_a_decay():
    offsets = np.tile(np.arange(10.0), (2, 1))
    precise = cm.PerturbationGraph(offsets, np.ones((2, 10)))
    shifts = 1 + np.array([[0.1], [-0.2]]) * np.exp(-abs(offsets - 4) / 2.5)
    found = cm.ErrorRecovery(precise, cm.PerturbationGraph(offsets, shifts))
    assert found.time_constant(4, 9) == pytest.approx(2.5)
    with pytest.raises(cm.UndecidedError):
        found.time_constant(0, 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interval", "locking", "shift", "window", "tau"),
    [
        (0.10878, "1:1", 5.28e-3, (0.4, 0.9), (0.18, 0.21)),
        pytest.param(0.13388, "1:1", 57.5e-3, None, None, marks=pytest.mark.slow),
        pytest.param(0.22701, "2:1", 18.91e-3, (0.51, 1.08), (0.27, 0.29), marks=pytest.mark.slow),
        pytest.param(0.16843, "3:2", 24.15e-3, None, None, marks=pytest.mark.slow),
    ],
)
def test_the_stretch_receptor_locks_and_recovers(interval, locking, shift, window, tau):
    assert cm.pacemaker_response(RECEPTOR, interval, 260, 180, tol=1e-7).locking == locking
    found = cm.error_recovery(RECEPTOR, interval, 15, 60, errors=20, seed=1, tol=1e-7)
    assert found.precise.peak == pytest.approx(shift, rel=0.02)
    if window:
        assert 0.95 * tau[0] < found.time_constant(*window) < 1.05 * tau[1]


def test_a_locking_that_is_still_settling_is_not_called_quasiperiodic():
    found = cm.pacemaker_response(RECEPTOR, 0.16843, 40, 20, tol=1e-6)
    assert found.behaviour == cm.Behaviour.UNDECIDED


@pytest.mark.slow
def test_the_stretch_receptor_when_it_does_not_lock():
    drifting, windowed, braided = (
        cm.pacemaker_response(RECEPTOR, interval, 660, 60, tol=1e-7)
        for interval in (0.17404, 0.06367, 0.05614)
    )
    assert drifting.behaviour == cm.Behaviour.CHAOTIC
    assert drifting.lyapunov == pytest.approx(0.12, abs=0.05)
    assert windowed.behaviour == cm.Behaviour.WINDOWED
    assert windowed.window == pytest.approx((0.0597, 0.0629), abs=1e-4)
    assert braided.lyapunov == pytest.approx(0.23, abs=3 * braided.lyapunov_error)
    intervals = np.diff(braided.spikes)
    assert (intervals.min(), intervals.max()) == pytest.approx((0.1388, 0.1546), abs=2e-4)
    with pytest.raises(cm.InputError, match="curve"):
        cm.fit_circle_map(braided.spikes, 0.05614)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.pacemaker_train(0, 1), "interval"),
        (lambda: cm.pacemaker_train(1, 5, jitter=0.5), "jitter"),
        (lambda: cm.pacemaker_train(1, 5, drop=[5]), "only 5"),
        (lambda: cm.pacemaker_train(1e-15, 5), "memory"),
        (lambda: cm.cross_intervals([2, 1], [0]), "increasing"),
        (lambda: cm.pacemaker_response(cm.models.leaky(), 1, 9, 1), "Synapse"),
        (lambda: cm.pacemaker_response(KICKED, 1, 9, 1, synapse="s"), "Did you mean 'S'"),
        (lambda: cm.pacemaker_atlas(KICKED, [1], 9, 1, {"G": [1]}), "Did you mean 'g'"),
        (lambda: cm.error_recovery(KICKED, 1, 3, 30), "25 after"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.InputError, match=message):
        call()
