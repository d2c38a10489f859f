"""The analyses on neurons that no paper of ours uses, against SciPy and equations typed twice."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import exprel

import circlemaps as cm

HODGKIN_HUXLEY = cm.Model(
    """
    dV/dt = I - 120*m^3*h*(V - 50) - 36*n^4*(V + 77) - 0.3*(V + 54.4)
    dm/dt = 0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/18)*m
    dh/dt = 0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))
    dn/dt = 0.01*(V + 55)/(1 - exp(-(V + 55)/10))*(1 - n) - 0.125*exp(-(V + 65)/80)*n
    """,
    threshold=0,
    reset=None,
    params={"I": 0},
    initial=[-65, 0.05, 0.6, 0.32],
)
TIGHT = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}


def gate_rates(v):
    opening = (
        1 / exprel(-(v + 40) / 10),
        0.07 * np.exp(-(v + 65) / 20),
        0.1 / exprel(-(v + 55) / 10),
    )
    closing = (
        4 * np.exp(-(v + 65) / 18),
        1 / (1 + np.exp(-(v + 35) / 10)),
        np.exp(-(v + 65) / 80) / 8,
    )
    return np.array(opening), np.array(closing)


def squid(state, current):
    (v, m, h, n), (opening, closing) = state, gate_rates(state[0])
    ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
    return np.array([current - ionic, *(opening - (opening + closing) * state[1:])])


def spikes_of(rates, state, edges, level, reset=None):
    """Upward crossings of `level`, with a fresh start at each edge and each reset."""

    def crossing(t, y):
        return y[0] - level

    crossing.direction, crossing.terminal, found, t = 1, bool(reset), [], edges[0]
    for stop in edges[1:]:
        while t < stop:
            run = solve_ivp(rates, (t, stop), state, events=crossing, **TIGHT)
            assert run.success
            found.extend(run.t_events[0])
            t, state = run.t[-1], reset(run.y[:, -1]) if run.status else run.y[:, -1]
    return np.array(found)


@pytest.mark.slow
def test_the_hopf_points_of_hodgkin_and_huxley():
    def clamped(v):
        opening, closing = gate_rates(v)
        return np.array([v, *(opening / (opening + closing))])

    def growth(v):
        columns = [squid(clamped(v) + h, 0) - squid(clamped(v) - h, 0) for h in 1e-5 * np.eye(4)]
        return np.linalg.eigvals(columns).real.max()

    expected = [-squid(clamped(brentq(growth, *ends)), 0)[0] for ends in ((-65, -55), (-50, -40))]
    found = cm.bifurcations(HODGKIN_HUXLEY, {"I": (0, 200)}, cycles=False).points
    assert [x.value for x in found] == pytest.approx(expected, rel=1e-6)
    assert [x.detail for x in found] == ["subcritical", "supercritical"]


@pytest.mark.slow
def test_gates_that_are_far_too_fast_for_doubles_make_no_bifurcation():
    # Near -1400 mV only the leak is open, and the eigenvalues are those of the diagonal.
    (rest,) = cm.equilibria(HODGKIN_HUXLEY.at(I=-400))
    assert rest["V"] == pytest.approx(-54.4 - 400 / 0.3)
    expected = np.sort([0.3, *sum(gate_rates(rest["V"]))])
    assert -rest.eigenvalues == pytest.approx(expected, rel=1e-9)
    assert (rest.kind, rest.stable) == ("node", True)
    found = cm.bifurcations(HODGKIN_HUXLEY, {"I": (-420, -380)}, cycles=False)
    assert found.points == ()
    assert found.equilibria[0].stable.all()


@pytest.mark.slow
def test_the_rate_of_hodgkin_and_huxley():
    data = cm.fi_curve(HODGKIN_HUXLEY, {"I": [6.2, 7, 10]})
    assert data.status.values.tolist() == ["rest", "periodic", "periodic"]
    assert data.can_rest.values.tolist() == [True, True, False]
    spikes = spikes_of(lambda t, y: squid(y, 10), [-65, 0.05, 0.6, 0.32], [0, 130], 0)
    assert 1 / data.rate[2] == pytest.approx(spikes[-1] - spikes[-2], rel=1e-6)


@pytest.mark.slow
def test_the_cycles_of_hodgkin_and_huxley_close_where_they_fold():
    found = cm.bifurcations(HODGKIN_HUXLEY, {"I": (0, 200)})
    assert [branch.ends for branch in found.cycles] == [("Hopf", "Hopf")]
    fold = found.cycle_folds[0]
    run = solve_ivp(lambda t, y: squid(y, fold.value), (0, 1 / fold.frequency), fold.state, **TIGHT)
    assert run.y[:, -1] == pytest.approx(fold.state, rel=1e-4)
    around = cm.fi_curve(HODGKIN_HUXLEY, {"I": fold.value + np.array([-1e-3, 1e-3])})
    assert around.status.values.tolist() == ["rest", "periodic"]


@pytest.mark.slow
def test_the_bursts_of_the_adaptive_exponential_model():
    def rates(t, y):
        v, w = y
        upswing = 20 * np.exp(min(v + 50, 40) / 2)
        return [(210 - 10 * (v + 58) + upswing - w) / 200, (2 * (v + 58) - w) / 120]

    model = cm.models.adaptive_exponential(
        C=200, g_L=10, E_L=-58, V_T=-50, tau_w=120, a=2, b=100, V_r=-46, V_peak=-25
    )
    data = cm.fi_curve(model, {"I": [210]})
    spikes = spikes_of(rates, [-58, 0], [0, 1500], -25, lambda y: [-46, y[1] + 100])
    assert data.spikes.item() == 2
    assert 2 / data.rate.item() == pytest.approx(spikes[-1] - spikes[-3], rel=1e-6)


@pytest.mark.slow
def test_the_bifurcations_of_the_adaptive_exponential_model():
    # The trace vanishes where exp((V - V_T)/2) is 1 + τ_m/τ_w, the determinant at 1 + a/g_L.
    rise = np.array([1 + 281 / 30 / 144, 1 + 4 / 30])
    expected = 34 * (-50.4 + 2 * np.log(rise) + 70.6) - 60 * rise
    found = cm.bifurcations(cm.models.adaptive_exponential(), {"I": (0, 1000)}).points
    assert [x.kind for x in found] == ["Hopf", "fold"]
    assert [x.value for x in found] == pytest.approx(expected, rel=1e-9)


def test_the_threshold_of_fitzhugh_and_nagumo():
    def rates(t, y):
        return [y[0] - y[0] ** 3 / 3 - y[1], 0.08 * (y[0] + 0.7 - 0.8 * y[1])]

    model = cm.Model("dv/dt = v - v^3/3 - w; dw/dt = 0.08*(v + 0.7 - 0.8*w)", 1, None)
    manifold = cm.threshold_manifold(model, {"v": (-2.5, 2.5), "w": (-1, 1.5)})
    assert manifold.anchor == pytest.approx([1, 2 / 3])
    states = manifold.states[
        abs(manifold.states[:, 0] + 1) < 1
    ]  # further on, SciPy steps over the grazes
    for state in states[[0, len(states) // 2, -1]]:
        counts = [len(spikes_of(rates, state + [0, h], [0, 60], 1)) for h in (-1e-4, 1e-4)]  # noqa: RUF005
        assert counts == [1, 0]


@pytest.mark.slow
def test_a_paced_izhikevich_neuron_locks_and_recovers_as_in_scipy():
    model = cm.Model(
        "dv/dt = 0.04*v^2 + 5*v + 150 - u - 0.3*S(t)*(v + 80); du/dt = 0.02*(0.2*v - u)",
        threshold=30,
        reset="v = -65; u += 8",
        inputs={"S": cm.Synapse([], "exp(-t/2)")},
        initial=[-65, -13],
    )

    def paced(inputs):
        def rates(t, y):
            (v, u), opened = y, np.exp((inputs[inputs <= t] - t) / 2).sum()
            return [0.04 * v**2 + 5 * v + 150 - u - 0.3 * opened * (v + 80), 0.02 * (0.2 * v - u)]

        return spikes_of(rates, [-65, -13], [0, *inputs], 30, lambda y: [-65, y[1] + 8])

    inputs = 48.0 * np.arange(1, 50)
    spikes = paced(inputs)
    found = cm.pacemaker_response(model, 48, 6000, 3000)
    assert found.locking == "1:1"
    assert found.window[0] == pytest.approx(spikes[-1] % 48, abs=1e-4)
    misses = abs(spikes % 48 - found.window[0])
    last = np.flatnonzero(misses > 1e-3)[-1]
    assert found.lyapunov == pytest.approx(np.log(misses[last] / misses[last - 1]) / 48, rel=0.01)
    shift = abs(paced(np.delete(inputs, 40))[:, None] - spikes).min(axis=1).max()
    recovery = cm.error_recovery(model, 48, 3000, 3000, errors=2, seed=1)
    assert recovery.precise.peak == pytest.approx(shift, rel=1e-3)
