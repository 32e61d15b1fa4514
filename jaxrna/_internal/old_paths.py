"""Keeps the module paths of earlier releases importable, for pickles and programs."""

import importlib
import sys
import types
from typing import Any

# Each old module, and the modules that now hold its contents.
_MOVED = {
    "core": ["_internal"],
    "core.checks": ["_internal.checks"],
    "core.extrapolation": ["extrapolation.estimates"],
    "core.history": ["extrapolation.history"],
    "core.lanczos": ["spectral.lanczos"],
    "core.operators": ["_internal.operators"],
    "core.polynomials": ["spectral.polynomials"],
    "core.preconditioner": ["spectral.preconditioner"],
    "core.records": ["extrapolation.records"],
    "core.secants": ["transforms.secants"],
    "core.stacks": ["_internal.stacks"],
    "core.staging": ["_internal.staging", "_internal.axes"],
    "core.tree": ["_internal.tree"],
    "core.weights": ["extrapolation.weights"],
    "solvers.driver": [
        "solvers.loop.driver",
        "solvers.loop.problem",
        "solvers.loop.reporting",
    ],
    "solvers.implicit": ["solvers.loop.implicit"],
    "solvers.progress": ["solvers.loop.progress"],
    "solvers.step_sizes": ["solvers.primal_dual.step_sizes"],
    "solvers.stopping": ["solvers.loop.stopping", "solvers.loop.stalling"],
}


def register() -> None:
    """Makes each old path importable, and an attribute of its parent."""
    for old, homes in _MOVED.items():
        module = _alias(f"jaxrna.{old}", [f"jaxrna.{home}" for home in homes])
        parent, _, name = module.__name__.rpartition(".")
        sys.modules[module.__name__] = module
        setattr(sys.modules[parent], name, module)


def _alias(name: str, homes: list[str]) -> types.ModuleType:
    def find(attribute: str) -> Any:
        for home in map(importlib.import_module, homes):
            if hasattr(home, attribute) and not attribute.startswith("__"):
                return getattr(home, attribute)
        raise AttributeError(f"module {name!r} has no attribute {attribute!r}")

    module = types.ModuleType(name, f"Moved to {' and '.join(homes)}.")
    vars(module).update(__getattr__=find, __path__=[])
    return module
