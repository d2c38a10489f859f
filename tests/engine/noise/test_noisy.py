"""The C code of trials, in one variable and in many, under the sanitizers."""

import os
import subprocess
import sys

import pytest

CHECKS = """
import contextlib, random, warnings, numpy as np, circlemaps as cm
from circlemaps.engine.noise import noisy
warnings.simplefilter("error", cm.CompilerWarning)
noisy._LOGGED = 100  # so that the C code must enlarge its log of spikes
rng = random.Random(0)
inputs = {"I": cm.Signal(np.linspace(0, 1, 40), dt=0.05, interpolation="linear")}
one = cm.Model(
    "dV/dt = -V + g*V^2 + a + I(t) + square(9*t)", reset="d*sin(t)", refractory="r", noise="s",
    params={"g": 0, "a": 2, "d": 0, "r": 0, "s": 0.1}, inputs=inputs,
)
many = cm.Model(
    "dV/dt = -V + g*V^2 - w + a + I(t) + S(t); dw/dt = V - w", reset="V = d; w += 0.1",
    refractory="r", noise="s", params=one.params,
    inputs={**inputs, "S": cm.Synapse([0.1, 0.1, 0.7], "t*exp(-5*t)")},
)
choices = {"g": [0, 1], "a": [2, 30], "d": [0, 0.5], "r": [0, 0.013], "s": [0.1, 2]}
extremes = [("g", -30), ("g", 1e300), ("a", -5), ("d", 3), ("r", 5), ("s", 1e-300), ("s", 9)]
sizes = [1, 7, 8, 9, 63, 65, 255, 513, 2048, 2049]
spikes = {"one": 0, "sweep": 0, "many": 0}
for turn, extreme in enumerate([None] * 2 * len(sizes) + extremes):
    point = {name: rng.choice(values) for name, values in choices.items()}
    point |= dict([extreme] if extreme else [])
    duration = rng.choice([1e-9, 0.5, 1, 1, 1.9, 2.5])  # the last outlasts the signal
    dt, trials = rng.choice([0.01, 0.07, 10]), 1 if extreme else sizes[turn // 2]
    with contextlib.suppress(cm.Error):
        found = cm.simulate(one.at(**point), duration, trials, dt, turn, "random", workers=1)
        spikes["one"] += len(found.times)
    with contextlib.suppress(cm.Error):
        over = {"a": np.linspace(-1, 9, rng.choice([1, 3, 9]))}
        found = cm.spike_density(one.at(**point), over, duration, trials % 300, 0.1, dt, turn)
        spikes["sweep"] += float(found.rate.sum())
    point["s"] *= turn % 2
    options = {"record": rng.choice([None, 0.1]), "lyapunov": turn % 4 == 0, "errors": "status"}
    with contextlib.suppress(cm.Error):
        runs = cm.integrate(many.at(**point), duration, trials % 20, dt / 10, turn, **options)
        spikes["many"] += runs.counts.clip(0).sum()
    with contextlib.suppress(cm.Error):
        cm.simulate(many.at(**point), duration, 3, dt / 10, turn)
assert min(spikes.values()) > 100, spikes
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the sanitizer is preloaded the Linux way")
def test_odd_sizes_and_failing_models_under_the_address_and_undefined_behaviour_sanitizers():
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = {
        "CC": "gcc -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all",
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    done = subprocess.run(
        [sys.executable, "-c", CHECKS], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
