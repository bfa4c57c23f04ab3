"""Negative binomial emissions."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.counts import LARGEST_TABLE, count_and_total, draw_counts
from hmmvt.emissions.independent import Independent, each_state
from hmmvt.emissions.special import deviance
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities import negative_binomial as kernels
from hmmvt.kernels.densities.categorical import count_symbols, look_up
from hmmvt.parameters.domains import NON_NEGATIVE, POSITIVE

# The dispersion has no sufficient statistic. So its score is summed at these offsets from the
# current log-dispersion, and a step goes to the root of the polynomial through them. One offset
# is 0, which makes the maximum an exact fixed point.
_OFFSETS = np.array([-1, -np.sqrt(0.5), 0, np.sqrt(0.5), 1])
_GRID = np.linspace(-1, 1, 129)
_INTERPOLATION = np.vander(_GRID, 5) @ np.linalg.inv(np.vander(_OFFSETS))
_POISSON_LIKE = 1e-8  # the least excess of variance over mean, as a share of the mean


def _distinct(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List values (M,) that cover the counts `x` (1, N), and give each count's place in them."""
    low, high = x.min(initial=2.0**53), x.max(initial=0)
    if high - low < x.size:
        return np.arange(low, high + 1), x - low
    values, places = np.unique(x, return_inverse=True)
    return values, places.reshape(x.shape).astype(np.float64)


def _deviance(x: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return deviance((sizes + x) / (sizes + means), (x - means) / (sizes + means))


def _log_pmf(values: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Tabulate the log-probabilities of `values` (M,), as (M, *means.shape)."""
    table = np.empty((len(values), means.size))
    kernels.log_pmf(values, means.flatten(), sizes.flatten(), table)
    return table.reshape(-1, *means.shape)


class NegativeBinomial(Independent):
    """Independent counts with variance ``mean + dispersion * mean**2``.

    Parameters
    ----------
    means, dispersions : array_like of shape (K, d)
        Flat lists mean d = 1. The dispersion is 1 / size, and near 0 gives the Poisson law.
    """

    means: np.ndarray
    dispersions: np.ndarray
    domains = {"means": NON_NEGATIVE, "dispersions": POSITIVE}
    support = Support(low=0, integer=True)
    _iteration_costs = 1.8, 2.3, 2.7
    _feature_simulation_cost = 128

    def __init__(self, means: ArrayLike, dispersions: ArrayLike) -> None:
        super().__init__(means=means, dispersions=dispersions)

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        values, places = _distinct(x)
        look_up(places, _log_pmf(values, self.means[:, j], 1 / self.dispersions[:, j]), out)

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        values, places = _distinct(x)
        counts = np.zeros((len(weights), len(values)))
        count_symbols(places, weights, counts)
        sizes = np.exp(-_OFFSETS) / self.dispersions[:, j, None]
        scores = np.empty(sizes.shape)
        kernels.scores(values, counts, self.means[:, j].copy(), sizes, scores)
        return {**count_and_total(x, weights), "scores": scores}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        count, average = statistics["count"], statistics["total"] / statistics["count"]
        means = np.where(held["means"], self.means, average)
        sizes = np.exp(-_OFFSETS) / self.dispersions[..., None]
        gain = _deviance(means[..., None], self.means[..., None], sizes)
        scores = sizes * (statistics["scores"] - count[..., None] * gain)
        rising = np.maximum.accumulate(-np.einsum("gn,kdn->kdg", _INTERPOLATION, scores), axis=2)
        steps = [np.interp(0, row, _GRID) for row in rising.reshape(-1, len(_GRID))]
        dispersions = self.dispersions * np.exp(np.reshape(steps, means.shape))
        least = np.minimum(_POISSON_LIKE / np.maximum(means, 1), self.dispersions)
        dispersions = np.clip(dispersions, least, np.maximum(1e8, self.dispersions))
        return {"means": means, "dispersions": np.where(means > 0, dispersions, np.nan)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        means = self.means
        variances = np.where(means > 0, means * (1 + self.dispersions * means), 1.0)
        return {
            "means": (statistics["total"] - statistics["count"] * means) / variances,
            "dispersions": statistics["scores"][..., len(_OFFSETS) // 2] / self.dispersions**2,
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        means, sizes = self.means, 1 / self.dispersions
        tail = 1 + means / sizes
        largest = (means + 10 * np.sqrt(means * tail) + 40 * tail).max()
        if largest * means.size > LARGEST_TABLE:
            rates = rng.gamma(sizes.take(states, axis=0), (means / sizes).take(states, axis=0))
            return rng.poisson(rates)
        log_pmf = np.moveaxis(_log_pmf(np.arange(largest), means, sizes), 0, 2)
        return draw_counts(log_pmf, states, rng)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        X = cls.support.checked(X)
        mean = np.maximum(np.nanmean(X, axis=0, dtype=np.float64), 1 / len(X))
        excess = np.maximum(np.nanvar(X, axis=0, dtype=np.float64) - mean, 0.3 * mean)
        return cls(each_state(mean, n_states), each_state(excess / mean**2, n_states))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {}  # the likelihood of counts is bounded, so nothing collapses

    def scales(self) -> dict[str, np.ndarray]:
        means, dispersions = self.means, self.dispersions
        return {
            "means": np.sqrt(means * (1 + dispersions * means)),
            "dispersions": np.sqrt(2) * (dispersions + 1 / np.maximum(means, 1e-12)),
        }

    def expectations(self) -> np.ndarray:
        return self.means

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import betaincc

        x, odds = np.floor(X[:, None, :]), self.means * self.dispersions
        below = betaincc(np.clip(x, 0, 1e300) + 1, 1 / self.dispersions, odds / (1 + odds))
        return np.where(x < 0, 0.0, below)
