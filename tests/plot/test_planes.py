import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import circlemaps as cm


def test_stable_equilibria_are_solid_and_unstable_ones_dashed():
    model = cm.Model("dV/dt = I + V^2", threshold=5, reset=-5, params={"I": 0})
    diagram = cm.bifurcations(model, {"I": (-1, 1)})
    ax = cm.plot.bifurcations(diagram, ax=Figure().subplots())
    curves = {line.get_linestyle(): line.get_data() for line in ax.lines}
    for style, sign in (("-", -1), ("--", 1)):
        current, voltage = curves[style]
        assert voltage == pytest.approx(sign * np.sqrt(abs(current)), abs=1e-6)
    assert [text.get_text() for text in ax.texts] == ["SN"]
    with pytest.raises(cm.InputError, match="not among V"):
        cm.plot.bifurcations(diagram, "w")


def test_both_rates_are_drawn_where_the_neuron_is_bistable():
    columns = {
        "rate": [3, 0, 2, np.nan],
        "can_rest": [False, True, True, False],
        "status": ["periodic", "rest", "periodic", "failed"],
    }
    data = xarray.Dataset({k: ("I", v) for k, v in columns.items()}, {"I": [2, 0, 1, 3]})
    firing, resting, _, unknown = cm.plot.fi_curve(data, Figure().subplots()).lines
    np.testing.assert_array_equal(firing.get_ydata(), [np.nan, 2, 3, np.nan])
    np.testing.assert_array_equal(resting.get_ydata(), [0, 0, np.nan, np.nan])
    assert unknown.get_xdata().tolist() == [3]


def test_a_phase_plane_has_its_trajectory_and_its_equilibria():
    model = cm.Model("dv/dt = v^2 - 1 - w; dw/dt = -w", threshold=5, reset=-3)
    *_, path, node, saddle = cm.plot.phase_plane(model, [[0, 1], [2, 3]], Figure().subplots()).lines
    assert path.get_xydata().tolist() == [[0, 1], [2, 3]]
    assert [(x.get_marker(), round(x.get_xdata()[0], 9)) for x in (node, saddle)] == [
        ("o", -1), ("X", 1),
    ]  # fmt: skip
    for trajectory in ([1, 2, 3], [[1, 2], [3]]):
        with pytest.raises(cm.InputError, match="trajectory"):
            cm.plot.phase_plane(model, trajectory)


@pytest.mark.parametrize("draw", [cm.plot.bifurcations, cm.plot.fi_curve, cm.plot.phase_plane])
def test_other_things_are_refused(draw):
    with pytest.raises(cm.InputError):
        draw([1, 2])
