"""The law of a sequence's first state: the third part of a model, beside its chain and emission."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from hmmvt.parameters.domains import SIMPLEX
from hmmvt.parameters.parametric import Arrays, Parametric, added
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.operators.base import Operator


class InitialLaw(Parametric, ABC):
    """How the first state of each sequence is drawn. Instances never change.

    It learns from `first` (K,), the weight that a pass found on each state at the starts of
    sequences. The defaults suit a law that has no parameters, and does not depend on the chain's.
    """

    stationary: ClassVar[bool] = False

    @abstractmethod
    def probabilities(self, chain: Transitions) -> np.ndarray:
        """Give the law, (K,). If it varies among sequences, give a typical one."""

    @property
    @abstractmethod
    def argument(self) -> str | np.ndarray:
        """The `startprob` from which `HMM` makes this law again."""

    def operator(self, chain: Transitions) -> Operator:
        """Join this law to `chain`, in the form that passes take."""
        return chain.operator(self.probabilities(chain))

    def update(self, first: np.ndarray) -> dict[str, np.ndarray]:
        """Fit this law's own parameters, as `Transitions.update` does."""
        return {}

    def gradient(self, first: np.ndarray) -> dict[str, np.ndarray]:
        """Differentiate the first states' log-probability by this law's own parameters."""
        return {}

    def update_chain(
        self, chain: Transitions, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        """Fit the chain to its `statistics`, and to the first states if they depend on it."""
        return chain.update(statistics, held)

    def chain_statistics(self, chain: Transitions, statistics: Arrays, first: np.ndarray) -> Arrays:
        """Add to the chain's `statistics` whatever the first states add to its gradient."""
        return statistics

    def scales(self) -> dict[str, np.ndarray]:
        """Give, for each parameter, roughly the standard error of a fit to one sequence."""
        return {}

    def take(self, states: np.ndarray) -> Self:
        """Make a copy whose states are `states` of this one, in that order."""
        return self


class FreeLaw(InitialLaw):
    """A probability `startprob` (K,) for each state."""

    domains = {"startprob": SIMPLEX}
    startprob: np.ndarray

    def probabilities(self, chain: Transitions) -> np.ndarray:
        return self.startprob

    @property
    def argument(self) -> np.ndarray:
        return self.startprob

    def update(self, first: np.ndarray) -> dict[str, np.ndarray]:
        return {"startprob": first}

    def gradient(self, first: np.ndarray) -> dict[str, np.ndarray]:
        return {"startprob": first / np.where(self.startprob > 0, self.startprob, 1.0)}

    def scales(self) -> dict[str, np.ndarray]:
        return {"startprob": np.sqrt(self.startprob)}

    def take(self, states: np.ndarray) -> Self:
        return self.replace(startprob=self.startprob[states])


class StationaryLaw(InitialLaw):
    """The chain is in equilibrium when a sequence begins."""

    domains = {}
    stationary = True

    def probabilities(self, chain: Transitions) -> np.ndarray:
        return chain.stationary_law

    @property
    def argument(self) -> str:
        return "stationary"

    def with_values(self, values: Arrays) -> Self:
        return self

    def operator(self, chain: Transitions) -> Operator:
        return chain.stationary_operator()

    def update_chain(
        self, chain: Transitions, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        return chain.stationary_update(statistics, first, held)

    def chain_statistics(self, chain: Transitions, statistics: Arrays, first: np.ndarray) -> Arrays:
        return added(statistics, chain.start_statistics(first))
