"""Hidden Markov models and mixtures, with Baum-Welch and adjusted Viterbi training."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from hmmvt.runtime.moved import register_old_names

if TYPE_CHECKING:
    from hmmvt import analysis, corrections, emissions, errors, plot, transitions
    from hmmvt.estimation.priors import Prior
    from hmmvt.model import HMM
    from hmmvt.storage import load
    from hmmvt.training.fit import fit
    from hmmvt.training.result import FitInterrupted, FitResult

__all__ = [
    "HMM",
    "FitInterrupted",
    "FitResult",
    "Prior",
    "analysis",
    "corrections",
    "emissions",
    "errors",
    "fit",
    "load",
    "plot",
    "transitions",
]

# Names load on first use, so that the command can take care of Ctrl-C before NumPy is imported.
_HOMES = {
    "HMM": "model",
    "FitInterrupted": "training.result",
    "FitResult": "training.result",
    "Prior": "estimation.priors",
    "fit": "training.fit",
    "load": "storage",
}

register_old_names()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
