import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import circlemaps as cm

RAMP = cm.Signal(np.arange(101), dt=1, interpolation="linear")


def band_of(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_a_reliability_curve_is_sorted_and_has_its_error():
    columns = {"reliability": ("tau", [0.9, 0.5]), "error": ("tau", [0.05, 0.1])}
    data = xarray.Dataset(columns, {"tau": [8, 2]})
    ax = cm.plot.reliability_curve(data, Figure().subplots(), c="red")
    assert ax.lines[0].get_xydata().tolist() == [[2, 0.5], [8, 0.9]]
    assert band_of(ax) == pytest.approx((0.4, 0.95))
    with pytest.raises(cm.InputError, match="one of sd and tau"):
        cm.plot.reliability_curve(data.sel(tau=2))


def test_an_average_has_a_band_of_one_deviation():
    average = cm.spike_triggered_average(RAMP, [[10, 20, 30]], window=2)
    ax = cm.plot.spike_triggered_average(average, Figure().subplots())
    assert ax.lines[0].get_xydata().tolist() == [[-2, 18], [-1, 19], [0, 20]]
    assert band_of(ax) == pytest.approx((8, 30))


def test_each_group_has_its_action():
    epochs = cm.spike_evoking_epochs(RAMP, [[20, 30, 60], [20, 30, 80]], window=10, spread=5)
    data = cm.compare_epochs(epochs.reliable, epochs.sporadic, [4, 2])
    ax = cm.plot.action(data, Figure().subplots(), labels=("a", "b"))
    assert {x.get_label(): x.get_ydata().tolist() for x in ax.lines} == {
        "a": [24, 23],
        "b": [69, 68],
    }


def test_a_spectrum_is_cut_beyond_its_power():
    spectrum = cm.power_spectrum(cm.Signal(np.sin(np.arange(400) * np.pi / 10), dt=0.5))
    assert 0.1 < cm.plot.power_spectrum(spectrum, Figure().subplots()).get_xlim()[1] < 0.13


@pytest.mark.parametrize(
    "name", ["action", "power_spectrum", "reliability_curve", "spike_triggered_average"]
)
def test_other_things_are_refused(name):
    with pytest.raises(cm.InputError):
        getattr(cm.plot, name)([1, 2])
