"""CPU time of many-digit conjugacies, and of the long runs behind rates and orbit diagrams.

python tests/benchmarks/conjugacy.py
"""

from time import process_time

import mpmath
import numpy as np

import circlemaps as cm


def timed(label, function, *args, **options):
    start = process_time()
    result = function(*args, **options)
    print(f"{label:<58}{process_time() - start:8.3f} s")
    return result


def main():
    leaky, waves = cm.spike_map(cm.models.leaky()), cm.spike_map(cm.models.two_square_waves())
    cubic = cm.spike_map(cm.models.cubic_leak(a=3.3))
    timed("compiling and importing", lambda: [phi(0.0) for phi in (leaky, waves, cubic)])
    for label, phi, digits in [
        ("a = 4, b = 1", leaky.at(a=4, b=1), 30),
        ("a = 4, b = 2", leaky.at(a=4, b=2), 30),
        ("a = 4, b = 1", leaky.at(a=4, b=1), 100),
        ("cubic leak", cubic, 30),
    ]:
        h = timed(f"conjugacy, {label}, {digits} digits", cm.conjugacy, phi, digits)
        print(f"    rotation {mpmath.nstr(h.rotation, 30)}, residual {h.residual:.1e}")
    timed("locking to two square waves", cm.quasiperiodic_locking, waves.at(I=1.24))
    timed("silence under two square waves", waves.at(I=0.5), 0.0)
    over = {"I": np.linspace(0.9, 1.7, 1000)}
    timed("staircase of the rate, 1,000 cells", cm.rate_atlas, waves, over, progress=False)
    timed(
        "orbit diagram, 2,000 × 40,000 spikes", cm.orbit_diagram, leaky,
        {"a": np.linspace(2, 4, 2000)}, transient=20_000, spikes=20_000, progress=False,
    )  # fmt: skip


if __name__ == "__main__":
    main()
