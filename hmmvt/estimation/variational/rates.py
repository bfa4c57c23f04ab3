"""Gamma laws, for the rates of Poisson and exponential families."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, gammaincinv, gammaln

from hmmvt.emissions.exponential import Exponential
from hmmvt.emissions.floors import local_wait
from hmmvt.emissions.poisson import Poisson
from hmmvt.estimation.variational.base import Law, Marginal, Typical
from hmmvt.parameters.parametric import Arrays

Rated = Poisson | Exponential

_JEFFREYS = 0.5
_WEAK = 0.01  # of a mean wait


def gamma_divergence(
    shape: np.ndarray, rate: np.ndarray, prior_shape: np.ndarray, prior_rate: np.ndarray
) -> float:
    """Sum the Kullback-Leibler divergences of gamma laws from their priors."""
    shapes = (shape - prior_shape) * digamma(shape) - gammaln(shape) + gammaln(prior_shape)
    ratio = prior_rate / rate
    return float(np.add.reduce(shapes - prior_shape * np.log(ratio) + shape * (ratio - 1), None))


def _averages(family: Rated, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give each feature's mean, (K, d); 1 where the data hold only zeros."""
    sums = family.statistics(X, weights)
    return np.divide(
        sums["total"], sums["count"], np.ones(family.rates.shape), where=sums["total"] > 0
    )


@dataclass
class Counts(Law[Rated]):
    """For Poisson families: as if so many `events` had been seen in this `exposure`, (K, d)."""

    events: np.ndarray
    exposure: np.ndarray

    @classmethod
    def prior(cls, family: Rated, X: np.ndarray, weights: np.ndarray) -> Self:
        sums = family.statistics(X, weights)
        return cls(1 + sums["total"], weights.sum(axis=0)[:, None] + 0 * sums["count"])

    @classmethod
    def weak_prior(cls, family: Rated, X: np.ndarray, weights: np.ndarray) -> Self:
        means = _averages(family, X, weights)
        return cls(np.full(means.shape, _JEFFREYS), _JEFFREYS / means)

    def updated(self, family: Rated, sums: Arrays) -> Self:
        return type(self)(self.events + sums["total"], self.exposure + sums["count"])

    def mean(self) -> dict[str, np.ndarray]:
        return {"rates": self.events / self.exposure}

    def centred_on(self, values: Arrays) -> Self:
        return type(self)(values["rates"] * self.exposure, self.exposure)

    def typical(self, family: Rated) -> Typical:
        rates = np.exp(digamma(self.events)) / self.exposure
        return Typical({"rates": rates}, rates - self.events / self.exposure)

    def divergence(self, prior: Self) -> float:
        return gamma_divergence(self.events, self.exposure, prior.events, prior.exposure)

    def marginals(self) -> dict[str, Marginal]:
        deviation = np.sqrt(self.events) / self.exposure
        return {"rates": Marginal(deviation, lambda p: gammaincinv(self.events, p) / self.exposure)}


@dataclass
class Waits(Counts):
    """For exponential families, in which each step is one event."""

    @classmethod
    def prior(cls, family: Rated, X: np.ndarray, weights: np.ndarray) -> Self:
        means, strengths = _averages(family, X, weights), weights.sum(axis=0)[:, None]
        return cls(1 + strengths + 0 * means, strengths * means)

    @classmethod
    def weak_prior(cls, family: Rated, X: np.ndarray, weights: np.ndarray) -> Self:
        local = [local_wait(column, family.n_states) for column in X[weights[:, 0] > 0].T]
        means = np.minimum(_averages(family, X, weights), local)
        return cls(np.full(means.shape, _JEFFREYS), _WEAK * means)

    def updated(self, family: Rated, sums: Arrays) -> Self:
        return type(self)(self.events + sums["count"], self.exposure + sums["total"])

    def centred_on(self, values: Arrays) -> Self:
        return type(self)(self.events, self.events / values["rates"])

    def typical(self, family: Rated) -> Typical:
        return Typical(self.mean(), digamma(self.events) - np.log(self.events))
