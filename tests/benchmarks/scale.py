"""How an atlas scales with its cells, on disk, and with threads.

    python tests/benchmarks/scale.py [cells store threads]

`threads` compares wall times, so it needs two idle processors.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from time import perf_counter, process_time

import numpy as np

import circlemaps as cm

SPAWN = multiprocessing.get_context("spawn")


@cache
def family(name):
    if name == "leaky":
        return cm.spike_map(cm.models.leaky()), {"a": (0.5, 4), "b": (0, 3)}
    return cm.models.sine_circle_map(), {"k": (0, 1), "omega": (0, 1)}


def sweep(name, side, workers=1, store=None):
    phi, box = family(name)
    over = {parameter: np.linspace(*ends, side) for parameter, ends in box.items()}
    return cm.atlas(phi, over, workers=workers, store=store, progress=False)


def timed(clock, function, *args):
    start = clock()
    function(*args)
    return clock() - start


def cells():
    sweep("leaky", 10)
    sides = 500, 1581
    rounds = [[timed(process_time, sweep, "leaky", side) for side in sides] for _ in range(3)]
    small, large = np.min(rounds, axis=0)
    print(f"500²: {small:.2f} s; 1581², ten times the cells: {large:.2f} s; {large / small:.1f}x")


def store():
    words = ["atlas", "--over=a=0.5:4:5000", "--over=b=0:3:5000", "--store=store", "--quiet"]
    with tempfile.TemporaryDirectory() as directory:
        process = subprocess.Popen([sys.executable, "-m", "circlemaps", *words], cwd=directory)
        _, status, used = os.wait4(process.pid, 0)
        assert status == 0
        size = Path(directory, "atlas.nc").stat().st_size
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"5000², stored and drawn: {used.ru_utime + used.ru_stime:.0f} s of CPU, "
        f"{peak / 1e6:.0f} MB of memory, a file of {size / 1e6:.0f} MB"
    )


def alone(name, side, barrier):
    sweep(name, 10)
    barrier.wait()
    return timed(perf_counter, sweep, name, side)


def threads():
    with SPAWN.Manager() as manager, ProcessPoolExecutor(2, SPAWN) as pool:
        for name, side in (("leaky", 700), ("sine circle map", 1200)):
            sweep(name, 10)
            shares = []
            for _ in range(9):
                together, barrier = timed(perf_counter, sweep, name, side, 2), manager.Barrier(2)
                apart = np.mean(list(pool.map(alone, [name] * 2, [side] * 2, [barrier] * 2)))
                shares.append(apart / (2 * together))
            low, middle, high = np.quantile(shares, [0.25, 0.5, 0.75])
            print(
                f"{name}: two threads gain {middle:.0%} of what two processes do "
                f"(quartiles {low:.0%} and {high:.0%})"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("cells", "store", "threads"):
        {"cells": cells, "store": store, "threads": threads}[part]()
