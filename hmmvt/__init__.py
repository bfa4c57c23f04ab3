"""Hidden Markov models and mixtures, with Baum-Welch and adjusted Viterbi training."""

from hmmvt import analysis, corrections, emissions, errors, plot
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
]
