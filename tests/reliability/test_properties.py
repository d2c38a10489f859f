"""Random models at round values, edges and physical scales, against closed forms and SciPy.

Each test draws its model from its seed, so a longer search only needs more seeds.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import circlemaps as cm

seeds = pytest.mark.parametrize("seed", range(6))
UNITS = [(1, 1), (1e-3, 1e-3), (1e-3, 1), (1, 1e-3), (1e3, 1e2)]  # of voltage and of time


def drawn(seed):
    random = np.random.default_rng(seed)

    def pick(*values):
        return values[random.integers(len(values))]

    return pick, *pick(*UNITS)


LEAKY = {
    count: cm.Model(
        "tau*dV/dt = -V + I" + extra,
        threshold="top",
        reset="V = low" if extra else "low",
        refractory="r",
        noise="s",
        initial={"V": "low"},
        params={"tau": 1, "I": 2, "top": 1, "low": 0, "r": 0, "s": 0},
    )
    for count, extra in ((1, ""), (2, "; tau*dw/dt = V - w"))
}
IZHIKEVICH = cm.Model(
    "ms*dv/dt = (0.04*(v/mV)^2 + 5*v/mV + 140 - u + I)*mV; ms*du/dt = a*(0.2*v/mV - u)",
    threshold="top*mV",
    reset="v = c*mV; u += d",
    refractory="r*ms",
    noise="s*mV/sqrt(ms)",
    initial={"v": "-65*mV", "u": -13},
    params={"mV": 1, "ms": 1, "I": 10, "a": 0.02, "c": -65, "d": 8, "top": 30, "r": 0, "s": 0},
)


@pytest.mark.slow
@seeds
def test_leaky_spikes_up_to_one_at_the_very_end(seed):
    pick, volt, second = drawn(seed)
    tau, r = pick(1, 10, 20) * second, pick(0, 0, 1, 2.5) * second
    low, top, drive = np.multiply(pick((0, 1, 2), (-70, -50, -45), (-5, 15, 30), (-1, 0, 9)), volt)
    model = LEAKY[pick(1, 2)].at(tau=tau, I=drive, top=top, low=low, r=r)
    start, count = pick(0, 0, -10, 1000) * second, pick(1, 2, 10, 50)
    elapsed = np.arange(1, count + 1) * (tau * np.log((drive - low) / (drive - top)) + r) - r
    options = {"start": start, "record": pick(None, tau / 10), "seed": seed}
    for train in (
        cm.simulate(model, elapsed[-1], **options)[0],
        cm.integrate(model, elapsed[-1], **options).spikes[0],
    ):
        assert train - start == pytest.approx(elapsed, rel=1e-7)
    faint = model.at(s=1e-10 * volt / np.sqrt(second))
    train = cm.simulate(faint, elapsed[-1] + elapsed[0] / 2, **options)[0]
    assert train - start == pytest.approx(elapsed, rel=5e-4)


def izhikevich_spikes(count, I, a, c, d, top, r):  # noqa: E741
    def rates(_, y):
        return [0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + I, a * (0.2 * y[0] - y[1])]

    def spike(_, y):
        return y[0] - top

    spike.terminal = True
    t, y, found = 0, [-65, -13], []
    for _ in range(count):
        run = solve_ivp(rates, (t, t + 1e3), y, "DOP853", events=spike, rtol=1e-11, atol=1e-11)
        t, u = run.t[-1], run.y[1, -1]
        found.append((t, u))
        t, y = t + r, [c, 0.2 * c + (u + d - 0.2 * c) * np.exp(-a * r)]
    return np.array(found).T


def izhikevich(pick):
    values = {"I": pick(5, 10, 30), "a": pick(0.02, 0.1), "c": pick(-65, -55), "d": pick(2, 8)}
    return values | {"top": pick(0, 30, 1000, 1e5), "r": pick(0, 0, 2)}


@seeds
def test_izhikevich_spikes_and_their_states_with_any_cutoff(seed):
    pick, volt, second = drawn(seed)
    values = izhikevich(pick)
    times, u = izhikevich_spikes(4, **values)
    model, duration = IZHIKEVICH.at(mV=volt, ms=second, **values), (times[-1] + 0.2) * second
    for noise, error in ((0, 1e-5), (1e-9, 2e-3)):
        runs = cm.integrate(model.at(s=noise), duration, seed=seed)
        assert runs.spikes[0] / second == pytest.approx(times, abs=error)
        assert runs.spike_states[0][:, 1] == pytest.approx(u, abs=error)


@seeds
def test_equilibria_of_polynomials_with_round_and_double_roots(seed):
    pick, volt, second = drawn(seed)
    roots = sorted(pick(-70, -65, -50, -1, 0, 1, 20) for _ in range(3))
    gain, pace = pick(0, 1, -2, 100), pick(1, 1e-3, 1e3)
    model = cm.Model(
        "ms*dv/dt = -(v/mV - p)*(v/mV - q)*(v/mV - r)*mV + (w - k*v); ms*dw/dt = e*(k*v - w)",
        threshold="30*mV",
        reset=None,
        initial={"v": "-60*mV"},
        params={
            "mV": volt,
            "ms": second,
            "k": gain,
            "e": pace,
            **dict(zip("pqr", roots, strict=True)),
        },
    )
    found, distinct = cm.equilibria(model), sorted(set(roots))
    blur = {3: 1e-8, 2: 1e-3, 1: 0.05}[len(distinct)]
    assert [each["v"] / volt for each in found] == pytest.approx(distinct, abs=blur)
    for each, v in zip(found, distinct, strict=True):
        slope = -np.polyval(np.polyder(np.poly(roots)), v)
        assert each["w"] == pytest.approx(gain * each["v"], abs=1e-8 * volt)
        assert (each.kind == "non-hyperbolic") == (
            slope == 0 or (slope < 0 and slope == gain + pace)
        )
        assert (each.kind == "saddle") == (slope > 0)


@pytest.mark.slow
@seeds
def test_folds_and_hopf_points_of_fitzhugh_and_nagumo(seed):
    pick, volt, second = drawn(seed)
    a, b, e = pick(0, 0.7, 1), pick(0.5, 0.8, 2, 4), pick(0.01, 0.08, 0.2)
    model = cm.Model(
        "ms*dv/dt = v - v^3/(3*mV^2) - w + I*mV; ms*dw/dt = e*(v + a*mV - b*w)",
        threshold="mV",
        reset=None,
        params={"mV": volt, "ms": second, "a": a, "b": b, "e": e, "I": 0},
    )
    low, high = pick((-5, 5), (0, 4), (-1, 1), (-100, 100))
    found = cm.bifurcations(model, {"I": (low, high)}, cycles=False)

    def currents(square):
        v = np.sqrt(square) * np.array([-1, 1])
        return sorted(x for x in (v + a) / b - v + v**3 / 3 if low < x < high)

    folds, hopfs = currents(1 - 1 / b) if b > 1 else [], currents(1 - e * b) if e * b**2 < 1 else []
    assert [x.value for x in found.folds] == pytest.approx(folds, abs=1e-7)
    assert [x.value for x in found.hopf_points] == pytest.approx(hopfs, abs=1e-7)
    assert len(found.points) == len(folds + hopfs)
    for point in found.hopf_points:
        assert 2 * np.pi * point.frequency * second == pytest.approx(np.sqrt(e - (e * b) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_cycles_of_bautins_normal_form(seed):
    """The radius obeys r' = r*(mu + k*r**2 - r**4), about a centre that need not be 0."""
    pick, volt, second = drawn(seed)
    k, w, centre = pick(-1, 1, 2), pick(1, 2 * np.pi), pick(0, -1, -65)
    model = cm.Model(
        "x = v/mV - c; g = mu + k*(x^2 + y^2) - (x^2 + y^2)^2;"
        "ms*dv/dt = (g*x - w*y)*mV; ms*dy/dt = g*y + w*x",
        threshold="(c + 0.5)*mV",
        reset=None,
        initial={"v": "(c + 0.1)*mV"},
        params={"mV": volt, "ms": second, "k": k, "w": w, "c": centre, "mu": 0},
    )
    found = cm.bifurcations(model, {"mu": (-2, pick(1, 2))})
    assert [x.kind for x in found.points] == ["fold of cycles"] * (k > 0) + ["Hopf"]
    assert [x.value for x in found.points] == pytest.approx([-k * k / 4] * (k > 0) + [0], abs=1e-6)
    assert found.points[-1].detail == ("subcritical" if k > 0 else "supercritical")
    (branch,) = found.cycles
    square = branch.highest[:, 1] ** 2
    assert branch.values == pytest.approx(square**2 - k * square, abs=1e-4)
    assert branch.frequencies * second == pytest.approx(w / (2 * np.pi), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_rates_of_leaky_neurons_on_both_sides_of_rheobase(seed):
    pick, volt, second = drawn(seed)
    tau, r = pick(1, 10, 20) * second, pick(0, 1, 2.5) * second
    low, top = np.multiply(pick((0, 1), (-70, -50), (-5, 15), (-1, 0)), volt)
    excess = np.array([-1, -1e-3, 0, 1e-3, 1, 100])
    model = LEAKY[pick(1, 2)].at(tau=tau, top=top, low=low, r=r)
    found = cm.fi_curve(model, {"I": top + (top - low) * excess}, progress=False)
    assert found.rate.values[:2].tolist() == [0, 0]
    assert not found.rate.values[2] > 0  # at rheobase the threshold is only approached
    assert found.rate.values[3:] == pytest.approx(
        1 / (r + tau * np.log1p(1 / excess[3:])), rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_rates_of_izhikevich_neurons(seed):
    pick, volt, second = drawn(seed)
    values = izhikevich(pick)
    model = IZHIKEVICH.at(mV=volt, ms=second, **values)
    found = cm.fi_curve(model, {"I": [values["I"]]}, progress=False).isel(I=0)
    times, count = izhikevich_spikes(100, **values)[0], int(found.spikes)
    assert found.rate * second == pytest.approx(count / (times[-1] - times[-1 - count]), rel=1e-5)
