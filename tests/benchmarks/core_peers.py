"""Tuned baselines for `core.py`. Each function prepares a run, and returns it ready to be timed."""

import math
import tempfile
from pathlib import Path

import heyoka as hy
import mpmath
import numpy as np
import pyximport
from flint import arb, ctx
from numba import njit

hy.set_nthreads(1)
OMEGA = 2 * math.pi


def heyoka_batch(model, drives, spikes, batch):
    """Batch mode, the sine made by an oscillator, and the reset a compiled callback."""
    build = Path(tempfile.gettempdir()) / "circlemaps-peers"
    hooks = pyximport.install(build_dir=str(build), language_level=3)
    from heyoka_reset import Reset

    pyximport.uninstall(*hooks)
    v, clock, s, c = hy.make_vars("v", "clock", "s", "c")
    rate = {"A": hy.par[0] - v + 2.0 * s, "B": hy.par[0] - v * v * v + s}[model]
    system = [(v, rate), (clock, hy.expression(1.0)), (s, OMEGA * c), (c, -OMEGA * s)]
    start, reset = np.repeat([[0.0], [0.0], [0.0], [1.0]], batch, axis=1), Reset()
    event = hy.t_event_batch(v - 1.0, callback=reset, direction=hy.event_direction.positive)
    solver = hy.taylor_adaptive_batch(system, start, t_events=[event])

    def run():
        times = np.empty((len(drives), spikes))
        for i in range(0, len(drives), batch):
            solver.state[:], solver.pars[:] = start, drives[i : i + batch]
            solver.set_time(0.0)
            solver.reset_cooldowns()
            reset.bind(
                solver.state, times[i : i + batch], np.zeros(batch), np.zeros(batch, np.int64)
            )
            solver.propagate_until(1e6)
        return times

    return run


def heyoka_real(a, spikes, digits):
    bits = math.ceil((digits + 5) * math.log2(10))
    with mpmath.workdps(digits + 20):
        omega = hy.real(str(2 * mpmath.pi), bits)
    zero, one, times = hy.real(0, bits), hy.real(1, bits), []

    def reset(solver, sign):
        times.append(solver.time)
        solver.state[0] = zero
        return len(times) < spikes

    v, s, c = hy.make_vars("v", "s", "c")
    event = hy.t_event(
        v - 1.0, callback=reset, direction=hy.event_direction.positive, fp_type=hy.real
    )
    system, start = (
        [(v, a - v + 2.0 * s), (s, omega * c), (c, -omega * s)],
        np.array([zero, zero, one]),
    )
    solver = hy.taylor_adaptive(
        system, start, fp_type=hy.real, prec=bits, compact_mode=True, t_events=[event]
    )

    def run():
        times.clear()
        solver.state[:], solver.time = start, zero
        solver.reset_cooldowns()
        solver.propagate_until(hy.real(10**6, bits))
        return [str(time) for time in times]

    return run


def flint_by_hand(a, spikes, digits):
    """A guess in doubles, polished by Newton's method on midpoints. It is not an enclosure."""
    size, lag = 2 / math.hypot(1, OMEGA), math.atan(OMEGA)

    def guess(t0):
        t, transient = t0, -a - size * math.sin(OMEGA * t0 - lag)
        bend = size * OMEGA**2 + abs(transient)
        while True:
            v = a + size * math.sin(OMEGA * t - lag) + transient * math.exp(t0 - t)
            if v > 1 - 1e-12:
                return t
            speed = a - v + 2 * math.sin(OMEGA * t)
            t += 2 * (1 - v) / (speed + math.sqrt(speed * speed + 2 * bend * (1 - v)))

    def run():
        with ctx.workdps(digits + 5):
            omega = 2 * arb.pi()
            size, lag, t0, times = 2 / (1 + omega * omega).sqrt(), omega.atan(), arb(0), []
            for _ in range(spikes):
                t, transient = arb(guess(float(t0))), -a - size * (omega * t0 - lag).sin()
                for _ in range(math.ceil(math.log2(digits / 10))):
                    s, c = (omega * t - lag).sin_cos()
                    left = transient * (t0 - t).exp()
                    t = (t - (a - 1 + size * s + left) / (size * omega * c - left)).mid()
                times.append(t0 := t)
        return times

    return run


def pynamicalsys_grid(grid, iterations):
    """It averages increments modulo `mod`, so it gets the lift plus 1, modulo 4."""
    from pynamicalsys import DiscreteDynamicalSystem

    @njit(fastmath=True)
    def circle(u, p):
        out = np.empty(1)
        out[0] = u[0] + 1 + p[0] - p[1] * np.sin(OMEGA * u[0])
        return out

    system = DiscreteDynamicalSystem(mapping=circle, system_dimension=1, number_of_parameters=2)

    def rotation(omega, k):
        parameters = np.array([omega, k / OMEGA])
        return system.rotation_number(np.zeros(1), iterations, parameters=parameters, mod=4.0) - 1

    return lambda: np.array([[rotation(omega, k) for omega in grid] for k in grid])


SINE = tuple(
    (-1) ** k * OMEGA ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)
)


def numba_grid(grid, iterations):
    """Independent orbits in the inner loop, with a polynomial sine that LLVM vectorises."""

    @njit
    def kernel(grid, iterations):
        out = np.zeros((len(grid), len(grid)))
        for i in range(len(grid)):
            k, x = grid[i] / OMEGA, out[i]
            for _ in range(iterations):
                for j in range(len(grid)):
                    r = x[j] - np.rint(x[j])
                    r = np.copysign(min(abs(r), 0.5 - abs(r)), r)
                    p = 0.0
                    for c in SINE:
                        p = p * (r * r) + c
                    x[j] += grid[j] - k * r * p
        return out / iterations

    return lambda: kernel(grid, iterations)
