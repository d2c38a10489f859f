import multiprocessing
import os
import signal
import socket
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import xarray

import circlemaps as cm
from circlemaps.cli import main
from circlemaps.sweeps.executors import completed

OVER = {"a": np.linspace(0.5, 4, 32), "b": np.linspace(0, 3, 64)}
SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def phi():
    return cm.spike_map(cm.models.leaky())


def test_few_tasks_are_out_at_a_time():
    taken = []

    def tasks():
        for task in range(200):
            taken.append(task)
            yield task

    with ThreadPoolExecutor(2) as pool:
        results = {}
        for task, result in completed(str, tasks(), pool):
            results[task] = result
            assert len(taken) - len(results) < 6
    assert results == {task: str(task) for task in range(200)}


def test_closing_cancels_what_has_not_started():
    started, go = [], threading.Event()

    def work(task):
        started.append(task)
        return task == 0 or go.wait(60)

    with ThreadPoolExecutor(1) as pool:
        results = completed(work, range(100), pool)
        next(results)
        results.close()
        go.set()
        assert pool.submit(abs, -1).result() == 1
    assert started in ([0], [0, 1])


def test_failures_become_our_errors():
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(cm.ParseError):
            list(completed(cm.Model, ["dV/dt = ("], pool))
        with pytest.raises(cm.Error, match="ValueError"):
            list(completed(int, ["x"], pool))
    with pytest.raises(cm.Error, match="shutdown"):
        list(completed(abs, [1], pool))


def test_tasks_cancelled_by_a_shutdown_are_not_waited_for():
    with ThreadPoolExecutor(1) as pool:

        def work(_):
            time.sleep(0.1)
            pool.shutdown(wait=False, cancel_futures=True)

        with pytest.raises(cm.Error, match="executor"):
            list(completed(work, range(3), pool))


def test_an_atlas_on_threads(phi):
    with ThreadPoolExecutor(3) as pool:
        xarray.testing.assert_identical(cm.atlas(phi, OVER, executor=pool), cm.atlas(phi, OVER))


@pytest.mark.slow
def test_an_atlas_on_processes(phi):
    with ProcessPoolExecutor(2, SPAWN) as pool:
        xarray.testing.assert_identical(cm.atlas(phi, OVER, executor=pool), cm.atlas(phi, OVER))
        with pytest.raises(cm.Error, match="BrokenProcessPool"):
            list(completed(os._exit, [1], pool))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(phi, client, tmp_path):
    over = {"a": np.linspace(0.5, 4, 600), "b": np.linspace(0, 3, 600)}
    victim = min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as caller:
        running = caller.submit(cm.atlas, phi, over, store=tmp_path, executor=client)
        while len(list(tmp_path.glob("tiles/*"))) < 10 and not running.done():
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        assert 10 <= len(list(tmp_path.glob("tiles/*"))) < 50  # of 67
        xarray.testing.assert_identical(running.result(300), cm.atlas(phi, over))
    assert victim not in client.run(os.getpid).values()
    assert any(path.is_file() for path in client.cache.rglob("*")), "workers compile for themselves"


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_long_signal_is_sent_once_and_outlives_every_worker(client, tmp_path, monkeypatch):
    samples = cm.Signal(np.sin(2 * np.pi * np.arange(10**6) / 10**6), dt="1/100000")
    model = cm.Model("dV/dt = -V + a + I(t)", params={"a": 2}, inputs={"I": samples}, noise=0.01)
    arguments = model, {"a": np.linspace(20, 40, 24)}, 0.1, 2048, 0.01, 0.01, 1
    pickled, stored = [], cm.Signal._arguments
    monkeypatch.setattr(cm.Signal, "_arguments", lambda x: pickled.append(x) or stored(x))
    client.wait_for_workers(2, timeout=120)
    victims = client.run(os.getpid).values()
    with ThreadPoolExecutor(1) as caller:
        running = caller.submit(cm.spike_density, *arguments, store=tmp_path, executor=client)
        while not list(tmp_path.glob("tiles/0*")) and not running.done():
            time.sleep(0.005)
        for victim in victims:
            os.kill(victim, signal.SIGKILL)
        assert 0 < len(list(tmp_path.glob("tiles/0*"))) < 18  # of 24
        xarray.testing.assert_identical(running.result(300), cm.spike_density(*arguments))
    assert len(pickled) == 1


@pytest.mark.slow
def test_the_command_line_on_a_cluster(phi, client, tmp_path):
    command = f"atlas --over a=0.5:4:32 --over b=0:3:64 --scheduler {client.scheduler.address}"
    with pytest.importorskip("distributed").get_task_stream(client) as stream:
        assert main([*command.split(), "--out", str(tmp_path / "x")]) == 0
    assert len(stream.data) == 8
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "x.nc"), cm.atlas(phi, OVER))


@pytest.mark.slow
def test_a_scheduler_that_is_not_there(tmp_path, capsys):
    pytest.importorskip("distributed")
    settings = pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "1s"})
    with settings, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["atlas", "--scheduler", address, "--out", str(tmp_path / "x")]) == 1
    assert f"Cannot reach a Dask scheduler at {address}" in capsys.readouterr().err


@pytest.mark.slow
def test_a_closed_client_is_an_error(phi, client):
    closed = type(client)(client.scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(cm.Error, match="closed"):
        cm.atlas(phi, OVER, executor=closed)
