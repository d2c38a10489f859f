"""Numbers with units, from each library that is installed."""

from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.model.si import in_si
from circlemaps.model.time_units import unit_of


@pytest.fixture(scope="module", params=["quantities", "pint", "pint in cgs", "astropy", "brian2"])
def units(request):
    """The library's millisecond, millivolt, nanoampere, centimetre and hertz."""
    library = request.param.split()[0]
    found = pytest.importorskip("astropy.units" if library == "astropy" else library)
    if library == "pint":
        found = found.UnitRegistry(system="cgs" if "cgs" in request.param else None)
    return found.ms, found.mV, found.nA, found.cm, found.Hz


def test_parameters_are_converted_exactly_to_si(units):
    ms, mV, nA, centimetre, Hz = units
    given = [9 * ms, -65 * mV, 3 * nA, 2 * nA / centimetre**2, 40 * Hz, 10 * mV / nA]
    assert in_si(given, "x") == [0.009, -0.065, 3e-9, 2e-5, 40, 1e7]
    model = cm.Model("tau*dV/dt = E - V", 10 * mV, params={"tau": [9, 18] * ms, "E": 20 * mV})
    assert cm.spike_map(model)(0) == pytest.approx(np.log(2) * np.array([0.009, 0.018]))


def test_times_keep_their_unit(units):
    ms, mV, _, _, Hz = units
    signal = cm.Signal([1, 2] * mV, dt=9 * ms)
    assert (signal.values.tolist(), signal.end) == ([0.001, 0.002], 0.018)
    assert unit_of(1 / (4 * Hz), "x") == 1
    trains = cm.SpikeTrains([[1, 9] * ms], stop=20 * ms)
    assert (trains.stop * trains._unit, trains[0][1] * trains._unit) == pytest.approx((0.02, 0.009))
    assert trains._unit in (1, Fraction(1, 1000))
    assert unit_of((2 * ms) / (1 * ms), "x") is None
    for other in (mV, Hz, ms**2):
        with pytest.raises(cm.InputError, match="not one of time"):
            cm.Signal([1, 2], dt=1 * other)


@pytest.mark.parametrize(
    ("library", "make"),
    [
        ("quantities", lambda pq: 20 * pq.degC),
        ("pint", lambda pint: pint.Quantity(20, "degC")),
        ("pint", lambda pint: pint.Quantity(20, "dBm")),
        ("astropy.units", lambda u: 20 * u.deg_C),
        ("astropy.units", lambda u: u.Quantity(20, u.imperial.deg_F)),
        ("astropy.units", lambda u: 20 * u.dB(u.mW)),
    ],
)
def test_a_unit_with_another_zero_is_refused(library, make):
    with pytest.raises(cm.InputError, match="whose zero is not that of SI"):
        cm.models.leaky(a=make(pytest.importorskip(library)))


@pytest.mark.parametrize("library", ["pint", "astropy.units"])
def test_a_bare_unit_is_refused(library):
    found = pytest.importorskip(library)
    with pytest.raises(cm.InputError, match="must be a number with a unit"):
        cm.models.leaky(a=found.Unit("ms"))


def test_a_variable_of_a_brian_monitor_is_a_train():
    b = pytest.importorskip("brian2")
    b.prefs.codegen.target = "numpy"
    group = b.SpikeGeneratorGroup(1, [0, 0], [1, 9] * b.ms)
    monitor = b.SpikeMonitor(group)
    b.Network(group, monitor).run(10 * b.ms)
    for given in ([monitor.t], monitor.spike_trains().values()):
        assert cm.SpikeTrains(given, stop=10 * b.ms)[0] == pytest.approx([0.001, 0.009])
