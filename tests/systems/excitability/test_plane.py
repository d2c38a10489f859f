"""Nullclines and threshold manifolds."""

import pickle

import numpy as np
import pytest

import circlemaps as cm


def test_nullclines_and_a_stable_manifold_that_are_known():
    # v = w²/3 is invariant, and leads to the saddle at the origin.
    model = cm.Model("dv/dt = v - w^2; dw/dt = -w", threshold=5, reset=None)
    plane = pickle.loads(pickle.dumps(cm.phase_plane(model, {"v": (-1, 2), "w": (-2, 2)})))
    v, w = np.concatenate(plane.nullclines[0]).T
    assert v == pytest.approx(w**2, abs=1e-12)
    assert np.ptp(w) == pytest.approx(2 * np.sqrt(2), abs=0.02)
    assert np.concatenate(plane.nullclines[1])[:, 1] == pytest.approx(0, abs=1e-12)
    v, w = plane.threshold.states.T
    assert plane.threshold.kind == "saddle"
    assert v == pytest.approx(w**2 / 3, abs=1e-6)
    assert w.min() < -2 < 2 < w.max()


def test_a_pole_is_no_nullcline():
    model = cm.Model("dv/dt = 1/v - w; dw/dt = -w - 1", threshold=5, reset=None, initial=[1, 0])
    v, w = np.concatenate(cm.phase_plane(model, {"v": (-2, 2), "w": (-2, 2)}).nullclines[0]).T
    assert v * w == pytest.approx(1)


@pytest.mark.parametrize(("kind", "name"), [(1, "saddle"), (2, "grazing")])
def test_the_threshold_of_morris_lecar_parts_spikes_from_none(kind, name):
    model = cm.models.morris_lecar(kind, I=(37.3, 64)[kind - 1])
    manifold = cm.threshold_manifold(model)
    assert manifold.kind == name
    states = manifold.states[(manifold.states[:, 0] > -28) & (manifold.states[:, 0] < -21)]
    states = states[states[:, 1] < 0.1][::5]
    assert len(states) > 3
    sides = cm.integrate(model, 300, initial=states + np.array([[[-0.01, 0]], [[0.01, 0]]]))
    assert sides.counts.tolist() == [[0] * len(states), [1] * len(states)]


def test_a_neuron_that_always_fires_has_no_threshold():
    assert cm.phase_plane(cm.models.izhikevich()).threshold is None
    with pytest.raises(cm.UndecidedError, match="No threshold"):
        cm.threshold_manifold(cm.models.izhikevich())


@pytest.mark.parametrize(
    ("model", "window", "message"),
    [
        (cm.Model("dV/dt = -V"), None, "two variables"),
        (cm.models.izhikevich(), {"w": (0, 1)}, "'w'"),
        (cm.models.izhikevich(), {"v": 3}, "pair"),
    ],
)
def test_bad_input(model, window, message):
    with pytest.raises(cm.InputError, match=message):
        cm.phase_plane(model, window)
