"""The compiled engine under other compilers, flags and mishaps. Each has its own process."""

import os
import platform
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import circlemaps as cm

CHECKS = """
import math, numpy as np, circlemaps as cm
t = np.zeros(37)
phi = cm.spike_map("dV/dt = -V + a + 2*sin(2*pi*t)", params={"a": 2.5})
assert abs(phi(t) - 0.29386951761116478).max() < 1e-14
assert abs(phi.derivative(0.1) - 0.94285963396640832) < 1e-13
atlas = cm.atlas(phi, over={"a": [0.5, 2, 2.2, 2.5, 2.9] * 9})
assert atlas.spikes.values.tolist() == [0, 3, 5, 2, 7] * 9
cubic = cm.spike_map("dV/dt = -V**3 + I(t) + sin(2*pi*t)", inputs={"I": cm.Signal([2] * 9, dt=0.1)})
assert abs(cubic(t) - 0.410239699544976).max() < 1e-14
for outside in (-5.0, 0.8, 1e300):
    try:
        cubic(outside)
    except cm.EvaluationError:
        continue
    raise AssertionError(outside)
a = np.linspace(0.5, 3, 67)
many = phi.at(a=a)  # long orbits go by tables: silent, with jumps and smooth
run = many.core.orbits(many.core.points(), np.zeros(67), 4 + 3000 * phi.core.is_compiled,
                       skip=3, slopes=True, log_slopes=True, close_calls=True)
np.testing.assert_allclose(many(run.times[:, -2]), run.times[:, -1], rtol=1e-13)
fired = run.status == 0
slopes = phi.at(a=a[fired]).derivative(run.times[fired, -2])
np.testing.assert_allclose(run.slopes[fired, -1], slopes, rtol=1e-8)
if phi.core.is_compiled:  # and so does a long walk. With no leak, the mean drive gives the answer
    rho = cm.rotation_number(cm.spike_map("dV/dt = sqrt(2) + sin(2*pi*t)"), tol=1e-9)
    assert rho.lower**2 < 0.5 < rho.upper**2
f = cm.circle_map("x + 1/2 - 0.8*sin(2*pi*x) + 1e-9*tanh(exp(cos(2*pi*x)))")
assert cm.rotation_interval(f).upper == 1
print(type(phi.core._engine.best).__name__, type(cubic.core._engine.best).__name__)
"""


def run(**environment):
    done = subprocess.run(
        [sys.executable, "-c", CHECKS],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_without_a_compiler_numpy_takes_over_with_one_warning():
    done = run(CC="/no/such/compiler")
    assert done.stdout.split() == ["Interpreted"] * 2
    assert done.stderr.count("CompilerWarning") == 1


@pytest.mark.slow
def test_the_compiler_from_pypi_serves_when_there_is_none_on_the_path(tmp_path):
    pytest.importorskip("ziglang")
    done = run(CC="", PATH=str(tmp_path))
    assert done.stdout.split() == ["Compiled"] * 2
    assert not done.stderr


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are flags for x86")
@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx"])
def test_narrower_vectors(flag):
    assert run(CC=f"cc {flag}").stdout.split() == ["Compiled"] * 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the sanitizer is preloaded the Linux way")
def test_under_the_address_and_undefined_behaviour_sanitizers():
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    done = run(
        CC="gcc -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all",
        LD_PRELOAD=runtime,
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert done.stdout.split() == ["Compiled"] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    ["cm.rotation_number(f.at(w='1/2 + 1e-12'), tol=1e-14, max_spikes=10**15)",
     "f.core.orbits(f.core.points((100,)), np.zeros(100), 0, skip=10**9)"],
)  # fmt: skip
def test_ctrl_c_stops_compiled_loops(call):
    code = f"""
import numpy as np, circlemaps as cm, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
f = cm.circle_map("x + w", params={{"w": 0.5}})
cm.rotation_number(f)
print(flush=True)
{call}
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=-1, stderr=-1, text=True) as child:
        try:
            child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=20)[1]
        finally:
            child.kill()


def test_threads_change_nothing(monkeypatch):
    phi = cm.spike_map(cm.models.leaky(a=np.linspace(0.5, 4, 1001)))
    orbits = []
    for threads in ("1", "3"):
        monkeypatch.setenv("CIRCLEMAPS_THREADS", threads)
        orbits.append(phi.orbit(0, 50))
    np.testing.assert_array_equal(*orbits)
