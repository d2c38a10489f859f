"""The CPU time of tracing tongues of the sine-driven leaky integrator, on one thread.

python tests/benchmarks/tongues.py [RELEASE]

RELEASE is a checkout of another version. If it is given, the 43 tongues of order 8 are timed there
too, and the ratio is printed.
"""

import os
import subprocess
import sys
from pathlib import Path
from time import process_time

import circlemaps as cm

LEAST_RATIO = 5


def timed(name, work, target=None, repeats=3):
    times = []
    for _ in range(repeats):
        start = process_time()
        result = work()
        times.append(process_time() - start)
    goal = "" if target is None else f"  (target {target} s)"
    print(f"{name:<44}{min(times):8.2f} s{goal}", flush=True)
    return result


def order_eight():
    """Print the seconds, after a small call has compiled what it needs, and the points found."""
    phi, box = cm.spike_map(cm.models.leaky()), {"a": (0.5, 9), "b": (0, 3)}
    cm.tongue(phi, "1:1", box)
    start = process_time()
    every = cm.tongues(phi, box, order=8, workers=1)
    seconds = process_time() - start
    assert every.complete
    assert len(every) == 43  # the coprime pairs up to 8
    print(seconds, sum(map(len, every.curves)), Path(cm.__file__).parents[1])


def order_eight_in(checkout, name):
    """The seconds that `order_eight` takes in a new process, with the package of a checkout."""
    checkout = Path(checkout).resolve()
    seconds, points, used = subprocess.run(
        [sys.executable, Path(__file__).resolve(), "--order-eight"], cwd=checkout, check=True,
        env={**os.environ, "PYTHONPATH": str(checkout)}, stdout=subprocess.PIPE, text=True,
    ).stdout.strip().split(maxsplit=2)  # fmt: skip
    assert Path(used) == checkout, f"{checkout} holds no circlemaps"
    print(f"{'43 tongues of order 8, ' + name:<44}{float(seconds):8.2f} s  ({points} points)")
    return float(seconds)


def main(release=None):
    phi = cm.spike_map(cm.models.leaky())
    timed("compilation, or loading from the cache", lambda: phi(0.0), repeats=1)
    line, box = {"a": (1, 3)}, {"a": (1, 3), "b": (0, 2)}
    timed("interval 3:2", lambda: cm.locking_interval(phi, "3:2", line))
    timed("interval 3:2, 30 digits", lambda: cm.locking_interval(phi, "3:2", line, 30))
    timed(
        "interval 3:2, proved", lambda: cm.locking_interval(phi, "3:2", line, prove=True), None, 1
    )
    for locking in ("1:1", "2:1", "1:2", "3:2"):
        assert timed(f"tongue {locking}", lambda x=locking: cm.tongue(phi, x, box), 1).complete
    steps = timed("staircase of order 20", lambda: cm.staircase(phi, line, 20, workers=1), None, 1)
    print(f"  {len(steps)} steps", flush=True)
    ours = order_eight_in(Path(cm.__file__).parents[1], "this version")
    if release is not None:
        ratio = order_eight_in(release, "the release") / ours
        print(f"{'  times as fast as the release':<44}{ratio:8.2f}    (target {LEAST_RATIO})")


if __name__ == "__main__":
    if sys.argv[1:] == ["--order-eight"]:
        order_eight()
    else:
        main(*sys.argv[1:])
