"""Tiesinga's approximate noisy map, which draws one Gaussian deviate for each spike."""

from itertools import count
from typing import Any

import numpy as np

from circlemaps._pickles import Pickled
from circlemaps.engine.expressions.arithmetic import Arrays, Lanes
from circlemaps.engine.expressions.lowering import Lowering
from circlemaps.engine.expressions.program import Routine, Stage, schedule
from circlemaps.engine.expressions.ranges import value_of
from circlemaps.engine.noise import deviates
from circlemaps.errors import BudgetError, EvaluationError, InputError
from circlemaps.model.equation import TIME, VOLTAGE
from circlemaps.model.pieces import Pieces
from circlemaps.model.values import Value
from circlemaps.reliability.noisy.plan import Plan, map_of
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import Broadcast, RealLike, RealsLike
from circlemaps.support.memory import require_memory
from circlemaps.systems.model_argument import ModelLike
from circlemaps.trains.spike_trains import SpikeTrains

_STREAM = 4
_FORGOTTEN = 40  # time constants, after which the last spike has left no trace
_JUST_BEFORE = 1 - 1e-15  # a run within a few rounding errors of its end has reached it
_ROOT_ROUNDING = 1e-14  # by which a root at 1 may exceed it
_SIGN_ROUNDING = 1e-15  # relative, in the test that rejects a root which squaring brought in


class OneDeviateMap(Pickled):
    """The next spike time, given the last and a Gaussian deviate. See `one_deviate_map`."""

    def __init__(self, model: ModelLike) -> None:
        self._phi = phi = map_of(model, "one_deviate_map", None)
        phi.core.require_single("one_deviate_map")
        equation, pieces = phi.core.equation, Pieces()
        rate, threshold, reset = map(pieces.freeze, equation.drives)
        leak, switches = -rate.diff(VOLTAGE), pieces.switches
        is_foreseen = all(switch.slope is not None for switch in switches)
        is_constant = leak.free_symbols <= set(equation.parameters)
        if rate.has(TIME) or threshold.has(TIME) or not is_constant or not is_foreseen:
            raise InputError(
                "The one-deviate map is for a leaky integrator whose drive is piecewise constant, "
                "such as square waves or a held signal. cm.simulate takes any model."
            )
        values = dict(zip(equation.parameters, phi.core.params.floats(), strict=True))
        constants = leak, phi.core.model._reduced("noise"), equation.refractory
        self._leak, noise, self._refractory = (float(value_of(x, values)) for x in constants)
        if not (self._leak > 0 and noise >= 0):
            raise InputError("The one-deviate map needs a positive leak, and no negative noise.")
        self._spread = noise / (2 * self._leak) ** 0.5
        lower = Lowering.of_parameters(equation.parameters)
        t = lower.program.input("t", Stage.POINT)
        now = lower.bound({TIME: t, VOLTAGE: lower.program.constant(0)})
        outputs = {"wait": now.set_switches(switches), "rest": now(rate / leak)}
        outputs |= {"threshold": now(threshold), "reset": now(reset)}
        prepare = Routine(Stage.PARAMETER, list(lower.symbols.values()), {})
        routines = schedule({"prepare": prepare, "piece": Routine(Stage.POINT, [t], outputs)})
        self._xp, self._piece = Arrays(phi.core.signals), routines["piece"]
        self._kept: Lanes = {}
        with np.errstate(all="ignore"):
            self._xp.run(prepare, self._kept, *phi.core.points()[0, :-1])

    def _arguments(self) -> dict[str, Any]:
        return {"model": self._phi}

    def __call__(self, t: RealsLike, deviate: RealsLike) -> Broadcast:
        """The spike after one at `t`, or `inf` if there is none. The arguments broadcast."""
        try:
            times, chi = np.broadcast_arrays(
                Value.of(t, "t").floats, Value.of(deviate, "deviate").floats
            )
        except ValueError as error:
            raise InputError(f"t and deviate must be numbers that broadcast: {error}") from None
        found = self._next(times.ravel(), chi.ravel(), np.inf).reshape(times.shape)
        return found if found.ndim else float(found)

    def simulate(self, duration: RealLike, trials: int = 1, seed: int | None = None) -> SpikeTrains:
        """Orbits from a spike at time 0. One whose deviate allows no further spike ends there."""
        plan = Plan(self._phi, duration, trials, seed, None, 0)
        trial, t = np.arange(plan.trials), np.zeros(plan.trials)
        owners, times = [], []
        for spike in count():
            if spike % 64 == 0:
                require_memory(32.0 * spike * plan.trials, "This number of spikes")
                blocks = spike // 4 + np.arange(16)[:, None]
                drawn = deviates.gaussians(plan.key, np.arange(plan.trials), _STREAM, blocks)
            t = self._next(t, drawn[spike % 4, spike // 4 % 16, trial], plan.stop)
            trial, t = trial[t <= plan.stop], t[t <= plan.stop]
            owners.append(trial)
            times.append(t)
            if not len(trial):
                break
        owner = np.concatenate(owners)
        ordered = np.concatenate(times)[np.argsort(owner, kind="stable")]
        counts = np.bincount(owner, minlength=plan.trials)
        return SpikeTrains._of(ordered, counts, 0.0, plan.stop, plan.seed)

    @np.errstate(all="ignore")
    def _next(self, last: Floats, chi: Floats, stop: float) -> Floats:
        piece = self._xp.run(self._piece, self._kept, last)
        if np.any(piece["reset"] >= piece["threshold"]):
            raise InputError("The reset is not below the threshold.")
        found, lane, period = np.full(len(last), np.inf), np.arange(len(last)), self._phi.period
        begin = t = last + self._refractory
        voltage, kick = piece["reset"] + 0 * last, self._spread * chi
        horizon = np.inf if period is None else _FORGOTTEN / self._leak + period
        going = t < stop
        for _ in range(10**5 + self._phi.core.samples):
            lane = lane[going]
            t, voltage, kick, begin = (x[going] for x in (t, voltage, kick, begin))
            if not len(lane):
                return found
            piece = self._xp.run(self._piece, self._kept, t)
            is_undefined = ~np.isfinite(voltage + piece["rest"] + piece["threshold"])
            if is_undefined.any():
                when = t[is_undefined][0]
                raise EvaluationError(f"The model has no finite value at t = {when:.10g}.")
            excess, age = voltage - piece["rest"], np.exp(self._leak * (begin - t))
            decay = _first_root(excess, piece["threshold"] - piece["rest"], kick, age)
            delay = -np.log(decay) / self._leak
            fires = delay <= piece["wait"]
            found[lane[fires]] = (t + delay)[fires]
            voltage = piece["rest"] + excess * np.exp(-self._leak * piece["wait"])
            t = t + piece["wait"]
            going = ~fires & (t < stop * _JUST_BEFORE) & (t - begin < horizon)
        raise BudgetError(f"The search for a spike after t = {begin[0]:.10g} ran out of budget.")

    def __repr__(self) -> str:
        return "OneDeviateMap" + repr(self._phi).removeprefix("SpikeMap")


def _first_root(a: Floats, b: Floats, k: Floats, c: Floats) -> Floats:
    """The largest `y` in (0, 1] with `a*y + k*sqrt(1 - (c*y)**2) >= b`, or NaN: Tiesinga's A3."""
    square = a * a + (k * c) ** 2
    half = abs(k) * np.sqrt(square - (b * c) ** 2)
    roots = (a * b + np.array([half, -half])) / square
    roots[:] = np.where(k == 0, b / a, roots)
    is_true = (
        (roots > 0)
        & (roots <= 1 + _ROOT_ROUNDING)
        & (k * (b - a * roots) >= -_SIGN_ROUNDING * abs(k * b))
    )
    first = np.fmax(*np.where(is_true, np.minimum(roots, 1), np.nan))
    return np.where(a + k * np.sqrt(1 - c * c) >= b, 1, first)


def one_deviate_map(model: ModelLike) -> OneDeviateMap:
    """The noisy spike map of Tiesinga (2002, appendix), which is an approximation.

    After each spike one standard Gaussian deviate χ is drawn. The next spike is when the noiseless
    voltage, plus χ times the standard deviation that noise would have built up by then, first
    reaches the threshold. The noise's own path, which could cross earlier, is ignored: intervals
    are too long on average, and a large negative χ silences the neuron for ever. `simulate` has
    neither fault. The model must be a leaky integrator with a piecewise constant drive.

    >>> from circlemaps import Model
    >>> step = one_deviate_map(Model("dV/dt = -V + 2", noise=0.1))
    >>> step(0, [-1, 0, 1]).round(4)
    array([0.7576, 0.6931, 0.6349])
    >>> step.simulate(100, trials=3, seed=1)
    SpikeTrains(3 trials, ... spikes on [0, 100])
    """
    return OneDeviateMap(model)
