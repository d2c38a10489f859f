"""The cost of a reachable set as its window grows.

Run it with `python tests/benchmarks/reach.py`. Times are of one thread's CPU, without compilation.
"""

import os
import time

os.environ["CIRCLEMAPS_THREADS"] = "1"

import circlemaps as cm

NOISE = {"B": cm.uniform_filtered_noise(160, tau=0.01, dt=0.0005, seed=1)}
WAVE = {"B": cm.random_triangle_wave(160, ramps=(0.01, 0.05), seed=1)}
MODELS = {
    "leaky, triangle wave": cm.Model("0.033*dV/dt = -V + 1.75 + 1.5*B(t)", inputs=WAVE),
    "leaky, noise at 2 kHz": cm.Model("0.033*dV/dt = -V + 1.75 + 1.5*B(t)", inputs=NOISE),
    "perfect, noise at 2 kHz": cm.Model("0.0125*dV/dt = 0.5 + B(t)", inputs=NOISE),
}


def main():
    for name, model in MODELS.items():
        phi, cells = cm.spike_map(model), []
        cm.reachable_set(phi, (0, 0.5))
        for length in (10, 40, 160):
            start = time.process_time()
            found = cm.reachable_set(phi, (0, length))
            cells.append(f"{length} s: {time.process_time() - start:.2f} s, {len(found)} intervals")
        print(f"{name:24}", "; ".join(cells))


if __name__ == "__main__":
    main()
