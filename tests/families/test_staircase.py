import math
from itertools import pairwise

import numpy as np
import pytest

import circlemaps as cm


def test_the_steps_of_a_contraction_have_known_widths():
    # For x -> s*x + w modulo 1, a step of period n is s^(n-1) (1 - s)² / (1 - s^n) wide.
    f, s = cm.circle_map("floor(x) + s*frac(x) + w", {"w": 0, "s": 0.6}), 0.6
    found = cm.staircase(f, {"w": (0.3, 1.1)}, order=14)
    inner = [step for step in found if not step.is_cut]
    assert len(inner) == sum(math.gcd(m, n) == 1 for n in range(2, 15) for m in range(1, n))
    for step in inner:
        n = step.locking.spikes
        assert step.width == pytest.approx(s ** (n - 1) * (1 - s) ** 2 / (1 - s**n), abs=1e-14)
    assert all(a.upper < b.lower for a, b in pairwise(found))
    assert found.locked_fraction(1) == pytest.approx(0.25)
    assert 0.99 < found.locked_fraction() < 1


def test_the_steps_are_the_locked_cells_of_an_atlas():
    phi, values = cm.spike_map(cm.models.leaky()), np.linspace(0.5, 4, 1500)
    found, atlas = cm.staircase(phi, {"a": (0.5, 4)}, order=5), cm.atlas(phi, {"a": values})
    cells = zip(values, atlas.spikes.values, atlas.cycles.values, strict=True)
    for a, spikes, cycles in cells:
        expected = [f"{spikes}:{cycles}"] if 0 < max(spikes, cycles) <= 5 else []
        assert [step.locking for step in found if a in step] == expected


def test_overlapping_steps_count_once():
    assert cm.locked_fraction(cm.models.sine_circle_map(k=4), {"omega": (0, 1)}, 3) == (
        pytest.approx(1, abs=1e-15)
    )


def test_a_range_with_no_step():
    found = cm.staircase(cm.models.sine_circle_map(k=0.1), {"omega": (0.2, 0.3)}, order=2)
    assert (len(found), found.locked_fraction()) == (0, 0)
    with pytest.raises(cm.InputError, match="order 2"):
        found.locked_fraction(3)


def test_an_undecided_step_says_where_and_why():
    # At r = 0 the neuron is locked 1:1, and below that there is no model.
    phi = cm.spike_map("dV/dt = -V + 1.6 + sin(2*pi*t)", refractory="r", params={"r": 0.1})
    found = cm.staircase(phi, {"r": (-0.2, 0.5)}, order=1)
    assert (found.complete, found.undecided) == (False, ("1:1",))
    (problem,) = found.problems
    assert problem in repr(found)
    with pytest.raises(
        cm.UndecidedError, match=r"1:1 is lost near r = .* refractory period is not"
    ):
        cm.locked_fraction(phi, {"r": (-0.2, 0.5)}, order=1)
