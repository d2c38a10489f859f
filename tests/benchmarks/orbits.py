"""Listing every periodic orbit of a locking, beside a SciPy scan of the same map.

Run it with `python tests/benchmarks/orbits.py`. Times are of one thread's CPU, without compilation,
and each includes finding the map's jumps and its rotation number afresh.
"""

import os
import time
from fractions import Fraction

os.environ["CIRCLEMAPS_THREADS"] = "1"

import numpy as np
from scipy.optimize import brentq

import circlemaps as cm

FAMILIES = {
    "leaky, with a jump": (cm.spike_map(cm.models.leaky(b=2)), "a", (1.2, 2.95)),
    "leaky, smooth": (cm.spike_map(cm.models.leaky(b=2)), "a", (3.01, 3.6)),
    "square wave": (cm.spike_map(cm.models.square_wave()), "T", (0.6, 2.5)),
    "cubic leak (Taylor)": (cm.spike_map(cm.models.cubic_leak()), "a", (1.3, 2.2)),
    "sine circle map": (cm.models.sine_circle_map(), "omega", (0.2, 0.8)),
}


def lockings(phi, name, span):
    """For each number of spikes up to 20, a parameter value that locks with it."""
    values = np.linspace(*span, 4001)
    sweep = cm.atlas(phi, over={name: values}, tol=1e-6)
    spikes, cycles = sweep.spikes.values, sweep.cycles.values
    for count in range(1, 21):
        for i in np.flatnonzero(spikes == count)[:1]:
            yield float(values[i]), Fraction(int(cycles[i]), count)


def scan(phi, rotation):
    """The usual way, given the locking: changes of sign on a grid, brentq, and a check of each."""

    def excess(t):
        return phi.orbit(t, rotation.denominator)[..., -1] - t - rotation.numerator * phi.period

    grid = np.linspace(0, phi.period, 4097)
    changes = np.flatnonzero(np.diff(np.sign(excess(grid))))
    roots = [brentq(excess, grid[i], grid[i + 1], xtol=1e-15) for i in changes]
    return sum(abs(excess(t)) < 1e-9 for t in roots)


def timed(function, *args):
    start = time.process_time()
    return function(*args), time.process_time() - start


def main():
    print("family                 lockings  most spikes    median     worst  scan/ours")
    for label, (phi, name, span) in FAMILIES.items():
        cases, ours, theirs = list(lockings(phi, name, span)), [], []
        cm.periodic_orbits(phi.at(**{name: cases[0][0]}))
        for value, rotation in cases:
            orbits, seconds = timed(cm.periodic_orbits, phi.at(**{name: value}))
            points, peer = timed(scan, phi.at(**{name: value}), rotation)
            assert orbits.complete
            assert points <= sum(len(orbit.phases) for orbit in orbits)
            ours.append(seconds)
            theirs.append(peer)
        print(
            f"{label:22}{len(cases):9}{cases[-1][1].denominator:13}{np.median(ours) * 1e3:8.0f}ms"
            f"{max(ours) * 1e3:8.0f}ms{sum(theirs) / sum(ours):11.1f}"
        )


if __name__ == "__main__":
    main()
