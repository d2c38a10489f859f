import numpy as np
import pytest
from matplotlib.figure import Figure

import circlemaps as cm

SETS = [cm.IntervalSet([(0, 1), (2, 3)]), cm.IntervalSet(), cm.IntervalSet([(4, 5)])]


def test_each_interval_is_a_bar_in_the_row_of_its_set():
    ax = cm.plot.reachable_set(SETS, [10, 20, 30], "p", Figure().subplots())
    boxes = [path.get_extents().extents.tolist() for path in ax.collections[0].get_paths()]
    assert boxes == [[0, 5, 1, 15], [2, 5, 3, 15], [4, 25, 5, 35]]


@pytest.mark.parametrize("intervals", [[], [(0.5, 0.6)]])
def test_a_set_on_a_circle_shows_the_whole_period(intervals):
    ax = cm.plot.reachable_set(cm.IntervalSet(intervals, 2), ax=Figure().subplots())
    assert ax.get_xlim() == (0, 2)


def test_stripes_of_one_origin_have_one_colour():
    phi = cm.spike_map(cm.models.leaky(a=2.2))
    ax = cm.plot.unreachable_stripes(phi, (0, 3), Figure().subplots())
    origins = np.floor([stripe.origin for stripe in cm.unreachable_stripes(phi, (0, 3))])[::-1]
    colours = map(tuple, ax.collections[-1].get_facecolors())
    pairs = set(zip(origins, colours, strict=True))
    assert len(pairs) == len({colour for _, colour in pairs}) == 3


def test_a_drive_above_the_threshold_has_no_stripes():
    ax = cm.plot.unreachable_stripes(cm.models.leaky(a=4), (0, 3), Figure().subplots())
    assert not ax.collections[-1].get_paths()


def test_bad_input():
    with pytest.raises(cm.InputError, match="3 numbers in order"):
        cm.plot.reachable_set(SETS, [1, 3, 2])
    with pytest.raises(cm.InputError, match="result of"):
        cm.plot.reachable_set([(0, 1)])
