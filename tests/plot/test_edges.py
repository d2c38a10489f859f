import numpy as np
import pytest
from matplotlib.artist import getp
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

import circlemaps as cm

SINE = cm.models.sine_circle_map()


def test_kinds_differ_in_style():
    found = cm.tongue(SINE, "1:0", {"omega": (-0.5, 0.5), "k": (0, 3)})
    ax = cm.plot.tongues(found, Figure().subplots())
    styles = {line.get_label().lstrip("_"): line.get_linestyle() for line in ax.lines}
    assert styles == {"saddle-node": "-", "period doubling": "--"}
    assert [text.get_text() for text in ax.texts] == ["1:0"]


def test_edges_take_the_orientation_of_the_atlas_beneath():
    atlas = cm.atlas(SINE, {"k": np.linspace(0, 0.9, 9), "omega": np.linspace(0.4, 0.6, 9)})
    ax = cm.plot.atlas(atlas, Figure().subplots())
    limits, found = ax.get_xlim(), cm.tongue(SINE, "2:1", {"omega": (0, 1), "k": (0, 1)})
    cm.plot.tongues(found, ax)
    assert ax.lines[0].get_xdata().tolist() == found.edges[0]["k"].tolist()
    assert ax.get_xlim() == limits


def test_steps_are_drawn_at_their_rotation_numbers():
    found = cm.staircase(SINE, {"omega": (0, 1)}, order=2)
    segments = cm.plot.steps(found, Figure().subplots()).collections[0].get_segments()
    assert segments[0] == pytest.approx(np.array([[0, 0], [1 / (2 * np.pi), 0]]))
    assert [segment[0, 1] for segment in segments] == [0, 0.5, 1]


@pytest.mark.parametrize("name", ["tongues", "steps"])
def test_other_things_are_refused(name):
    with pytest.raises(cm.InputError, match="takes the result"):
        getattr(cm.plot, name)(SINE)


def test_a_step_thinner_than_a_pixel_is_seen():
    found = cm.staircase(cm.models.sine_circle_map(k=0.01), {"omega": (0.1, 0.9)}, order=4)
    ax = cm.plot.steps(found, labels=0)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, 0]
    assert len(found) == 5
    for step in found:
        x, y = ax.transData.transform((step.lower, float(step.locking.rotation))).astype(int)
        assert pixels[y - 2 : y + 3, x - 2 : x + 3].min() < 160


def luminance(colours):
    """As the Web Content Accessibility Guidelines define it."""
    c = np.asarray(colours)[..., :3]
    return np.where(c < 0.04045, c / 12.92, ((c + 0.055) / 1.055) ** 2.4) @ [0.2126, 0.7152, 0.0722]


@pytest.fixture(scope="module")
def tongue():
    return cm.tongue(SINE, "1:0", {"omega": (-0.5, 0.5), "k": (0, 3)})


@pytest.fixture(scope="module")
def beneath():
    return cm.atlas(SINE, {"omega": np.linspace(-0.5, 0.5, 21), "k": np.linspace(0, 0.9, 10)})


@pytest.mark.parametrize("color", ["locking", "rotation"])
def test_edges_stand_out_from_an_atlas_and_match_their_keys(tongue, beneath, color):
    ax = cm.plot.tongues(tongue, cm.plot.atlas(beneath, Figure().subplots(), color=color))
    darkest = luminance(ax.images[0].get_array() / 255).min()
    legend = ax.get_legend()
    keys = {t.get_text(): key for t, key in zip(legend.texts, legend.legend_handles, strict=True)}
    assert len(ax.lines) == 3
    for line in ax.lines:
        assert (darkest + 0.05) / (luminance(to_rgba(line.get_color())) + 0.05) > 2.5
        key = keys[line.get_label().lstrip("_")]
        for style in ("color", "linestyle", "linewidth", "path_effects"):
            assert getp(key, style) == getp(line, style)


@pytest.mark.parametrize("columns", [slice(None), [0, 1, 2, 9, 10, 11, 20]])
def test_the_colour_bar_pales_with_the_atlas_and_only_once(tongue, beneath, columns):
    ax = cm.plot.atlas(beneath.isel(omega=columns), Figure().subplots())
    cells = [*ax.images, *ax.collections][0]
    expected = 0.5 + 0.5 * cells.get_array() / 255
    for _ in range(2):
        cm.plot.tongues(tongue, ax, fade=0.5)
    np.testing.assert_allclose(cells.get_array() / 255, expected, atol=1 / 255)
    bar = cells.colorbar
    np.testing.assert_allclose(bar.cmap(bar.norm(1)), expected[-1, expected.shape[1] // 2])
    assert [text.get_text() for text in bar.ax.get_yticklabels()][3:6] == ["4", "5–6", "7–10"]
    names = [text.get_text() for text in ax.get_legend().texts]
    assert names == ["no locking found", "saddle-node", "period doubling"]


def test_without_fading_edges_run_on_a_band(tongue, beneath):
    ax = cm.plot.atlas(beneath, Figure().subplots())
    before = ax.images[0].get_array().copy()
    cm.plot.tongues(tongue, ax, fade=0)
    assert (ax.images[0].get_array() == before).all()
    assert all(line.get_path_effects() for line in [*ax.lines, *ax.get_legend().get_lines()])
    for bad in (-0.1, 2, "much", np.nan):
        with pytest.raises(cm.InputError, match="fade must be"):
            cm.plot.tongues(tongue, ax, fade=bad)
