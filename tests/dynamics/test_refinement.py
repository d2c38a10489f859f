"""Refined orbits of the sine circle map, against its closed forms."""

import mpmath
import numpy as np
import pytest

import circlemaps as cm
from circlemaps.dynamics.refinement import Brackets, closing_times, precise_cycle, refined_orbits

# Its fixed points have sin(2*pi*x) = omega/k: 1/12 attracts and 5/12 repels.
SINE = cm.circle_map("x + omega - k*sin(2*pi*x)", params={"omega": "1/20", "k": "1/10"})


def test_times_near_an_orbit_move_onto_it_and_others_stay():
    found = closing_times(SINE, np.array([1 / 12 + 1e-5, 5 / 12 - 1e-5, 0.7]), 1)
    assert found == pytest.approx([1 / 12, 5 / 12, 0.7], abs=1e-15)


def test_a_bracket_holds_newton_where_the_excess_is_flat():
    lo, hi = np.array([[-0.25, 0.25], [0.25, 0.75]])
    found = closing_times(SINE, lo, 1, Brackets(lo, hi, np.array([1, -1]), np.zeros(2)))
    assert found == pytest.approx([1 / 12, 5 / 12], abs=1e-15)


def test_every_time_of_a_very_unstable_orbit_is_right():
    f = SINE.at(omega="1/4", k="1/2")  # 20 turns of 5/12 magnify its rounding 1e11 times
    times, slopes, miss = refined_orbits(f, np.array([5 / 12]), 20)
    assert times == pytest.approx(5 / 12, abs=1e-14)
    assert slopes == pytest.approx(1 + np.pi * np.sqrt(3) / 2)
    assert miss < 1e-15


@pytest.mark.parametrize("twelfths", [1, 5])
def test_many_digits(twelfths):
    _, times, slopes = precise_cycle(SINE, twelfths / 12, 1, 60)
    with mpmath.workdps(80):
        x = mpmath.mpf(twelfths) / 12
        assert abs(times[0] - x) < 1e-65
        assert abs(slopes[0] - 1 + mpmath.pi / 5 * mpmath.cospi(2 * x)) < 1e-65


def test_a_neutral_orbit_keeps_its_start_and_a_near_miss_is_refused():
    assert precise_cycle(SINE.at(omega="1/3", k=0), 0.125, 3, 30).times[0] == 0.125
    with pytest.raises(cm.UndecidedError, match="closes in doubles"):
        precise_cycle(SINE.at(omega="1/10 + 1e-20"), 0.25, 1, 30)
