import numpy as np
import pytest
import xarray

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
WAVES = cm.spike_map(cm.models.two_square_waves())


def test_a_quasiperiodic_atlas_and_its_file(tmp_path):
    atlas = cm.rate_atlas(WAVES, {"A2": [0, 0.4], "I": [0.5, 1.24, 1.46]})
    assert atlas.rate.sel(A2=0.4).values == pytest.approx([0, 1 - 8**-0.5, 0.5 + 8**-0.5])
    assert atlas.status.sel(A2=0.4).values.tolist() == [4, 1, 1]
    assert atlas.numerators.sel(A2=0, I=1.24).values.tolist() == [1, 0]
    atlas.to_netcdf(tmp_path / "rates.nc")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "rates.nc"), atlas)


def test_a_periodic_staircase_has_the_reference_lockings():
    atlas = cm.rate_atlas(LEAKY, {"a": [2, 2.2, 2.5, 2.9, 3.5, 4]})
    assert atlas.numerators.values[:, 0].tolist() == [3, 5, 2, 7, 3, 0]
    assert atlas.denominator.values.tolist() == [2, 3, 1, 3, 1, 0]
    assert abs(atlas.rate[-1] - 1 / 0.288194342383575) <= atlas.error[-1] < 1e-3


def test_periods_that_vary_are_sorted_in_each_cell():
    atlas = cm.rate_atlas(WAVES.at(T2=2, I=1.24), {"T1": ["sqrt(2)", "2*sqrt(2)"]})
    assert atlas.periods.values == pytest.approx(np.array([[2**0.5, 2], [2, 8**0.5]]))
    assert atlas.numerators.values[1].tolist() == [2, -1]


@pytest.mark.slow
def test_constant_drives_and_signals():
    steady = cm.rate_atlas(cm.spike_map("dV/dt = -V + a", params={"a": 2}), {"a": [0.5, 2]})
    assert steady.rate.values == pytest.approx([0, 1 / np.log(2)])
    phi = cm.spike_map("dV/dt = -V + a*I(t)", params={"a": 1}, inputs={"I": cm.Signal([2], dt=10)})
    assert cm.rate_atlas(phi, {"a": [0.1, 1]}).rate.values == pytest.approx([0, 1.4])


def test_an_orbit_diagram_counts_the_orbit():
    diagram = cm.orbit_diagram(LEAKY, {"a": [0.5, 4]}, transient=10, spikes=5000, bins=20)
    expected = np.histogram(LEAKY.at(a=4).orbit(0, 5010)[11:] % 1, 20, (0, 1), density=True)[0]
    assert diagram.density.values[1] == pytest.approx(expected)
    assert np.isnan(diagram.density.values[0]).all()
    assert diagram.status.values[0] == cm.CellStatus.SILENT
    with pytest.raises(cm.InputError, match="periodic"):
        cm.orbit_diagram(WAVES, {"I": [1.46]})
