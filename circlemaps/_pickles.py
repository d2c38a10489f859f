"""Opening pickles. This module never moves, as they depend on it.

A pickle of the first release names the module in which each class then was. `MOVED` says where
those modules are now, and an import hook makes the old names answer.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "circlemaps."

MOVED = {
    "dynamics.attractors": "dynamics.orbits.attractors",
    "dynamics.basins": "dynamics.orbits.basins",
    "dynamics.candidate": "dynamics.conjugacy.check",
    "dynamics.conjugacy": "dynamics.conjugacy.find",
    "dynamics.integrator": "dynamics.conjugacy.perfect_integrator",
    "dynamics.interspike": "dynamics.statistics.interspike",
    "dynamics.locking": "support.locking",
    "dynamics.lyapunov": "dynamics.statistics.lyapunov",
    "dynamics.measure": "dynamics.statistics.invariant_measure",
    "dynamics.orbit_results": "dynamics.orbits.orbit_results",
    "dynamics.proving": "dynamics.rotation.verdicts",
    "dynamics.rate": "dynamics.statistics.firing_rate",
    "dynamics.rational_rotation": "dynamics.conjugacy.rational_rotation",
    "dynamics.rotation": "dynamics.rotation.rotation_number",
    "dynamics.smooth_conjugacy": "dynamics.conjugacy.smooth_conjugacy",
    "dynamics.spike_times": "dynamics.long_runs.return_maps",
    "engine.engine": "engine.crossing.doubles",
    "engine.precise": "engine.crossing.precise",
    "maps.explicit": "maps.kinds.explicit",
    "maps.hypotheses": "maps.hypotheses.decide",
    "maps.interval_set": "support.interval_set",
    "maps.jumps": "maps.graph.jumps",
    "maps.signs": "maps.hypotheses.signs",
    "maps.spike_map": "maps.kinds.spike_map",
    "proofs.drafts": "proofs.provers.drafts",
    "trials.excitability.diagram": "systems.excitability.diagram",
    "trials.excitability.equilibrium": "systems.excitability.equilibrium",
    "trials.excitability.plane": "systems.excitability.portrait",
    "trials.frozen.averages": "reliability.frozen.triggered_averages",
    "trials.frozen.epochs": "reliability.frozen.epochs",
    "trials.frozen.splicing": "reliability.frozen.splicing",
    "trials.measures.histograms": "trains.measures.histograms",
    "trials.noisy.cases": "reliability.noisy.cases",
    "trials.noisy.one_deviate": "reliability.noisy.one_deviate",
    "trials.noisy.stimuli": "reliability.noisy.stimuli",
    "trials.noisy.sweeping": "reliability.noisy.sweeping",
    "trials.pacemakers.fitting": "pacemakers.fitting",
    "trials.pacemakers.recovery": "pacemakers.recovery",
    "trials.pacemakers.response": "pacemakers.response",
    "trials.systems.field": "systems.field",
    "trials.systems.runs": "systems.runs",
    "trials.trains": "trains.spike_trains",
}


def moved_from(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of an old module, or of a folder that has taken its name."""
    new = MOVED.get(module.removeprefix(_PACKAGE))

    def find(name: str) -> Any:
        # Python also asks for a folder's own modules and for dunders, which never moved.
        if new is None or name.startswith("__") or _is_module(module, name):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_PACKAGE + new), name)

    return find


def _is_module(folder: str, name: str) -> bool:
    is_folder = hasattr(sys.modules[folder], "__path__")
    return is_folder and importlib.util.find_spec(f"{folder}.{name}") is not None


class _OldModules:
    """Python's last resort for an import: an empty module that forwards to the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        old = name.removeprefix(_PACKAGE)
        is_folder = any(moved.startswith(f"{old}.") for moved in MOVED)
        if not name.startswith(_PACKAGE) or not (is_folder or old in MOVED):
            return None
        return ModuleSpec(name, self, is_package=is_folder)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_from(module.__name__)


def answer_to_old_modules() -> None:
    sys.meta_path.append(_OldModules())
