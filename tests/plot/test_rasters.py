import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import circlemaps as cm


def test_a_raster_has_a_tick_in_the_row_of_each_spike():
    ax = cm.plot.raster([[0.1, 0.5], [], [0.2]], ax=Figure().subplots(), c="red")
    ticks = ax.lines[0].get_xydata().reshape(-1, 3, 2)[:, :2].mean(axis=1)
    np.testing.assert_allclose(ticks, [[0.1, 0], [0.5, 0], [0.2, 2]])


def test_a_psth_shows_the_rate():
    ax = cm.plot.psth([[0.1, 0.6], [0.2]], 0.5, ax=Figure().subplots())
    assert ax.patches[0].get_data().values.tolist() == [2, 1]


def test_a_density_has_time_across_and_the_parameter_up():
    values = np.arange(6.0).reshape(2, 3)
    data = xarray.Dataset({"density": (("p", "time"), values)}, {"p": [1, 0], "time": [1, 3, 5]})
    image = cm.plot.spike_density(data, ax=Figure().subplots()).images[0]
    np.testing.assert_array_equal(image.get_array(), values[::-1])
    assert list(image.get_extent()) == [0, 6, -0.5, 1.5]
    with pytest.raises(cm.InputError, match="one parameter"):
        cm.plot.spike_density(data.sel(p=0))
