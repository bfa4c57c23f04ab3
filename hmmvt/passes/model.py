"""A model as the library's layers read it: three parts, and what follows from them."""

import numpy as np

from hmmvt.data.schema import Schema
from hmmvt.emissions.base import Emission
from hmmvt.parameters.parametric import cached
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.initial import Cluster, InitialLaw
from hmmvt.transitions.operators.base import Operator


class Model:
    """The base of `HMM`, which users hold, and of `Parameters`, which trainers hold."""

    initial: InitialLaw
    transitions: Transitions
    emission: Emission
    n_states: int
    stationary: bool
    schema: Schema  # the names by which it reads a data frame
    conditional: bool  # whether it reads covariates, regressors, an offset or lags

    @property
    def transmat(self) -> np.ndarray:
        """The transition matrix, (K, K)."""
        return self.transitions.transmat

    @property
    def startprob(self) -> np.ndarray:
        """The law of the first state, (K,), also when it is the stationary one."""
        return self.initial.probabilities(self.transitions)

    @cached
    def weights(self) -> np.ndarray:
        """The stationary law (K,): a mixture's weights, or a chain's long-run shares of time."""
        return self.transitions.long_run_shares(self.startprob)

    @property
    def dwell_times(self) -> np.ndarray:
        """The mean number of steps that a visit to each state lasts, (K,)."""
        return self.transitions.mean_stays()

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The emission's parameters, the chain's (such as "transmat"), and a free "startprob"."""
        values = self.emission.parameters | self.transitions.parameters | self.initial.parameters
        return self.transitions.with_aliases(values)

    @property
    def cluster_parts(self) -> list[Cluster]:
        return self.initial.cluster_parts(self.transitions)

    @cached
    def operator(self) -> Operator:
        return self.initial.operator(self.transitions)
