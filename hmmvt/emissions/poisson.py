"""Poisson emissions."""

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.emissions.counts import LARGE_COUNT, LARGEST_TABLE, draw_counts, large_log_pmf
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities import poisson as kernels
from hmmvt.parameters.domains import NON_NEGATIVE
from hmmvt.parameters.parametric import cached


class Poisson(Emission):
    """Independent Poisson counts in each state.

    Parameters
    ----------
    rates : array_like of shape (K, d)
        A flat list means d = 1.
    """

    rates: np.ndarray
    domains = {"rates": NON_NEGATIVE}
    support = Support(low=0, integer=True)
    marginalises = True
    _iteration_costs = 1.8, 0.18, 0.091

    def __init__(self, rates: ArrayLike) -> None:
        super().__init__(rates=rates)
        if self.rates.ndim != 2:
            raise ValueError(f"rates must have shape (K, d), not {self.rates.shape}")

    @property
    def n_features(self) -> int:
        return self.rates.shape[1]

    @cached
    @np.errstate(divide="ignore")
    def _log_rates(self) -> np.ndarray:
        return np.log(self.rates)

    def log_density(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        x = X[:, None, :].astype(np.float64)
        if self.rates.max() > LARGE_COUNT:
            return np.nansum(large_log_pmf(x, self.rates), axis=2)
        return np.nansum(xlogy(x, self.rates) - self.rates - gammaln(x + 1), axis=2)

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        totals = np.add.reduce(self.rates, 1)
        if max(totals.tolist()) <= LARGE_COUNT:
            kernels.log_density(columns, self._log_rates, totals, out)
        else:
            out[...] = 0
            exposures = np.ones((1, out.shape[1]))
            kernels.add_large_log_density(columns, exposures, np.array(self.rates), out)

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "count": np.einsum("nk,nd->kd", weights, ~np.isnan(X)),
            "total": np.einsum("nk,nd->kd", weights, np.nan_to_num(X)),
        }

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        sums = np.empty((2, *self.rates.shape))
        kernels.weighted_sums(columns, weights, sums)
        return {"count": sums[0], "total": sums[1]}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return {"rates": statistics["total"] / statistics["count"]}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        rates = np.where(self.rates > 0, self.rates, 1.0)
        return {"rates": statistics["total"] / rates - statistics["count"]}

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        largest = self.rates.max()
        if largest * self.rates.size > LARGEST_TABLE:
            return rng.poisson(self.rates.take(states, axis=0))
        counts = np.arange(1, largest + 10 * np.sqrt(largest) + 20)
        log_ratios = self._log_rates[..., None] - np.log(counts)
        log_pmf = np.pad(log_ratios.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        return draw_counts(log_pmf - self.rates[..., None], states, rng)

    def expectations(self) -> np.ndarray:
        return self.rates

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.stats import poisson

        return poisson.cdf(X[:, None, :], self.rates)
