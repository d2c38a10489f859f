import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future

import numpy as np
import pytest
import xarray

import circlemaps as cm

OVER = {"a": np.linspace(0.5, 4, 32), "b": np.linspace(0, 3, 64)}  # eight tiles


class Counting(Executor):
    """Runs each task at once, and is interrupted after `most`."""

    _max_workers = 1

    def __init__(self, most=None):
        self.count, self.most = 0, most

    def submit(self, function, task):
        if self.count == self.most:
            raise KeyboardInterrupt
        self.count += 1
        future = Future()
        future.set_result(function(task))
        return future


@pytest.fixture(scope="module")
def phi():
    return cm.spike_map(cm.models.leaky())


@pytest.fixture(scope="module")
def expected(phi):
    return cm.atlas(phi, OVER)


@pytest.fixture
def half(phi, tmp_path):
    """A store in which four of the eight tiles are finished."""
    with pytest.raises(KeyboardInterrupt):
        cm.atlas(phi, OVER, store=tmp_path / "store", executor=Counting(4))
    assert len(tiles(tmp_path / "store")) == 4
    return tmp_path / "store"


def tiles(store):
    return sorted(store.glob("tiles/[0-9]*.npz"))


def contents(directory):
    return {path: path.is_file() and path.read_bytes() for path in directory.rglob("*")}


def resume(phi, store, expected):
    """Finish the atlas, and say how many tiles that took."""
    executor = Counting()
    xarray.testing.assert_identical(cm.atlas(phi, OVER, store=store, executor=executor), expected)
    return executor.count


def test_a_stored_atlas_is_the_same_and_plain_xarray_reads_it(phi, expected, tmp_path):
    xarray.testing.assert_identical(cm.atlas(phi, OVER, store=str(tmp_path)), expected)
    with xarray.open_dataset(tmp_path / "atlas.nc") as saved:
        xarray.testing.assert_identical(saved, expected)
        assert saved.dtypes == expected.dtypes
    assert not tiles(tmp_path)
    assert resume(phi, tmp_path, expected) == 0


def test_resuming_keeps_every_finished_tile(phi, expected, half):
    assert resume(phi, half, expected) == 4


def test_damaged_tiles_are_computed_again(phi, expected, half):
    cut, flipped, misplaced, good = tiles(half)
    cut.write_bytes(cut.read_bytes()[:1000])
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 1
    flipped.write_bytes(data)
    misplaced.write_bytes(good.read_bytes())
    assert resume(phi, half, expected) == 7


def test_a_changed_result_is_set_aside(phi, expected, tmp_path):
    cm.atlas(phi, OVER, store=tmp_path)
    (tmp_path / "atlas.nc").write_text("edited")
    assert resume(phi, tmp_path, expected) == 8
    assert (tmp_path / "changed.nc").read_text() == "edited"


@pytest.mark.slow
def test_another_atlas_is_refused(phi, half):
    equation, params = "dV/dt = -V + a + b*sin(2*pi*t)", {"a": 1, "b": 1}
    nudged = OVER["a"].copy()
    nudged[5] = np.nextafter(nudged[5], 9)
    before = contents(half)
    for what, other, over, options in [
        ("model", cm.spike_map(equation.replace("sin", "cos"), params=params), OVER, {}),
        ("threshold", cm.spike_map(equation, threshold=2, params=params), OVER, {}),
        ("refractory", cm.spike_map(equation, refractory=0.1, params=params), OVER, {}),
        ("period", cm.spike_map(equation, period=2, params=params), OVER, {}),
        ("grid", phi, {**OVER, "a": nudged}, {}),
        ("grid", phi, {"b": OVER["b"], "a": OVER["a"]}, {}),
        ("tol", phi, OVER, {"tol": 1e-3}),
        ("variables", phi, OVER, {"lyapunov": True}),
    ]:
        with pytest.raises(cm.InputError, match=f"differs in its {what}"):
            cm.atlas(other, over, store=half, **options)
    assert contents(half) == before


def test_what_does_not_change_the_atlas_does_not_bar_the_store(phi, half):
    same = cm.spike_map("dV/dt=-V+a+b*sin(2*pi*t)", params={"b": 9, "a": 9})
    executor = Counting()
    cm.atlas(same, {k: v.tolist() for k, v in OVER.items()}, store=half, executor=executor)
    assert executor.count == 4


@pytest.mark.slow
def test_other_fixed_parameters_or_signals_are_refused(tmp_path):
    def run(values=(1, 2, 3), dt=0.5, c=1, interpolation="hold"):
        inputs = {"I": cm.Signal(values, dt, interpolation=interpolation)}
        phi = cm.spike_map(
            "dV/dt = -V + a + c*I(t)", params={"a": 1, "c": c}, inputs=inputs, period=1
        )
        return cm.atlas(phi, {"a": [1, 2]}, store=tmp_path)

    xarray.testing.assert_identical(run(), run())
    for change in [{"values": (1, 2.001, 3)}, {"dt": 0.6}, {"interpolation": "linear"}]:
        with pytest.raises(cm.InputError, match="differs in its inputs"):
            run(**change)
    with pytest.raises(cm.InputError, match="differs in its params"):
        run(c=1.5)


def test_what_is_no_store_is_left_alone(phi, tmp_path):
    (tmp_path / "atlas.nc").write_text("mine")
    for store, message in [
        (tmp_path, "neither empty nor"),
        (tmp_path / "atlas.nc", "is a file"),
        (tmp_path / "atlas.nc" / "inside", "Cannot use the store"),
    ]:
        with pytest.raises(cm.InputError, match=message):
            cm.atlas(phi, OVER, store=store)
    assert contents(tmp_path) == {tmp_path / "atlas.nc": b"mine"}


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 2}, "version 2"), ({"tile_cells": 0}, "damaged")]
)
def test_a_manifest_that_cannot_be_trusted(phi, half, change, message):
    manifest = half / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(cm.InputError, match=message):
        cm.atlas(phi, OVER, store=half)


@pytest.mark.parametrize("length", [0, 1, 30, -3, None])
def test_a_manifest_that_is_cut_short_or_lost(phi, expected, half, length):
    manifest = half / "manifest.json"
    whole = manifest.read_bytes()
    manifest.unlink() if length is None else manifest.write_bytes(whole[:length])
    before = contents(half)
    with pytest.raises(cm.InputError, match=r"manifest .* is damaged"):
        cm.atlas(phi, OVER, store=half)
    assert contents(half) == before
    manifest.write_bytes(whole)
    assert resume(phi, half, expected) == 4


def test_the_manifest_of_a_finished_store_is_cut_short(phi, tmp_path):
    cm.atlas(phi, {"a": [2]}, store=tmp_path)
    (tmp_path / "manifest.json").write_text("{")
    with pytest.raises(cm.InputError, match=r"manifest .* is damaged"):
        cm.atlas(phi, {"a": [2]}, store=tmp_path)


def test_the_manifest_of_another_program_is_not_called_damaged(phi, tmp_path):
    (tmp_path / "manifest.json").write_text('{"name": "my extension"}')
    with pytest.raises(cm.InputError, match="neither empty nor"):
        cm.atlas(phi, OVER, store=tmp_path)


@pytest.mark.parametrize(("room", "left"), [(2_000, 4), (20_000, 0)], ids=["tile", "result"])
def test_resuming_after_a_write_fails(phi, expected, half, room, left):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(cm.Error, match="Cannot write"):
            cm.atlas(phi, OVER, store=half, progress=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not list(half.rglob(".*"))
    assert resume(phi, half, expected) == left


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_resuming_after_a_signal(phi, tmp_path, how):
    over, store = {"a": np.linspace(0.5, 4, 500), "b": np.linspace(0, 3, 500)}, tmp_path / "store"
    command = ["atlas", "--over=a=0.5:4:500", "--over=b=0:3:500", "--store=store", "--quiet"]
    with subprocess.Popen([sys.executable, "-m", "circlemaps", *command], cwd=tmp_path) as process:
        try:
            while len(tiles(store)) < 3:
                assert process.poll() is None
                time.sleep(0.005)
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            with pytest.raises(cm.Error, match="Another process"):
                cm.atlas(phi, over, store=store)
        finally:
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    finished, executor = len(tiles(store)), Counting()
    resumed = cm.atlas(phi, over, store=store, executor=executor)
    assert executor.count == 72 - finished > 0  # seven rows to a tile
    xarray.testing.assert_identical(resumed, cm.atlas(phi, over))
    assert not list(store.rglob(".*"))
