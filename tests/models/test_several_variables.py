"""The catalogue's neurons of several variables, against values computed independently."""

import numpy as np
import pytest

import circlemaps as cm


@pytest.mark.parametrize(("kind", "current", "period"), [(1, 38, 319.18507), (2, 68, 148.38716)])
def test_the_periods_of_morris_lecar(kind, current, period):
    train = cm.simulate(cm.models.morris_lecar(kind, I=current), 3000)[0]
    assert train[-1] - train[-2] == pytest.approx(period, rel=1e-7)


@pytest.mark.parametrize("kind", [1, 2])
def test_morris_lecar_is_excitable_by_default(kind):
    assert cm.integrate(cm.models.morris_lecar(kind), 5000, transient=2000).counts == 0


@pytest.mark.slow
def test_the_default_step_resolves_a_spike():
    trains = cm.simulate(cm.models.morris_lecar(2, I=68, noise=1e-9), 1500, seed=0)
    assert trains[0][-1] - trains[0][-2] == pytest.approx(148.38716, rel=1e-4)


@pytest.mark.slow
def test_the_natural_interval_of_the_stretch_receptor():
    train = cm.simulate(cm.models.stretch_receptor(), 20)[0]
    assert train[-1] - train[-2] == pytest.approx(104.423e-3, abs=1e-6)


def test_the_lockings_of_the_stretch_receptor():
    model = cm.models.stretch_receptor()
    lockings = {0.10878: (1, 1), 0.13388: (1, 1), 0.22701: (1, 2), 0.16843: (2, 3)}
    trains = [model.inputs["S"].with_times(np.arange(20, 90, gap)) for gap in lockings]
    runs = cm.integrate(model, 85, transient=80, inputs={"S": trains}, tol=1e-6)
    for train, (gap, (inputs, outputs)) in zip(runs.spikes, lockings.items(), strict=True):
        assert train[outputs:] - train[:-outputs] == pytest.approx(inputs * gap, abs=1e-5)


@pytest.mark.slow
def test_the_exponents_of_the_stretch_receptor():
    model = cm.models.stretch_receptor()
    gaps = (0.10878, 0.17404, 0.05614)
    trains = [model.inputs["S"].with_times(np.arange(20, 700, gap)) for gap in gaps]
    runs = cm.integrate(model, 680, transient=80, inputs={"S": trains}, lyapunov=True, tol=1e-6)
    assert runs.lyapunov[0] < -0.3
    assert runs.lyapunov[1:] == pytest.approx([0.12, 0.23], abs=0.06)


def test_the_receptor_has_a_value_at_zero_volts():
    field = cm.vector_field(cm.models.stretch_receptor())
    sodium = 1e-7 * 96485 * (6e-6 + 5e-10) * (10 - 325)
    assert field.evaluate("I_Na", [0, 1, 1, 1, 1, 1]) == pytest.approx(sodium, rel=1e-14)


def test_bad_arguments():
    with pytest.raises(cm.InputError, match="1 or 2"):
        cm.models.morris_lecar(3)
    with pytest.raises(cm.InputError, match="Did you mean 'P_syn'"):
        cm.models.stretch_receptor(Psyn=1)
