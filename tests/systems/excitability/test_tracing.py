"""Bifurcation diagrams, against formulas, normal forms and SciPy's integrator."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import circlemaps as cm

# Its cycles are circles with r² = 1 ± sqrt(1 + mu), of period 2π.
BAUTIN = "dx/dt = x*g - y; dy/dt = y*g + x; g = mu + 2*(x^2 + y^2) - (x^2 + y^2)^2"
FITZHUGH_NAGUMO = cm.Model(
    "dv/dt = v - v^3/3 - w + I; dw/dt = 0.08*(v + 0.7 - 0.8*w)", reset=None, params={"I": 0}
)


def named(diagram):
    return [(point.kind, point.detail) for point in diagram.points]


@pytest.mark.slow
def test_morris_lecar_of_type_one():
    found = cm.bifurcations(cm.models.morris_lecar(1), {"I": (30, 110)})
    assert named(found) == [("fold", "SNIC"), ("Hopf", "subcritical"), ("fold of cycles", "")]
    assert found.folds[0].value == pytest.approx(37.629452, abs=1e-6)
    assert found.hopf_points[0].value == pytest.approx(77.315501, abs=1e-6)
    assert [branch.ends for branch in found.cycles] == [("Hopf", "SNIC")]


@pytest.mark.slow
def test_morris_lecar_of_type_two():
    found = cm.bifurcations(cm.models.morris_lecar(2), {"I": (66, 68.5)})
    assert named(found) == [("fold of cycles", ""), ("Hopf", "subcritical")]
    assert found.cycle_folds[0].value == pytest.approx(67.31131, abs=1e-5)
    assert found.hopf_points[0].value == pytest.approx(68.074200, abs=1e-6)
    assert found.hopf_points[0].frequency == pytest.approx(0.00641, abs=2e-5)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.parametrize(("kind", "current", "period"), [(1, 38, 319.18507), (2, 68, 148.38716)])
@pytest.mark.slow
def test_the_collocated_periods_of_morris_lecar(kind, current, period):
    (branch,) = cm.bifurcations(
        cm.models.morris_lecar(kind), {"I": (current, current + 0.05)}
    ).cycles
    assert 1 / branch.frequencies[branch.values.argmin()] == pytest.approx(period, rel=1e-6)


def test_the_hopf_points_of_fitzhugh_nagumo():
    v = np.array([-1, 1]) * math.sqrt(1 - 0.08 * 0.8)  # where the trace vanishes
    frequency = math.sqrt(0.08 - (0.08 * 0.8) ** 2) / (2 * math.pi)
    found = cm.bifurcations(FITZHUGH_NAGUMO, {"I": (0, 2)}, cycles=False)
    assert [x.value for x in found.points] == pytest.approx(
        (v + 0.7) / 0.8 - v + v**3 / 3, rel=1e-9
    )
    assert [x.frequency for x in found.points] == pytest.approx([frequency] * 2, rel=1e-9)
    assert found.cycles is None


@pytest.mark.slow
def test_cycles_are_followed_through_canards():
    found = cm.bifurcations(FITZHUGH_NAGUMO, {"I": (0, 2)})
    assert [branch.ends for branch in found.cycles] == [("Hopf", "Hopf")]
    first, second = (fold.value for fold in found.cycle_folds)
    assert first + second == pytest.approx(1.75, abs=1e-7)  # the model's symmetry
    around = cm.fi_curve(FITZHUGH_NAGUMO, {"I": [first - 1e-4, first + 1e-4]})
    assert around.status.values.tolist() == ["rest", "periodic"]


def test_a_model_with_resets_has_its_equilibria_only():
    a, b = 0.02, 0.2
    found = cm.bifurcations(cm.models.izhikevich(), {"I": (0, 10)})
    v = (a - 5) / 0.08
    expected = [-0.04 * v**2 - (5 - b) * v - 140, (5 - b) ** 2 / 0.16 - 140]
    assert named(found) == [("Hopf", "subcritical"), ("fold", "")]
    assert [x.value for x in found.points] == pytest.approx(expected, rel=1e-9)
    assert "not sought" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("threshold", "high", "kinds"),
    [
        (0.5, 1, [("fold of cycles", ""), ("Hopf", "subcritical")]),
        pytest.param(0.5, -0.5, [("fold of cycles", "")], id="far from rest"),
        pytest.param(5, -0.5, [("fold of cycles", "")], id="without spikes"),
    ],
)
def test_the_cycles_of_a_normal_form(threshold, high, kinds):
    model = cm.Model(BAUTIN, threshold, None, params={"mu": 0}, initial=[0.1, 0])
    found = cm.bifurcations(model, {"mu": (-2, high)})
    assert named(found) == kinds
    assert found.points[0].value == pytest.approx(-1, abs=1e-8)
    (branch,) = found.cycles
    squares = branch.highest[:, 0] ** 2
    assert branch.values == pytest.approx(squares**2 - 2 * squares, abs=1e-5)
    assert branch.frequencies == pytest.approx(1 / (2 * math.pi), rel=1e-8)
    is_clear = abs(squares - 1) > 1e-3
    assert branch.stable[is_clear].tolist() == (squares[is_clear] > 1).tolist()


@pytest.mark.parametrize(("cubic", "detail"), [(-1, "supercritical"), (1, "subcritical"), (0, "")])
def test_the_nature_of_a_hopf_point(cubic, detail):
    text = "dx/dt = x*g - y; dy/dt = y*g + x; g = mu + k*(x^2 + y^2)"
    model = cm.Model(text, reset=None, params={"mu": 0, "k": cubic})
    assert named(cm.bifurcations(model, {"mu": (-1, 1)}, cycles=False)) == [("Hopf", detail)]


@pytest.mark.slow
def test_a_saddle_node_on_a_circle():
    text = "dx/dt = x*g - y*(I - x); dy/dt = y*g + x*(I - x); g = 1 - x^2 - y^2"
    found = cm.bifurcations(
        cm.Model(text, 0, None, params={"I": 0}, initial=[1, 0]), {"I": (0.5, 2)}
    )
    assert named(found) == [("fold", "SNIC")]
    (branch,) = found.cycles
    assert branch.frequencies == pytest.approx(
        np.sqrt(branch.values**2 - 1) / (2 * np.pi), rel=1e-6
    )


@pytest.mark.slow
def test_a_homoclinic_orbit_is_not_called_a_snic():
    found = cm.bifurcations(cm.models.morris_lecar(1, gCa=4, phi=0.23), {"I": (30, 45)})
    assert [fold.detail for fold in found.folds] == [""]
    assert [branch.ends for branch in found.cycles] == [("Hopf", "long period")]


def test_a_pitchfork_is_no_fold():
    text = "dx/dt = 10*(y - x); dy/dt = r*x - y - x*z; dz/dt = x*y - 8/3*z"
    model = cm.Model(text, reset=None, params={"r": 28}, initial=[1, 1, 1])
    found = cm.bifurcations(model, {"r": (0, 30)}, cycles=False)
    assert named(found) == [("branch point", ""), *[("Hopf", "subcritical")] * 2]
    assert [x.value for x in found.points] == pytest.approx([1, 470 / 19, 470 / 19], rel=1e-6)


@pytest.mark.slow
def test_a_period_doubling_has_the_multiplier_minus_one():
    text = "dx/dt = -y - z; dy/dt = x + 0.2*y; dz/dt = 0.2 + z*(x - c)"
    model = cm.Model(text, 0, None, params={"c": 2}, initial=[1, 1, 0])
    found = cm.bifurcations(model, {"c": (2.5, 3.2)})
    (point,) = found.points
    assert point.kind == "period doubling"
    assert [branch.ends[0] for branch in found.cycles] == ["range", "period doubling"]

    def rates(_, state):
        (x, y, z), c = state[:3], point.value
        jacobian = np.array([[0, -1, -1], [1, 0.2, 0], [z, 0, x - c]])
        return [-y - z, x + 0.2 * y, 0.2 + z * (x - c), *(jacobian @ state[3:].reshape(3, 3)).flat]

    start = np.append(point.state, np.eye(3))
    end = solve_ivp(rates, (0, 1 / point.frequency), start, "DOP853", rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    assert end[:3] == pytest.approx(point.state, abs=1e-5)
    assert np.linalg.eigvals(end[3:].reshape(3, 3)).real.min() == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"J": (0, 1)}, "J"),
        ({"I": (1, 1)}, "low < high"),
        ({"I": [0, 1, 2]}, "pair"),
        ({"I": (0, math.inf)}, "I"),
        ({}, "one parameter"),
        ("I", "over"),
    ],
)
def test_bad_input(over, message):
    with pytest.raises(cm.InputError, match=message):
        cm.bifurcations(FITZHUGH_NAGUMO, over)
