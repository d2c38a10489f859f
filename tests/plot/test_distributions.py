import numpy as np
import pytest
from matplotlib.figure import Figure

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
WAVES = cm.spike_map(cm.models.two_square_waves())


def drawn(picture, result, **options):
    ax = picture(result, Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def test_atoms_and_densities():
    ax = drawn(cm.plot.phase_density, cm.invariant_measure(LEAKY))
    assert ax.lines[0].get_xdata() == pytest.approx([0.14227327, 0.41190805])
    ax = drawn(cm.plot.phase_density, cm.invariant_measure(cm.spike_map(cm.models.perfect())))
    assert ax.lines[0].get_ydata()[0] == pytest.approx(3.8 / 1.2)
    ax = drawn(cm.plot.interval_density, cm.interval_distribution(LEAKY.at(a=4, b=1)))
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_return_maps_and_orbit_diagrams():
    pairs = cm.interval_return_map(WAVES)
    ax = drawn(cm.plot.return_map, pairs)
    assert ax.get_xlim()[0] < pairs.current.min() < pairs.current.max() < ax.get_xlim()[1]
    diagram = cm.orbit_diagram(LEAKY, {"a": [0.5, 1.5]}, bins=4)
    with pytest.raises(cm.InputError, match="black must be positive"):
        cm.plot.orbit_diagram(diagram, black=-1)
    ax = drawn(cm.plot.orbit_diagram, diagram)
    assert ax.images[0].get_array()[1, :, 0].tolist() == [1, 0, 1, 1]
    assert ax.get_legend().texts[0].get_text() == "silent"


def test_lockings_are_named_by_their_rates():
    atlas = cm.rate_atlas(WAVES, {"A2": [0.39, 0.4], "I": [0.5, 1.24, 1.46]})
    names = [text.get_text() for text in drawn(cm.plot.rate_atlas, atlas).get_legend().texts]
    assert names == ["$1/T_1+1/T_2$", "$2/T_1-1/T_2$", "silent"]
    ax = drawn(cm.plot.rate_staircase, atlas.sel(A2=0.4), interval=True)
    assert ax.lines[1].get_ydata() == pytest.approx([1.5469, 1.1716], abs=1e-4)
    with pytest.raises(cm.InputError, match="slice"):
        cm.plot.rate_staircase(atlas)
    with pytest.raises(cm.InputError, match="invariant_measure"):
        cm.plot.phase_density(LEAKY)
