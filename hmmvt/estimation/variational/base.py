"""What variational Bayes asks of the law of one family's parameters, and the pass under it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Self

import numpy as np

from hmmvt.emissions.base import Emission, Family
from hmmvt.emissions.nested import StandIn
from hmmvt.parameters.parametric import Arrays


class Typical(NamedTuple):
    """A family's `values` at which its log-density is the expected one, but for linear terms.

    Those are `offsets`, (K, d) for each feature that is seen or (K, 1) for the whole step, and any
    `slopes` (K, 1) on the sum of the features.
    """

    values: dict[str, np.ndarray]
    offsets: np.ndarray
    slopes: np.ndarray | None = None


class Marginal(NamedTuple):
    """The standard deviation of each entry of a parameter, and its quantile at any probability."""

    deviation: np.ndarray
    quantile: Callable[[float], np.ndarray]


class Law(ABC, Generic[Family]):
    """A conjugate prior or posterior. Subclasses are dataclasses of arrays, which never change.

    `family` is always the one whose parameters the law is for.
    """

    @classmethod
    @abstractmethod
    def prior(cls, family: Family, X: np.ndarray, weights: np.ndarray) -> Self:
        """Make the prior that imagines the steps `X` (m, d), with `weights` (m, K)."""

    @classmethod
    @abstractmethod
    def weak_prior(cls, family: Family, X: np.ndarray, weights: np.ndarray) -> Self:
        """Make the default prior, from steps whose `weights` sum to 1 in each state."""

    def expected_sums(self, family: Family, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Give the statistics that `family` expects of `counts` (K, 1) steps in each state."""
        return {"count": counts, "total": counts * family.expectations()}

    @abstractmethod
    def updated(self, family: Family, sums: Arrays) -> Self:
        """Give the posterior of this prior, after the statistics that `family` gathered."""

    @abstractmethod
    def mean(self) -> dict[str, np.ndarray]:
        """Give the mean of each parameter."""

    @abstractmethod
    def centred_on(self, values: Arrays) -> Self:
        """Give the law of the same strength that has these means."""

    @abstractmethod
    def typical(self, family: Family) -> Typical:
        """Describe the expected log-density."""

    @abstractmethod
    def divergence(self, prior: Self) -> float:
        """Compute the Kullback-Leibler divergence of this law from `prior`."""

    @abstractmethod
    def marginals(self) -> dict[str, Marginal]:
        """Describe each parameter's entries."""

    def pooled(
        self, family: Family, sums: Arrays, kept: int, emptied: int
    ) -> dict[str, np.ndarray]:
        """Hand one state's statistics to another."""
        return {name: handed_over(value, kept, emptied) for name, value in sums.items()}


def handed_over(by_state: np.ndarray, kept: int, emptied: int) -> np.ndarray:
    """Add one state's row to another's, and clear it."""
    result = by_state.copy()
    result[kept] += result[emptied]
    result[emptied] = 0.0
    return result


class Expected(StandIn):
    """An `emission` at typical values, and the linear `terms` for each part's columns."""

    def __init__(self, emission: Emission, terms: list[tuple[list[int], Typical]]) -> None:
        self.emission, self.terms = emission, terms
        self.offsets = sum(np.add.reduce(term.offsets, 1, keepdims=True) for _, term in terms)

    def log_density(self, X: np.ndarray) -> np.ndarray:
        """Compute it for steps (n, d) that may lack some features, as (n, K)."""
        result = self.emission.log_density(X)
        for columns, (_, offsets, slopes) in self.terms:
            seen = ~np.isnan(X[:, columns])
            result += (seen if offsets.shape[1] > 1 else seen.any(axis=1)[:, None]) @ offsets.T
            if slopes is not None:
                result += np.nansum(X[:, columns], axis=1)[:, None] * slopes.T
        return result

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        self.emission.block_log_density(columns, out)
        out += self.offsets
        for features, (_, _, slopes) in self.terms:
            if slopes is not None:
                out += slopes * columns[features].sum(axis=0)
