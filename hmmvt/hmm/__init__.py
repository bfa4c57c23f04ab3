"""hmmlearn's five estimators on hmmvt's engine: `from hmmvt import hmm`."""

from hmmvt.hmm.discrete import CategoricalHMM, MultinomialHMM, PoissonHMM
from hmmvt.hmm.gaussian import COVARIANCE_TYPES, GMMHMM, GaussianHMM
from hmmvt.hmm.monitor import ConvergenceMonitor

__all__ = [
    "COVARIANCE_TYPES",
    "GMMHMM",
    "CategoricalHMM",
    "ConvergenceMonitor",
    "GaussianHMM",
    "MultinomialHMM",
    "PoissonHMM",
]
