"""Hidden Markov models and mixtures, with Baum-Welch and adjusted Viterbi training."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hmmvt import corrections, emissions, errors, transitions
from hmmvt.estimation.priors import Prior
from hmmvt.model import HMM
from hmmvt.runtime.moved import register_old_names
from hmmvt.storage import load
from hmmvt.training.fit import fit
from hmmvt.training.result import FitInterrupted, FitResult

if TYPE_CHECKING:
    from hmmvt import analysis, plot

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

register_old_names()


def __getattr__(name: str) -> Any:
    # A fit needs neither of these, so they load when they are first used.
    if name in ("analysis", "plot"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
