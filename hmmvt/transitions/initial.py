"""The law of a sequence's first state: the third part of a model, beside its chain and emission."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from hmmvt.kernels.recursions.walk import cumulate
from hmmvt.parameters.coefficients import Spread
from hmmvt.parameters.domains import SIMPLEX
from hmmvt.parameters.parametric import Arrays, Parametric, added
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.operators.base import Operator


class FirstStates(NamedTuple):
    """The `weights` (K,) on each state at the starts of sequences, and the law's own `sums`."""

    weights: np.ndarray
    sums: Arrays | None = None


class Draw(NamedTuple):
    """The arguments of `Transitions.sample_path_given`, and each sequence's start covariates."""

    offsets: np.ndarray
    covariates: np.ndarray
    start_covariates: np.ndarray
    rng: np.random.Generator
    after: int | None = None
    age: int = 0

    def path(self, chain: Transitions, startprob: np.ndarray | None) -> np.ndarray:
        """Draw the states (n,) of a chain."""
        given = self.offsets, self.covariates, self.rng, self.after, self.age
        return chain.sample_path_given(startprob, *given)

    def chosen(self, paths: Iterable[np.ndarray], picks: np.ndarray) -> np.ndarray:
        """Take each sequence from the path that `picks` (S,) names.

        Drawing them all keeps the other sequences as they were when a pick changes, which a
        solver that reuses its random numbers needs.
        """
        by_step = picks.repeat(np.diff(self.offsets))
        states = np.empty(len(by_step), np.int64)
        for number, path in enumerate(paths):
            np.copyto(states, path, where=by_step == number)
        return states


class Cluster(NamedTuple):
    """One cluster's `prefix` in parameter names, its `states`, initial `law` and `chain`."""

    prefix: str
    states: slice
    law: "InitialLaw"
    chain: Transitions


class InitialLaw(Parametric, ABC):
    """How the first state of each sequence is drawn. Instances never change.

    The defaults suit a law that has no parameters, and does not depend on the chain's. One that
    has `n_covariates` writes `log_laws_at` and `statistics_at`, as `StartTerms` describes.
    """

    stationary: ClassVar[bool] = False
    n_covariates = 0
    n_clusters = 1

    @abstractmethod
    def probabilities(self, chain: Transitions) -> np.ndarray:
        """Give the law, (K,). If it varies among sequences, give a typical one."""

    @property
    def argument(self) -> "str | np.ndarray | InitialLaw":
        """The `startprob` from which `HMM` makes this law again."""
        return self

    def with_startprob(self, startprob: object) -> object:
        """Give the `argument` of a model whose `startprob` is replaced."""
        return startprob

    def operator(self, chain: Transitions) -> Operator:
        """Join this law to `chain`, in the form that passes take."""
        return chain.operator(self.probabilities(chain))

    def sample_path(self, chain: Transitions, draw: Draw) -> np.ndarray:
        """Draw the states (n,) of some sequences."""
        return draw.path(chain, None if self.stationary else self.probabilities(chain))

    def update(self, first: FirstStates, held: Arrays) -> dict[str, np.ndarray]:
        """Fit this law's own parameters, as `Transitions.update` does."""
        return {}

    def gradient(self, first: FirstStates) -> dict[str, np.ndarray]:
        """Differentiate the first states' log-probability by this law's own parameters."""
        return {}

    def curvatures(self, first: FirstStates) -> dict[str, np.ndarray]:
        """Do as `Transitions.curvatures` does."""
        return {}

    def log_probability(self, chain: Transitions, first: np.ndarray) -> float:
        """Compute the log-probability of a prior's imagined first states, with weights (K,)."""
        return float(first[first > 0] @ np.log(self.probabilities(chain)[first > 0]))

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

    def for_terms(self, spread: Spread) -> Self:
        """Make a copy for a fit to start covariates with this `spread`."""
        return self

    @property
    def membership(self) -> "Options | None":
        """The part that start covariates act on: the law of the cluster, or of the first state."""
        return None

    def with_membership(self, membership: "Options") -> "InitialLaw":
        """Make a copy with another `membership`."""
        return membership

    def cluster_shares(self) -> np.ndarray:
        """Give each cluster's probability, (C,). A model without clusters is one cluster."""
        return np.ones(1)

    def cluster_parts(self, chain: Transitions) -> list[Cluster]:
        """Split this law and `chain` by cluster."""
        return [Cluster("", slice(0, chain.n_states), self, chain)]

    def members(self) -> dict[str, object]:
        """Give the members of a model file that hold this law."""
        return {"startprob": self.argument}

    def document(self, chain: Transitions) -> dict[str, object]:
        """Give the members of a model file that hold this law and `chain`."""
        kind = "iid" if chain.independent else "markov"
        return {"chain": kind, **self.members(), **chain.document()}


class Options(InitialLaw):
    """A law with parameters of its own, over states or over clusters."""

    @abstractmethod
    def shares(self) -> np.ndarray:
        """Give each option's probability, (G,), at typical covariates."""

    def log_laws_at(self, covariates: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def statistics_at(self, covariates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        raise NotImplementedError

    @property
    def membership(self) -> "Options":
        return self

    def probabilities(self, chain: Transitions) -> np.ndarray:
        return self.shares()

    def sample(self, draw: Draw) -> np.ndarray:
        """Draw an option (S,) for each sequence."""
        rows = draw.start_covariates
        laws = np.exp(self.log_laws_at(rows)) if self.n_covariates else self.shares()[None]
        return (cumulate(laws)[:, :-1] <= draw.rng.random((len(rows), 1))).sum(axis=1)


class FreeLaw(Options):
    """A probability `startprob` (K,) for each state."""

    domains = {"startprob": SIMPLEX}
    name: ClassVar[str] = "startprob"

    def shares(self) -> np.ndarray:
        return self.__dict__[self.name]

    @property
    def argument(self) -> np.ndarray:
        return self.shares()

    def update(self, first: FirstStates, held: Arrays) -> dict[str, np.ndarray]:
        return {self.name: first.weights}

    def gradient(self, first: FirstStates) -> dict[str, np.ndarray]:
        return {self.name: first.weights / np.where(self.shares() > 0, self.shares(), 1.0)}

    def scales(self) -> dict[str, np.ndarray]:
        return {self.name: np.sqrt(self.shares())}

    def take(self, states: np.ndarray) -> Self:
        return self.replace(**{self.name: self.shares()[states]})

    def members(self) -> dict[str, object]:
        return {self.name: self.shares().tolist()}


class ClusterWeights(FreeLaw):
    """A probability `cluster_weights` (C,) for each cluster."""

    domains = {"cluster_weights": SIMPLEX}
    name = "cluster_weights"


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
