"""Atlases and stores of every format version must always open. Never rewrite their fixtures."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import circlemaps as cm

FIXTURES = Path(__file__).parents[1] / "fixtures"
EQUATION = "dV/dt = -V + a + b*sin(2*pi*t)"
LOCKINGS = {2: (3, 2), 2.2: (5, 3), 2.5: (2, 1), 2.9: (7, 3), 3.5: (3, 1)}  # found with mpmath


def assert_whole(atlas):
    assert atlas.attrs["model"] == EQUATION
    assert atlas.rotation.count() == 300
    for a, locking in LOCKINGS.items():
        cell = atlas.sel(a=a, method="nearest")
        assert (cell.spikes, cell.cycles, cell.status) == (*locking, cm.CellStatus.LOCKED)


def test_an_atlas_opens_and_is_drawn():
    atlas = xarray.load_dataset(FIXTURES / "atlas-1.nc")
    assert_whole(atlas)
    assert cm.plot.staircase(atlas).get_xlabel().strip("$") == "a"


@pytest.mark.parametrize(
    ("name", "cells_left"), [("store-1-finished", 0), ("store-1-interrupted", 44)]
)
def test_a_store_resumes_and_keeps_its_cells(name, cells_left, tmp_path, monkeypatch):
    phi = cm.spike_map(EQUATION, params={"a": 2, "b": 2})
    computed, walks = [0], phi.core.walks

    def counting(points, *args, **options):
        computed.append(len(points))
        return walks(points, *args, **options)

    monkeypatch.setattr(phi.core, "walks", counting)
    store = shutil.copytree(FIXTURES / name, tmp_path / name)
    assert_whole(cm.atlas(phi, {"a": np.arange(200, 500) / 100}, store=store))
    assert sum(computed) == cells_left
