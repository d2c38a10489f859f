import math

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import circlemaps as cm


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def leaky():
    return cm.spike_map(cm.models.leaky())


@pytest.fixture(scope="module")
def atlas(leaky):
    return cm.atlas(leaky, {"a": np.linspace(0.5, 3, 126), "b": np.linspace(0, 2, 41)})


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_xydata().T


def legend(ax):
    keys = ax.get_legend()
    return {t.get_text(): key for t, key in zip(keys.texts, keys.legend_handles, strict=True)}


def colours_at(ax, *places):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    return [to_hex(pixels[int(y), int(x)]) for x, y in ax.transData.transform(places)]


def test_the_cobweb_of_a_rotation(ax):
    assert cm.plot.cobweb(cm.circle_map("x + 0.6", period=2), t0=1, n=2, ax=ax) is ax
    x, y = line(ax, "map")
    assert np.nanmax(abs((y - x) % 1 - 0.3)) < 1e-12
    assert np.nanmax(abs(np.diff(y))) < 0.01, "no line is drawn across the wrap"
    corners = [[0.5, 0.5, 0.8, 0.8, 0.1], [0.5, 0.8, 0.8, 0.1, 0.1]]
    np.testing.assert_allclose(line(ax, "orbit"), corners)


def test_the_graph_breaks_at_a_jump(ax):
    x, _ = line(cm.plot.cobweb(cm.spike_map(cm.models.leaky_two_harmonics()), ax=ax), "map")
    assert abs(x[np.flatnonzero(np.isnan(x)) - 1] - 0.799250918889).min() < 1e-9


def test_the_voltage_trace(ax):
    phi = cm.spike_map("dV/dt = 2 - V", refractory=0.25)
    t, v = line(cm.plot.voltage(phi, 3, t0=1, ax=ax), "voltage")
    interval = math.log(2) + 0.25
    np.testing.assert_allclose(line(ax, "spikes"), [1 + interval * np.arange(1, 4), [1, 1, 1]])
    since = (t - 1) % interval
    between = (since > 1e-9) & (since < interval - 1e-9)
    expected = 2 - 2 * np.exp(-np.maximum(since - 0.25, 0))
    np.testing.assert_allclose(v[between], expected[between], atol=1e-12)
    assert v.max() == 1


def test_spikes_lie_on_a_moving_threshold(ax):
    cm.plot.voltage(cm.models.modulated_threshold(), ax=ax)
    for label in ("spikes", "threshold"):
        t, v = line(ax, label)
        assert len(t) > 4
        np.testing.assert_allclose(v, 1 + 0.1 * np.sin(2 * np.pi * t))


@pytest.mark.parametrize("winding", [False, True])
def test_the_staircase(atlas, ax, winding):
    cm.plot.staircase(atlas.sel(b=[2]), ax, winding=winding)
    places = {text.get_text(): text.xy for text in ax.texts}
    assert 2.428 < places["2:1"][0] < 2.684
    assert places["2:1"][1] == (2 if winding else 0.5)
    assert list(legend(ax)) == ["silent"]


def test_each_label_is_inside_its_tongue(atlas, ax):
    assert cm.plot.atlas(atlas, ax) is ax
    assert {"1:1", "2:1", "1:2", "3:2"} <= {text.get_text() for text in ax.texts}
    for text in ax.texts:
        cell = atlas.sel(dict(zip("ab", text.get_position(), strict=True)), method="nearest")
        assert text.get_text() == f"{int(cell.spikes)}:{int(cell.cycles)}"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$a$", "$b$")


@pytest.mark.parametrize(
    "columns", [slice(None), slice(None, None, -1), [*range(30), *range(30, 126, 5)]]
)
def test_cells_are_painted_where_they_belong(atlas, ax, columns):
    cm.plot.atlas(atlas.isel(a=columns), ax, labels=0)
    silent, unlocked, locked = colours_at(ax, (0.7, 0.3), (2.9, 0.1), (1.5, 1.8))
    assert silent == to_hex(legend(ax)["silent"].get_facecolor())
    assert unlocked == "#ffffff"
    assert locked not in (silent, unlocked)


@pytest.mark.parametrize("color", ["locking", "rotation"])
def test_each_kind_of_cell_without_an_answer_has_its_own_colour(atlas, ax, color):
    part = atlas.isel(a=slice(7), b=[0, 1]).copy(deep=True)
    part["status"].values[:] = np.arange(cm.CellStatus.NOT_MONOTONE, len(cm.CellStatus))[:, None]
    cm.plot.atlas(part, ax, color=color)
    shown = set(colours_at(ax, *((a, 0) for a in part.a.values)))
    assert shown == {to_hex(key.get_facecolor()) for key in legend(ax).values()}
    assert len(shown) == 7


def test_refusals(leaky, atlas, ax):
    for call, message in [
        (lambda: cm.plot.atlas(atlas.sel(b=2), ax), "staircase"),
        (lambda: cm.plot.staircase(atlas, ax), "slice"),
        (lambda: cm.plot.atlas(atlas.rotation, ax), "cm.atlas"),
        (lambda: cm.plot.atlas(atlas, ax, color="lyapunov"), "color must be"),
        (lambda: cm.plot.atlas(atlas, ax.figure), "Axes"),
        (lambda: cm.plot.cobweb(leaky.at(a=0), ax=ax), "never fires"),
        (lambda: cm.plot.voltage(leaky, -1, ax=ax), "positive"),
        (lambda: cm.plot.voltage(cm.models.two_square_waves(), ax=ax), "duration"),
        (lambda: cm.plot.voltage(cm.models.sine_circle_map(), ax=ax), "spike map"),
    ]:
        with pytest.raises(cm.Error, match=message):
            call()
