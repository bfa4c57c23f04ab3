"""hmmlearn's two variational estimators on hmmvt's engine: `from hmmvt import vhmm`."""

from hmmvt.hmm.variational import VariationalCategoricalHMM, VariationalGaussianHMM

__all__ = ["VariationalCategoricalHMM", "VariationalGaussianHMM"]
