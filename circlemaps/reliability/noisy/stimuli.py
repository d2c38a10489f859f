"""The aperiodic stimuli of Brette and Guigon (2003, §2.3), and their families."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np

from circlemaps._pickles import Pickled
from circlemaps.engine.noise.deviates import chosen_seed
from circlemaps.errors import InputError
from circlemaps.model.inputs import Input
from circlemaps.model.model import Model
from circlemaps.model.parameters import named
from circlemaps.model.signal import Signal
from circlemaps.model.values import Value, positive, time_of
from circlemaps.support.equal_times import whole_steps
from circlemaps.support.hints import AssignmentsLike, FormulaLike, ParamsLike, RangeLike, RealLike
from circlemaps.support.memory import require_memory


def random_triangle_wave(duration: RealLike, ramps: RangeLike, seed: int | None = None) -> Signal:
    """A wave that rises from −1 to 1 and falls back, from time 0 until at least `duration`.

    The time of each rise or fall is uniform between the two `ramps`. With the same seed, a longer
    wave begins with the shorter one.

    >>> random_triangle_wave(1, ramps=(0.01, 0.05), seed=1).values[:3]
    array([-1.,  1., -1.])
    """
    length, (low, high) = positive(duration, "duration"), _pair(ramps, "ramps")
    if not 0 < low <= high:
        raise InputError(f"ramps must be the least and the greatest time, above 0, not {ramps}.")
    require_memory(200 * length / (low + high), "The wave")
    random, times = np.random.default_rng(chosen_seed(seed)), np.zeros(1)
    while times[-1] < length:
        drawn = random.uniform(low, high, len(times))
        times = np.append(times, times[-1] + np.cumsum(drawn))
    times = times[: np.searchsorted(times, length) + 1]
    return Signal(np.arange(len(times)) % 2 * 2.0 - 1, times=times, interpolation="linear")


def uniform_filtered_noise(
    duration: RealLike, tau: RealLike, dt: RealLike, seed: int | None = None
) -> Signal:
    """Low-pass filtered Gaussian noise, distorted so that its values are uniform on (−1, 1).

    A stationary Ornstein–Uhlenbeck process of time constant `tau` is sampled exactly every `dt`
    and passed through its own distribution function. Each sample holds until the next.

    >>> uniform_filtered_noise(1, tau=0.01, dt=0.0005, seed=1)
    Signal(2000 samples on [0, 1], hold)
    """
    from scipy.signal import lfilter
    from scipy.special import erf

    length, step = positive(duration, "duration"), positive(dt, "dt")
    ratio = step / positive(tau, "tau")
    require_memory(64 * length / step, "The signal")
    count = max(1, whole_steps(length / step))
    kicks = np.random.default_rng(chosen_seed(seed)).standard_normal(count)
    kicks[1:] *= math.sqrt(-math.expm1(-2 * ratio))
    return Signal(erf(lfilter([1], [1, -math.exp(-ratio)], kicks) / math.sqrt(2)), dt=dt)


class ModelOptions(TypedDict, total=False):
    """The keywords of `Model`, but for its equations and parameters."""

    threshold: FormulaLike
    reset: AssignmentsLike | None
    refractory: FormulaLike
    inputs: Mapping[str, Input] | None
    noise: FormulaLike
    initial: AssignmentsLike | None
    period: FormulaLike | None
    peak: FormulaLike | None
    rearm: FormulaLike | None


@dataclass(frozen=True)
class StimulusFamily(Pickled):
    """The stimuli `mean + amplitude * basis(t)`, for a parameter `p` from 0 to 1.

    `mean` and `amplitude` are each a number, or the values at `p = 0` and `p = 1`, between which
    they change linearly.

    >>> family = StimulusFamily(Signal([-1, 1], dt=1), mean=1.5, amplitude=(0, 1))
    >>> family.at(0.5).values
    array([1., 2.])
    >>> family.model("dV/dt = -V + I(t)").params
    {'p': 0.0}
    """

    basis: Signal
    mean: RealLike | RangeLike = 0
    amplitude: RealLike | RangeLike = (0, 1)

    def __post_init__(self) -> None:
        if not isinstance(self.basis, Signal):
            raise InputError(f"basis must be a cm.Signal, not {type(self.basis).__name__}.")
        for name in ("mean", "amplitude"):
            object.__setattr__(self, name, _pair(getattr(self, name), name))

    def at(self, p: RealLike) -> Signal:
        """One stimulus."""
        x, basis = time_of(p, "p"), self.basis
        mean, amplitude = ((1 - x) * a + x * b for a, b in self._ends)
        grid = {"times": basis.times} if basis._times else {"dt": basis._dt, "start": basis._start}
        options: dict[str, Any] = {**grid, "interpolation": basis.interpolation}
        return Signal(mean + amplitude * basis.values, **options)

    def model(
        self, equations: str, params: ParamsLike | None = None, **options: Unpack[ModelOptions]
    ) -> Model:
        """The `Model` in whose text `I(t)` is this family, with the parameter `p` to sweep.

        The basis becomes its input `B`. The other arguments are those of `Model`.
        """
        if not isinstance(equations, str) or "I(" not in equations.replace(" ", ""):
            raise InputError("The equations must be text that calls the stimulus as I(t).")
        mean, amplitude = (f"({a!r} + ({b!r} - {a!r})*p)" for a, b in self._ends)
        inputs = dict(named(options.get("inputs"), "inputs"))
        if all(a == b for a, b in self._ends):
            raise InputError("Nothing depends on p: give two values of the mean or the amplitude.")
        if has_basis := any(self._ends[1]):
            inputs["B"] = self.basis
        text = f"{equations}\nI(x) = {mean}" + f" + {amplitude}*B(x)" * has_basis
        options["inputs"] = inputs
        return Model(text, params={"p": 0, **named(params, "params")}, **options)

    @property
    def _ends(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The mean and the amplitude, each at `p = 0` and `p = 1`."""
        return _pair(self.mean, "mean"), _pair(self.amplitude, "amplitude")


def _pair(given: Any, what: str) -> tuple[float, float]:
    values = Value.of(given, what).floats
    if values.shape not in ((), (2,)):
        raise InputError(f"{what} must be one number or two, not {given!r}.")
    return float(values.flat[0]), float(values.flat[-1])
