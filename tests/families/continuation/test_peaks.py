import math

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.engine.crossing import peak_search
from circlemaps.families.continuation.family import Family
from circlemaps.families.continuation.peaks import Landscape
from circlemaps.families.continuation.tasks import run, together

SINE_BOX = {"omega": (0, 1), "k": (0, 3)}


def landscape(phi, over, spikes, is_compiled=True):
    found = Landscape(Family(phi, over, 2, "test"), spikes)
    if not is_compiled:
        found._compiled = None
    assert (found._compiled is not None) == is_compiled
    return found


@pytest.mark.parametrize("way", ["compiled", "numpy", "out of fuel"])
@pytest.mark.parametrize("side", [1, -1])
def test_the_peaks_of_a_sine(way, side, monkeypatch):
    if way == "out of fuel":
        monkeypatch.setattr(peak_search, "_FUEL", 1)
    phi = cm.circle_map("x + omega + k*sin(2*pi*x)/(2*pi)", params={"omega": 0, "k": 1})
    sine = landscape(phi, SINE_BOX, 1, way != "numpy")
    values = np.array([1 - side / math.pi, 2])
    if way == "out of fuel":
        assert sine._compiled.survey(sine.family.point(values), 1, side, math.nan) is None
    for search in sine.survey(values, 1, side, math.nan), sine.climb(values, 1, side, 0.45, 0):
        height, phase, _ = run(search)
        assert height == pytest.approx(0, abs=2e-15)
        assert phase % 1 == pytest.approx(side / 4 % 1, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "over"),
    [
        (cm.models.leaky, {"a": (0.5, 4), "b": (0, 3)}),  # with jumps and silence
        (cm.models.square_wave, {"T": (0.3, 4), "A": (0, 1)}),  # corners, and a period that varies
        (cm.models.modulated_reset, {"I": (1.1, 3), "K": (0, 1.2)}),  # folds, and no value
        (cm.models.quadratic, {"a": (0.5, 8), "b": (0, 8)}),  # by the Taylor method
    ],
)
@pytest.mark.parametrize("spikes", [1, 3])
def test_the_twins_find_the_same_peaks(model, over, spikes):
    phi, random = cm.spike_map(model()), np.random.default_rng(spikes)
    cases = [
        (random.random(2), int(random.integers(1, 4)), side, random.random())
        for side in 20 * [1, -1]
    ]
    heights = []
    for is_compiled in (True, False):
        land = landscape(phi, over, spikes, is_compiled)
        searches = [
            search
            for place, cycles, side, phase in cases
            for values in [land.family.values(place)]
            for search in (
                land.survey(values, cycles, side, math.nan),
                land.survey(values, cycles, side, phase),
                land.climb(values, cycles, side, phase, 0.01),
            )
        ]
        heights.append([peak.height for peak in run(together(searches))])
    # Rounding may break a tie between two phases, after which a height has only its three digits.
    assert heights[0] == pytest.approx(heights[1], rel=2e-3, nan_ok=True)
    assert np.isclose(*heights, rtol=0, atol=1e-12, equal_nan=True).mean() > 0.9
