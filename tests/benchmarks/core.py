"""Workloads A, B, D and F beside their peers: one thread, CPU time, public calls only.

    pip install -r tests/benchmarks/requirements.txt
    python tests/benchmarks/core.py [A B A4000 B4000 B40000 D F scalar compile]

Runs alternate with the peer's, and the best of each counts. Results are compared too.
"""

import os
import resource
import statistics
import sys
import tempfile
from functools import partial
from time import process_time

for name in ("CIRCLEMAPS_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[name] = "1"

import core_peers as peers  # noqa: E402
import mpmath  # noqa: E402
import numpy as np  # noqa: E402

import circlemaps as cm  # noqa: E402

EQUATIONS = {"A": "dV/dt = -V + a + 2*sin(2*pi*t)", "B": "dV/dt = -V**3 + a + sin(2*pi*t)"}


def race(runs, rounds=15):
    """The least CPU time of each run, and its result. A first round warms everything up."""
    results, best = [run() for run in runs], [np.inf] * len(runs)
    for _ in range(rounds):
        for i, run in enumerate(runs):
            start = process_time()
            run()
            best[i] = min(best[i], process_time() - start)
    return best, results


def spikes(model, low, high, points=1024, count=200):
    drives = np.linspace(low, high, points)
    phi = cm.spike_map(EQUATIONS[model], params={"a": 2})
    theirs = [peers.heyoka_batch(model, drives, count, batch) for batch in (8, 16)]
    (ours, *peer), results = race([lambda: phi.at(a=drives).orbit(0, count), *theirs])
    difference = np.median(abs(results[0][:, 1:] - results[1]).max(axis=1))
    assert difference < 1e-10
    each = 1e9 / (points * count)
    print(
        f"{model}: {ours * each:.1f} ns a spike;",
        f"heyoka {min(peer) * each:.0f} ns;",
        f"{min(peer) / ours:.1f}x",
    )


def long_orbits(model, low, high, count, blocks, rounds, points=1024):
    """heyoka is given a few blocks of 16 neighbouring points, since each costs it the same."""
    phi, every = cm.spike_map(EQUATIONS[model], params={"a": 2}), np.linspace(low, high, points)
    late = phi.at(a=every).orbit(0, 4000)[:, -1000:]
    returns = late[:, :-1] - late[:, -1:]
    is_locked = (abs(returns - returns.round()) < 1e-9).any(axis=1)
    for name, drives in (("all", every), ("unlocked", every[~is_locked])):
        firsts = ((np.arange(blocks) + 0.5) * len(drives) / blocks).astype(int)
        few = (firsts[:, None] + np.arange(16)).ravel()
        theirs = [peers.heyoka_batch(model, drives[few], count, batch) for batch in (8, 16)]
        (ours, *peer), results = race([partial(phi.at(a=drives).orbit, 0, count), *theirs], rounds)
        assert np.median(abs(results[0][few, 1:] - results[1]).max(axis=1)) < 1e-10 * count
        ours, peer = 1e9 * ours / (len(drives) * count), 1e9 * min(peer) / (len(few) * count)
        print(
            f"{model}, {count:,} spikes, {name} ({len(drives)} points): {ours:.1f} ns a spike;",
            f"heyoka {peer:.0f} ns; {peer / ours:.1f}x",
        )


def rotation_numbers(side=256, iterations=4000):
    grid, few = np.linspace(0, 1, side), np.linspace(0, 1, 32)
    f = cm.circle_map("x + omega - k/(2*pi)*sin(2*pi*x)", params={"omega": 0, "k": 0})
    (ours, numba, slow), results = race([
        lambda: cm.atlas(f, over={"k": grid, "omega": grid}, tol=1 / iterations, progress=False),
        peers.numba_grid(grid, iterations),
        peers.pynamicalsys_grid(few, iterations),  # every cell costs it the same
    ])  # fmt: skip
    assert abs(results[0].rotation.values - results[1]).max() < 1.5 / iterations
    ours, numba, slow = 1e6 * ours / side**2, 1e6 * numba / side**2, 1e6 * slow / len(few) ** 2
    print(f"D: {ours:.2f} µs a cell; pynamicalsys {slow:.0f} µs; {slow / ours:.0f}x")
    print(f"D: hand-vectorised numba {numba:.2f} µs; {numba / ours:.2f}x")


def many_digits(count=100, digits=100):
    phi = cm.spike_map(EQUATIONS["A"], params={"a": 3.5})

    def enclosed():
        t = 0
        for _ in range(count):
            t = phi.enclose(t, digits=digits)
        return t

    (ours, heyoka, balls, flint), results = race([
        lambda: phi.orbit(0, count, digits=digits),
        peers.heyoka_real(3.5, count, digits),
        enclosed,
        peers.flint_by_hand(3.5, count, digits),
    ], rounds=3)  # fmt: skip
    with mpmath.workdps(digits + 10):
        assert abs(results[0][-1] / mpmath.mpf(results[1][-1]) - 1) < mpmath.mpf(10) ** -digits
    print(f"F: {ours * 1e3:.0f} ms; heyoka {heyoka * 1e3:.0f} ms; {heyoka / ours:.1f}x")
    print(
        f"F by enclose: {balls * 1e3:.1f} ms;",
        f"python-flint by hand {flint * 1e3:.1f} ms; {balls / flint:.1f}x as long",
    )


def scalar(calls=20_000):
    phi, times = cm.spike_map(EQUATIONS["A"], params={"a": 2.5}), np.linspace(0, 1, calls).tolist()
    (ours,), _ = race([lambda: [phi(t) for t in times]])
    print(f"One phi(t): {1e6 * ours / calls:.1f} µs")


def compiling():
    def used():
        whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        return sum(usage.ru_utime + usage.ru_stime for usage in map(resource.getrusage, whose))

    with tempfile.TemporaryDirectory() as os.environ["CIRCLEMAPS_CACHE"]:
        seconds = []
        for name in cm.models.names():
            start, model = used(), getattr(cm.models, name)()
            if isinstance(model, cm.Model) and len(getattr(model, "variables", "V")) == 1:
                cm.spike_map(model)(0.0)
                seconds.append(used() - start)
    del os.environ["CIRCLEMAPS_CACHE"]
    print(f"A new model: median {statistics.median(seconds):.1f} s, most {max(seconds):.1f} s")


WORKLOADS = {
    "compile": compiling,
    "A": lambda: spikes("A", 2, 4),
    "B": lambda: spikes("B", 1.5, 3),
    "A4000": lambda: long_orbits("A", 2, 4, 4000, blocks=2, rounds=7),
    "B4000": lambda: long_orbits("B", 1.5, 3, 4000, blocks=2, rounds=4),
    "B40000": lambda: long_orbits("B", 1.5, 3, 40_000, blocks=1, rounds=2),
    "D": rotation_numbers,
    "F": many_digits,
    "scalar": scalar,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or WORKLOADS:
        WORKLOADS[name]()
