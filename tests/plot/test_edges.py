import numpy as np
import pytest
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
