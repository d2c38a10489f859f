"""The driver, on sweeps whose values are plain arithmetic."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray

import circlemaps as cm
from circlemaps.sweeps.dataset import Variable
from circlemaps.sweeps.grid import Grid
from circlemaps.sweeps.sweep import Sweep

MODEL = cm.Model("dV/dt = a + b", params={"a": 1, "b": 1})
GRID = Grid(MODEL, {"a": [0, 1, 2], "b": [0, 1, 2, 3]})
A, B = np.meshgrid(range(3), range(4), indexing="ij")
SUM = {"sum": Variable(float, "a + b")}


def add(tile):
    return {"sum": tile.columns["a"] + tile.columns["b"]}


def of_every_shape(tile):
    a, b = (tile.columns[name].astype(int) for name in "ab")
    return {
        "powers": a[:, None] ** np.arange(3), "nothing": np.empty((len(a), 0)), "is_less": a < b,
        "text": ["é" * n for n in a * b], "count": a * b,
        "counted": np.concatenate([np.arange(n) for n in a * b]),
        "pairs": np.repeat(np.column_stack([a, b]), a * b, axis=0),
    }  # fmt: skip


@pytest.mark.parametrize("store", [None, "store"])
@pytest.mark.parametrize("cells", [1, 3, 8, 12])
def test_arrays_of_every_shape(cells, store, tmp_path):
    variables = {
        "powers": Variable(int, "", ("power",)), "nothing": Variable(float, "", ("none",)),
        "is_less": Variable(bool, ""), "text": Variable(str, ""), "count": Variable(int, ""),
        "counted": Variable(int, "", ("row",), is_ragged=True),
        "pairs": Variable(float, "", ("row", "axis"), is_ragged=True),
    }  # fmt: skip
    dims = {"power": np.arange(3.0), "none": 0, "axis": 2}
    sweep = Sweep("test", GRID, of_every_shape, variables, dims=dims, tile_cells=cells)
    found = sweep.run(store and tmp_path / store, workers=3)
    assert found.powers.sel(power=2).values.tolist() == (A**2).tolist()
    assert found.nothing.shape == (3, 4, 0)
    assert found.is_less.dtype == bool
    assert found.is_less.values.tolist() == (A < B).tolist()
    assert found.text.values[:, 3].tolist() == ["", "ééé", "éééééé"]
    assert found.counted.values.tolist() == [k for n in (A * B).flat for k in range(n)]
    assert found.pairs.values[:4].tolist() == [[1, 1], [1, 2], [1, 2], [1, 3]]


def test_finished_parts_are_kept_and_combined_in_order(tmp_path):
    done, allowed = [], [7]

    def digit(tile):
        if len(done) == allowed[0]:
            raise KeyboardInterrupt
        done.append(tile.part)
        return {"digit": np.full(tile.size, tile.part + 1)}

    def number(tile, parts):
        return {"sum": sum(10**k * part["digit"] for k, part in enumerate(parts))}

    sweep = Sweep("test", GRID, digit, SUM, tile_cells=4, parts=5, combine=number)
    with pytest.raises(KeyboardInterrupt):
        sweep.run(tmp_path, workers=1)
    assert sorted(x.stem for x in tmp_path.glob("tiles/*")) == ["000000", "000001-0", "000001-1"]
    allowed[0] = None
    assert (sweep.run(tmp_path, workers=2)["sum"] == 54321).all()
    assert len(done) == 15


@pytest.mark.parametrize("store", [None, "store"])
def test_a_last_step_sees_all_the_cells(store, tmp_path):
    variables = {"sum": replace(SUM["sum"], is_working=True), "share": Variable(float, "")}
    found = Sweep(
        "test", GRID, lambda tile: add(tile) | {"share": np.zeros(tile.size)}, variables,
        revise=lambda cells: {"share": cells["sum"] / cells["sum"].sum()},
    ).run(store and tmp_path / store)  # fmt: skip
    assert list(found) == ["share"]
    np.testing.assert_allclose(found.share, (A + B) / 30)


@pytest.mark.parametrize("cells", [1, 4, 12])
def test_a_cell_that_raises_gets_a_blank(cells):
    def only_where_a_is_two(tile):
        if (tile.axes["a"] != 2).any():
            raise cm.EvaluationError("No value.")
        return add(tile)

    blank = {"sum": np.array([np.nan])}
    sweep = Sweep("test", GRID, only_where_a_is_two, SUM, tile_cells=cells, blank=blank)
    with pytest.warns(UserWarning, match="No value") as caught:
        found = sweep.run()
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(found["sum"], np.where(A == 2, A + B, np.nan))


def test_an_error_in_every_cell_is_raised_and_claims_no_store(tmp_path):
    def refuse(tile):
        raise cm.InputError("A bad argument.")

    sweep = Sweep("test", GRID, refuse, SUM, {"tol": -1}, blank={"sum": np.array([np.nan])})
    with pytest.raises(cm.InputError, match="A bad argument"):
        sweep.run(tmp_path)
    np.testing.assert_array_equal(Sweep("test", GRID, add, SUM).run(tmp_path)["sum"], A + B)


@pytest.mark.parametrize(
    ("threading", "cells", "executor", "workers", "threads"),
    [
        ("across", 1, False, 3, 1), ("within", 1, False, 3, 3), ("either", 1, False, 3, 1),
        ("either", 4, False, 3, 3), ("within", 1, True, None, 1), ("across", 1, True, 3, 3),
    ],
)  # fmt: skip
def test_the_threads_of_a_task(threading, cells, executor, workers, threads):
    sweep = Sweep(
        "test", GRID, lambda tile: {"sum": np.full(tile.size, tile.threads)}, SUM,
        tile_cells=cells, threading=threading,
    )  # fmt: skip
    with ThreadPoolExecutor(2) as pool:
        assert (sweep.run(None, pool if executor else None, workers)["sum"] == threads).all()


def test_the_store_holds_the_result_for_plain_xarray(tmp_path):
    found = Sweep("sum of two", GRID, add, SUM).run(tmp_path)
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "sum_of_two.nc"), found)


@pytest.mark.parametrize("values", [(1, 3), (1, 3, 50)])
def test_a_tuple_that_looks_like_a_range_is_warned_of(values):
    with pytest.warns(UserWarning, match=r"not as a range.*np.linspace\(1, 3, ") as caught:
        found = cm.atlas(cm.circle_map("x + a", {"a": 0}), {"a": values})
    assert [warning.filename for warning in caught] == [__file__]
    assert found.a.values.tolist() == list(values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[1, 3], (1,), (1, 2, 3, 4), np.array([1, 3])])
def test_other_values_are_not_warned_of(values):
    assert Grid(MODEL, {"a": values}).shape == (len(values),)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit.")
def test_sweeps_beyond_a_ulimit_are_refused_at_once():
    script = """if True:
        import resource, numpy as np, pytest, circlemaps as cm
        resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
        model = cm.models.leaky()
        phi, over = cm.spike_map(model), dict.fromkeys("ab", np.linspace(1, 3, 14_000))
        driven = cm.Model("dV/dt = a + b - S(t)", params={"a": 1, "b": 1},
                          inputs={"S": cm.Synapse([], "exp(-t)")})
        for call in (
            lambda: cm.atlas(phi, over), lambda: cm.rate_atlas(phi, over),
            lambda: cm.orbit_diagram(phi, over), lambda: cm.noisy_atlas(model, over, 10),
            lambda: cm.spike_density(model, {"a": over["a"]}, 10, 1, bin=1e-4),
            lambda: cm.pacemaker_atlas(driven, [1], 10, 5, over),
        ):
            with pytest.raises(cm.InputError, match="too large for memory"):
                call()
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
