"""Dirichlet laws: for a chain's probabilities, and for families whose parameters are shares."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import betaincinv, digamma, gammaln

from hmmvt.emissions.categorical import Frequencies
from hmmvt.emissions.multinomial import Multinomial
from hmmvt.estimation.variational.base import Law, Marginal, Typical
from hmmvt.parameters.parametric import Arrays, cached

_JEFFREYS = 0.5
_LOWEST_LOG = -500.0  # of a weight, so that an allowed event stays possible


@dataclass
class Dirichlet:
    """A law for each row of probabilities, along the last axis. A count of 0 rules an event out."""

    counts: np.ndarray

    @cached
    def _totals(self) -> np.ndarray:
        return np.add.reduce(self.counts, -1, keepdims=True)

    @cached
    def _positive(self) -> np.ndarray:
        return self.counts + (self.counts == 0)

    @cached
    def _logs(self) -> np.ndarray:
        return digamma(self._positive) - digamma(self._totals)

    @cached
    def log_normaliser(self) -> float:
        total = np.add.reduce(gammaln(self._positive), None)
        return total - np.add.reduce(gammaln(self._totals), None)

    def plus(self, counts: np.ndarray) -> Self:
        """Give the posterior after these `counts`."""
        return type(self)(self.counts + counts * (self.counts > 0))

    def shares(self) -> np.ndarray:
        """Give the mean probabilities."""
        return self.counts / self._totals

    def with_shares(self, shares: np.ndarray) -> Self:
        """Give the law of the same strength that has these means."""
        return type(self)(shares * self._totals)

    def weights(self) -> np.ndarray:
        """Give the exponentials of the expected log-probabilities, which sum to less than 1."""
        return np.exp(np.maximum(self._logs, _LOWEST_LOG)) * (self.counts > 0)

    def divergence(self, prior: Self) -> float:
        """Compute the Kullback-Leibler divergence of this law from `prior`."""
        gained = np.vdot(self.counts - prior.counts, self._logs)
        return float(gained + prior.log_normaliser - self.log_normaliser)

    def marginal(self) -> Marginal:
        """Describe each probability, whose own law is a beta law."""
        shares, others = self.shares(), self._totals - self.counts
        certain = (self.counts == 0) | (others <= 0)
        return Marginal(
            np.sqrt(shares * (1 - shares) / (self._totals + 1)),
            lambda level: np.where(certain, shares, betaincinv(self.counts, others, level)),
        )


@dataclass
class Shares(Dirichlet, Law[Frequencies]):
    """For categorical and multinomial families."""

    @classmethod
    def prior(cls, family: Frequencies, X: np.ndarray, weights: np.ndarray) -> Self:
        seen = ~np.isnan(X).all(axis=1)
        flat = cls(1.0 * (cls._shares_of(family.probs) > 0))
        return flat.updated(family, family.statistics(X[seen], weights[seen]))

    @classmethod
    def weak_prior(cls, family: Frequencies, X: np.ndarray, weights: np.ndarray) -> Self:
        return cls(_JEFFREYS * (cls._shares_of(family.probs) > 0))

    @staticmethod
    def _shares_of(probs: np.ndarray) -> np.ndarray:
        return probs

    def expected_sums(self, family: Frequencies, counts: np.ndarray) -> dict[str, np.ndarray]:
        return {"counts": counts * family.probs * np.mean(getattr(family, "trials", None) or 1)}

    def updated(self, family: Frequencies, sums: Arrays) -> Self:
        return self.plus(sums["counts"])

    def mean(self) -> dict[str, np.ndarray]:
        return {"probs": self.shares()}

    def centred_on(self, values: Arrays) -> Self:
        return self.with_shares(self._shares_of(values["probs"]))

    def typical(self, family: Frequencies) -> Typical:
        weights = self.weights()
        totals = weights.sum(axis=1, keepdims=True)
        values, logs = {"probs": weights / totals}, np.log(totals)
        if type(family) is Multinomial:
            return Typical(values, 0 * logs, logs)
        return Typical(values, logs)

    def marginals(self) -> dict[str, Marginal]:
        return {"probs": self.marginal()}


@dataclass
class Successes(Shares):
    """For binomial and Bernoulli families: the successes and failures, (K, d, 2)."""

    @staticmethod
    def _shares_of(probs: np.ndarray) -> np.ndarray:
        return np.stack([probs, 1 - probs], axis=-1)

    expected_sums = Law.expected_sums

    def updated(self, family: Any, sums: Arrays) -> Self:
        failures = np.maximum(sums["count"] * family.trials - sums["total"], 0.0)
        return self.plus(np.stack([sums["total"], failures], axis=-1))

    def mean(self) -> dict[str, np.ndarray]:
        return {"probs": self.shares()[..., 0]}

    def typical(self, family: Any) -> Typical:
        weights = self.weights()
        totals = weights.sum(axis=-1)
        return Typical({"probs": weights[..., 0] / totals}, family.trials * np.log(totals))

    def marginals(self) -> dict[str, Marginal]:
        both = self.marginal()
        return {"probs": Marginal(both.deviation[..., 0], lambda p: both.quantile(p)[..., 0])}
