"""Module names that released pickles hold, and where their contents live now."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType, SimpleNamespace

_MOVED = {
    "domains": "parameters.domains",
    "table": "data.table",
    "kernels.carry": "kernels.recursions.carry",
    "kernels.transitions": "kernels.recursions.packing",
    "corrections.exact": "corrections.mixture.exact",
    "corrections.voronoi": "corrections.mixture.voronoi",
    "corrections.monte_carlo": "corrections.simulated.monte_carlo",
}


def _member(module: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"hmmvt.{module}"), name)


def register_old_names() -> None:
    """Let the old names be imported, without loading anything until it is asked for."""
    contents: dict[str, dict[str, object]] = {
        old: {"__getattr__": partial(_member, new)} for old, new in _MOVED.items()
    }
    contents["chain"] = {"Chain": SimpleNamespace}  # `HMM.__setstate__` reads its attributes
    for old, members in contents.items():
        module = sys.modules[f"hmmvt.{old}"] = ModuleType(f"hmmvt.{old}")
        vars(module).update(members)
        if "." not in old:
            setattr(sys.modules["hmmvt"], old, module)
