"""Keeps importable the module paths that pickles from earlier releases name."""

import importlib
import sys
import types

# Each old module, and the one that now holds its classes. A parent comes first.
_MOVED = {
    "core": None,
    "core.history": "extrapolation.history",
    "core.records": "extrapolation.records",
    "core.secants": "transforms.secants",
}


def register() -> None:
    """Makes each old path importable, and an attribute of its parent."""
    for old, home in _MOVED.items():
        path = f"jaxrna.{old}"
        if home is None:
            module = types.ModuleType(path)
        else:
            module = importlib.import_module(f"jaxrna.{home}")
        parent, _, name = path.rpartition(".")
        sys.modules[path] = module
        setattr(sys.modules[parent], name, module)
