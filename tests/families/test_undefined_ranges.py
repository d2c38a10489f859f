"""Ranges in which there is no circle map to follow."""

import numpy as np
import pytest

import circlemaps as cm

LINE, BOX = {"a": (-2, -1)}, {"a": (-2, -1), "b": (0, 1)}
CALLS = [
    lambda phi: cm.staircase(phi, LINE, order=2),
    lambda phi: cm.locked_fraction(phi, LINE, order=2),
    lambda phi: cm.tongues(phi, BOX, order=2),
    lambda phi: cm.tongue(phi, "1:1", BOX),
]


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_a_model_that_is_undefined_all_over_is_refused(call):
    phi = cm.spike_map("dV/dt = -V + sqrt(a) + b*sin(2*pi*t)", params={"a": 4, "b": 1})
    with pytest.raises(cm.EvaluationError, match="the model is undefined at a = -1"):
        call(phi)


def test_a_neuron_that_is_silent_all_over_has_no_steps():
    found = cm.staircase(cm.models.leaky(b=0.1), LINE, order=2)
    assert (len(found), found.complete) == (0, True)


@pytest.mark.parametrize("call", CALLS)
def test_a_near_ratio_of_frequencies_is_named(call):
    w = 2 * np.pi * 10
    params = {"a": 2, "b": 1, "w": w, "u": 3 * w}
    with pytest.raises(cm.InputError, match=r"ratio 1:3.*period=0\.1"):
        call(cm.spike_map("dV/dt = a - V + b*sin(w*t) + sin(u*t)", params=params))
