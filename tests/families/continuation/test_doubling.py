"""Tongues and period doublings of continuous maps that are not monotone."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import circlemaps as cm


def exponential_orbit(a, b, t, spikes):
    """The advance and the multiplier, by DOP853 and Brette's (2004) formula for the slope."""

    def rates(t, y):
        upstroke = math.exp(min(y[0] - 1, 2) / 0.2)
        return -y[0] + 0.2 * upstroke + a + b * math.sin(2 * math.pi * t), upstroke - 1

    def threshold(t, y):
        return y[0] - 2

    threshold.terminal = True
    start, multiplier = t, 1
    for _ in range(spikes):
        run = solve_ivp(
            rates, (t, t + 20), [0, 0], "DOP853", events=threshold, rtol=1e-12, atol=1e-13
        )
        end, y = run.t[-1], run.y[:, -1]
        multiplier *= rates(t, [0])[0] / rates(end, y)[0] * math.exp(y[1])
        t = end
    return t - start, multiplier


@pytest.mark.slow
def test_the_exponential_model_is_traced_where_it_is_not_monotone():
    found = cm.tongues(cm.models.exponential(), {"a": (0.5, 4), "b": (0, 3)}, order=4)
    assert found.complete
    assert " ".join(map(str, found.lockings)) == "2:1 3:2 4:3 1:1 3:4 2:3 1:2 1:3 1:4"
    # At 1:4, φ folds within less than a cell of the grid of phases.
    assert [len(found[f"1:{cycles}"].doublings) for cycles in (1, 2, 3, 4)] == [1, 1, 1, 1]
    for tongue in found:
        assert [edge.role for edge in tongue.edges] == ["lower", "upper"]
        for curve in tongue.curves:
            assert curve["b"].max() == 3 or curve["a"].max() == 4
            for i in (len(curve) // 2, -1):
                orbit = exponential_orbit(*curve.points[i], curve.phases[i], tongue.locking.spikes)
                assert orbit[0] == pytest.approx(tongue.locking.cycles, abs=1e-8)
                assert orbit[1] == pytest.approx(1 if curve in tongue.edges else -1, abs=1e-3)


@pytest.mark.slow
def test_doublings_that_all_but_cross_keep_to_their_own_orbits():
    found = cm.tongue(cm.models.modulated_reset(), "5:4", {"I": (1.1, 3), "K": (0, 0.9)})
    assert found.complete
    assert len(found.doublings) > 1
    for curve in found.doublings:
        (drive, k), t, slopes = curve.points.T, curve.phases, []
        for _ in range(5):
            room = drive - k * np.sin(2 * np.pi * t)
            slopes.append(1 - 2 * np.pi * k * np.cos(2 * np.pi * t) / room)
            t = t + np.log(room / (drive - 1))
        assert t - curve.phases == pytest.approx(4, abs=1e-9)
        assert np.prod(slopes, axis=0) == pytest.approx(-1, abs=1e-6)
        assert not np.ptp(np.sign(slopes), axis=1).any()  # no slope can pass through zero
    ends = np.sort([curve["I"][[0, -1]] for curve in found.doublings], None)
    assert np.diff(ends).min() > 1e-8  # no arm is traced twice
