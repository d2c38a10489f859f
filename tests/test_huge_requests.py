"""Requests that could never finish are refused at once."""

import pytest

import circlemaps as cm


@pytest.mark.parametrize("run", [cm.simulate, cm.integrate])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("text", ["V' = 2 - V + sin(2*pi*t)", "V' = 2 - V - w; w' = -w"])
def test_a_huge_duration(run, noise, text):
    with pytest.raises(cm.Error, match=r"too short|more spikes than memory"):
        run(cm.Model(text, reset="V = 0", noise=noise), 1e15)


def test_a_huge_duration_in_small_units_is_no_fault():
    (train,) = cm.simulate(cm.Model("V' = 3e-11"), 1e15 + 1e10)
    assert len(train) == 30_000


def test_a_huge_number_of_steps():
    with pytest.raises(cm.BudgetError, match="reachable_set"):
        cm.perturbed_map(cm.models.leaky(), 0.01).image(0, steps=1e12)


@pytest.mark.slow
def test_a_huge_period_of_a_chaotic_map():
    with pytest.raises(cm.BudgetError, match="Lower max_period"):
        cm.periodic_orbits(cm.circle_map("x + 0.3 + 2*sin(2*pi*x)"), max_period=40)
