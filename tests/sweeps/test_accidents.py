"""A noisy sweep and the tongues survive real deaths: of the caller, and of a cluster's worker."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from xarray.testing import assert_identical

import circlemaps as cm

pytestmark = pytest.mark.slow

BOX, ORDER = {"omega": (0, 1), "k": (0, 1)}, 8
TONGUES = ["tongues", "sine_circle_map", "--over=omega=0:1", "--over=k=0:1", f"--order={ORDER}"]


def noisy(**options):
    model = cm.Model("dV/dt = -V + a + 2*sin(2*pi*t)", params={"a": 2}, noise=0.1)
    over = {"a": np.linspace(1, 3, 8)}  # in three batches of trials each
    return cm.noisy_atlas(model, over, 50, trials=5000, dt=0.01, progress=False, **options)


def tongues(**options):
    return cm.tongues(cm.models.sine_circle_map(), BOX, ORDER, progress=False, **options)


def assert_same_tongues(found, expected):
    assert (found.lockings, found.complete) == (expected.lockings, True)
    for one, other in zip(found.curves, expected.curves, strict=True):
        np.testing.assert_equal(vars(one), vars(other))


def wait_for_tiles(store, count, is_running):
    while len(list(store.glob("tiles/[0-9]*"))) < count:
        assert is_running()
        time.sleep(0.005)


def kill_when_begun(command, store):
    """Start Python with these arguments, and `kill -9` it. Returns the files of its tiles."""
    with subprocess.Popen([sys.executable, *command], cwd=store.parent) as process:
        try:
            wait_for_tiles(store, 2, lambda: process.poll() is None)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not list(store.glob("*.nc"))
    return list(store.glob("tiles/[0-9]*"))


class Counting(ThreadPoolExecutor):
    count = 0

    def submit(self, function, task):
        self.count += 1
        return super().submit(function, task)


def test_an_unseeded_noisy_sweep_resumes_after_kill_9(tmp_path):
    store = tmp_path / "store"
    kill_when_begun([__file__, str(store)], store)
    seed = int(json.loads((store / "manifest.json").read_text())["noisy atlas"]["seed"])
    with Counting(1) as pool:
        assert_identical(noisy(store=store, executor=pool), noisy(seed=seed))
    assert 0 < pool.count <= 8 * 3 - 2


def test_tongues_resume_after_kill_9(tmp_path):
    store = tmp_path / "store"
    kept = kill_when_begun(["-m", "circlemaps", *TONGUES, "--store=store", "--quiet"], store)
    with Counting(1) as pool:
        assert_same_tongues(tongues(store=store, executor=pool), tongues())
    assert pool.count == ORDER + 1 - len(kept)


@pytest.mark.parametrize(
    ("sweep", "options", "assert_same"),
    [(noisy, {"seed": 1}, assert_identical), (tongues, {}, assert_same_tongues)],
    ids=["noisy", "tongues"],
)
def test_a_cluster_loses_a_worker(sweep, options, assert_same, client, tmp_path):
    client.wait_for_workers(2, timeout=120)
    victim = min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as caller:
        running = caller.submit(sweep, store=tmp_path, executor=client, **options)
        wait_for_tiles(tmp_path, 1, lambda: not running.done())
        os.kill(victim, signal.SIGKILL)
        assert not running.done()
        assert_same(running.result(600), sweep(**options))


if __name__ == "__main__":
    noisy(store=sys.argv[1], workers=1)
