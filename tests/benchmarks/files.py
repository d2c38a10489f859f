"""Reading clean CSV files of 2 million rows, against `np.loadtxt`.

    python tests/benchmarks/files.py

Each reader runs in a process of its own, so that its peak memory, imports included, can be taken.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROWS, ROUNDS = 2_000_000, 5
MOST_RATIO, MOST_MEGABYTES = 3, 300


def write(path, name):
    rng, steps = np.random.default_rng(0), np.arange(ROWS)
    if name.startswith("signal"):
        header, columns = "time,I", (steps / 10_000, rng.normal(size=ROWS))
        form = "%.4f,%.6f" if name == "signal, 6 decimals" else "%.18e,%.18e"
    else:  # in order of time, as a simulator writes them, so that the trials must be sorted out
        header, form = "trial,time", "%d,%.4f" if name == "spikes, 4 decimals" else "%d,%.17g"
        columns = rng.integers(0, 1000, ROWS), np.sort(rng.uniform(0, 1000, ROWS))
    np.savetxt(path, np.column_stack(columns), form, header=header, comments="")


def measure(path, name):
    """Prints the least CPU time of our reader and of numpy's, and the peak memory of ours."""
    import circlemaps as cm

    read = cm.read_signal if name.startswith("signal") else cm.read_spike_trains

    def timed(function, **options):
        start = time.process_time()
        function(path, **options)
        return time.process_time() - start

    timed(read)
    # getrusage would count the memory of the parent at the time of the fork.
    kibibytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    times = [(timed(read), timed(np.loadtxt, delimiter=",", skiprows=1)) for _ in range(ROUNDS)]
    print(*np.min(times, axis=0), int(kibibytes) * 1024 / 1e6)


def main():
    is_met = True
    for name in (
        "signal, 6 decimals",
        "signal, every digit",
        "spikes, 4 decimals",
        "spikes, every digit",
    ):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "data.csv"), name)
            printed = subprocess.check_output([sys.executable, __file__, path, name], text=True)
        ours, peer, megabytes = map(float, printed.split())
        print(f"{name:<22}{ours:.2f} s / {peer:.2f} s = {ours / peer:.1f}, {megabytes:.0f} MB")
        is_met &= ours <= MOST_RATIO * peer and megabytes < MOST_MEGABYTES
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(measure(*sys.argv[1:]) if sys.argv[1:] else main())
