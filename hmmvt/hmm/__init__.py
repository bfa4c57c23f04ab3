"""hmmlearn's five estimators on hmmvt's engine: `from hmmvt import hmm`."""

from hmmvt.hmm.discrete import CategoricalHMM, MultinomialHMM, PoissonHMM
from hmmvt.hmm.gaussian import GMMHMM, GaussianHMM
from hmmvt.hmm.monitor import ConvergenceMonitor

__all__ = [
    "GMMHMM",
    "CategoricalHMM",
    "ConvergenceMonitor",
    "GaussianHMM",
    "MultinomialHMM",
    "PoissonHMM",
]
