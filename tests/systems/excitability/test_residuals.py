"""What a search reports is checked, and a search that cannot end says so."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import circlemaps as cm
from circlemaps.systems.excitability import tracing

REACTOR = cm.Model(
    "x' = -x + D*(1 - x)*exp(y); y' = -y + B*D*(1 - x)*exp(y) - c*y",
    threshold=100,
    reset=None,
    params={"D": 0.05, "B": 14, "c": 2},
)


def planar(equations, **options):
    return cm.Model(equations, threshold=5, reset=None, **options)


@pytest.mark.slow
def test_the_reactor_has_one_equilibrium():
    (found,) = cm.equilibria(REACTOR)
    assert found.state == pytest.approx([0.0628224, 0.2931712], abs=1e-7)
    assert len(cm.phase_plane(REACTOR).equilibria) == 1
    branches = cm.bifurcations(REACTOR, {"D": (0.01, 0.06)}, cycles=False).equilibria
    assert [branch.ends for branch in branches] == [("range", "range")]


@pytest.mark.parametrize("seed", range(10))
def test_reactors_have_the_equilibria_of_their_equation_in_one_variable(seed):
    """At rest x = (1 + c)*y/B, and x/(1 - x) = D*exp(y). Some have 1 - x far below rounding."""
    random = np.random.default_rng(seed)
    d, b = random.choice([0.001, 0.01, 0.05, 0.2]), random.choice([5, 14, 30, 60, 100])
    c = random.choice([0, 0.5, 2])

    def excess(y):
        return expit(y + np.log(d)) * b / (1 + c) - y

    grid = np.linspace(0, b + 1, 20_001)
    changes = np.flatnonzero(np.diff(excess(grid) > 0))
    expected = [brentq(excess, grid[i], grid[i + 1], xtol=1e-14) for i in changes]
    found = cm.equilibria(REACTOR.at(D=d, B=b, c=c))
    assert [each["y"] for each in found] == pytest.approx(expected, rel=1e-6)
    for each, y in zip(found, expected, strict=True):
        heat, burning = b * expit(y + np.log(d)), 1 + d * np.exp(y)
        determinant, trace = burning * (1 + c) - heat, heat - burning - 1 - c
        assert (each.kind == "saddle") == (determinant < 0)
        assert each.stable == (determinant > 0 > trace)


@pytest.mark.parametrize("rate", ["(x - 1)/a", "(x - 1)*sign(a)"])
def test_an_eigenvalue_that_jumps_over_zero_makes_no_branch_point(rate):
    model = planar(f"dx/dt = {rate}; dy/dt = -y", params={"a": 1})
    assert cm.bifurcations(model, {"a": (-1, 2)}, cycles=False).points == ()


def test_a_jump_is_no_nullcline_and_a_multiple_root_is_one():
    window = {"x": (-1, 1), "y": (-1, 1)}
    plane = cm.phase_plane(planar("dx/dt = (y - x/2)^3; dy/dt = Heaviside(x - 0.3) - 0.5"), window)
    (line,), jumps = plane.nullclines
    assert jumps == ()
    assert line[:, 1] == pytest.approx(line[:, 0] / 2, abs=1e-6)
    assert np.ptp(line[:, 0]) > 1.99


def test_no_trajectory_grazes_at_a_pole():
    with pytest.raises(cm.UndecidedError):
        cm.threshold_manifold(
            planar("dx/dt = 1/(y - 0.3); dy/dt = -1"), {"x": (0, 6), "y": (-1, 1)}
        )


@pytest.mark.slow
def test_cycles_far_larger_than_the_states_of_rest_are_followed():
    """Van der Pol's period, from Dorodnitsyn's expansion."""
    model = cm.Model(
        "dx/dt = y; dy/dt = mu*(1 - x^2)*y - x", 0, None, params={"mu": 1}, initial=[2, 0]
    )
    (branch,) = cm.bifurcations(model, {"mu": (1, 100)}).cycles
    mu = branch.values
    period = (3 - 2 * np.log(2)) * mu + 7.0143 / np.cbrt(mu) - (2 / 3 * np.log(mu) + 1.323) / mu
    assert branch.ends == ("range", "range")
    assert 1 / branch.frequencies[mu > 50] == pytest.approx(period[mu > 50], rel=1e-4)


@pytest.mark.slow
def test_endless_branches_end_in_an_error(monkeypatch):
    monkeypatch.setattr(tracing, "_MOST_STEADY", 300)
    monkeypatch.setattr(tracing, "_MOST_CYCLES", 10)
    winding = planar("dx/dt = sin(200*a) - x; dy/dt = -y", params={"a": 1})
    with pytest.raises(cm.BudgetError, match=r"equilibria .* Narrow the range"):
        cm.bifurcations(winding, {"a": (0, 20)})
    hopf = planar("dx/dt = x - x^3/3 - y; dy/dt = x - a", params={"a": 0})
    with pytest.raises(cm.BudgetError, match="cycles=False"):
        cm.bifurcations(hopf, {"a": (0.5, 2)})


def test_a_model_too_stiff_to_run_ends_in_an_error():
    model = cm.Model("dv/dt = 1e-8*(v^2 - 1); dw/dt = sin(v) - w", 5, -3)
    with pytest.raises(cm.BudgetError, match="too stiff"):
        cm.threshold_manifold(model)
    with pytest.raises(cm.BudgetError, match="too short"):
        cm.integrate(model, 1e7, max_steps=10**6)
