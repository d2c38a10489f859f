"""The CPU time of tracing tongues of the sine-driven leaky integrator, on one thread.

python tests/benchmarks/tongues.py
"""

from time import process_time

import circlemaps as cm


def timed(name, work, target=None, repeats=3):
    times = []
    for _ in range(repeats):
        start = process_time()
        result = work()
        times.append(process_time() - start)
    goal = "" if target is None else f"  (target {target} s)"
    print(f"{name:<44}{min(times):8.2f} s{goal}", flush=True)
    return result


def main():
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
    every = timed(
        "all tongues up to 8 spikes and 8 cycles",
        lambda: cm.tongues(phi, {"a": (0.5, 9), "b": (0, 3)}, order=8, workers=1), 60, 1,
    )  # fmt: skip
    assert every.complete
    assert len(every) == 43  # the coprime pairs up to 8
    print(f"  {len(every)} tongues, {sum(map(len, every.curves))} points")
    steps = timed("staircase of order 20", lambda: cm.staircase(phi, line, 20, workers=1), None, 1)
    print(f"  {len(steps)} steps")


if __name__ == "__main__":
    main()
