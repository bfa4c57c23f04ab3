"""Beta emissions, for proportions."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.floors import variance_floor
from hmmvt.emissions.independent import Independent, by_feature, each_state
from hmmvt.emissions.special import deviance, digamma_gap, stirling_remainder, trigamma_gap
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities import gamma as kernels
from hmmvt.parameters.domains import PRECISION, PROBABILITY
from hmmvt.parameters.parametric import cached

_BELOW_ONE = 1 - 2.0**-53
_INSIDE = Support(0, _BELOW_ONE, exclude_low=True)
_MOST_NEWTON_STEPS = 100


def _sides(means: np.ndarray) -> np.ndarray:
    """Stack the means of x and of 1 - x, as (2, K, d)."""
    return np.array([means, 1 - means])


def _deviances(average: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Compute the gamma deviances (2, K, d) of `average` and 1 - `average`, about `means`."""
    sides = _sides(means)
    return deviance(_sides(average) / sides, np.array([average - means, means - average]) / sides)


def _scores(
    means: np.ndarray, precisions: np.ndarray, average: np.ndarray, deviances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate the average log-density by logit(mean) and by log(precision)."""
    sides = _sides(means)
    gaps = digamma_gap(sides * precisions) - deviances
    by_mean = average - means + sides.prod(axis=0) * (gaps[0] - gaps[1])
    return precisions * by_mean, precisions * ((sides * gaps).sum(axis=0) - digamma_gap(precisions))


class Beta(Independent):
    """Independent proportions, with variance ``mean * (1 - mean) / (1 + precision)``.

    Parameters
    ----------
    means, precisions : array_like of shape (K, d)
        Flat lists mean d = 1. The usual shapes are ``mean * precision`` and
        ``(1 - mean) * precision``.
    """

    means: np.ndarray
    precisions: np.ndarray
    domains = {"means": PROBABILITY, "precisions": PRECISION}
    support = Support(0, 1, exclude_low=True, instead="zero-inflated-beta")
    _iteration_costs = 9.1, 0.73, 0.18

    def __init__(self, means: ArrayLike, precisions: ArrayLike) -> None:
        super().__init__(means=means, precisions=precisions)
        if self.means.min() == 0 or self.means.max() == 1:
            raise ValueError("means must lie strictly between 0 and 1")

    @cached
    def _tables(self) -> list[np.ndarray]:
        """Up to a constant, the density is that of two gamma variables, x and 1 - x."""
        sides, precisions = _sides(self.means), self.precisions
        peak = 0.5 * np.log(sides.prod(axis=0) * precisions / (2 * np.pi))
        peak += stirling_remainder(precisions) - stirling_remainder(sides * precisions).sum(axis=0)
        return [by_feature(m, 1 / m, np.log(m), m * precisions, peak / 2) for m in sides]

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        other = np.empty(out.shape)
        kernels.log_density(x, self._tables[0][j], out)
        kernels.log_density(1 - x, self._tables[1][j], other)
        out += other

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        sums, scratch = np.empty((2, 3, len(weights))), np.empty(x.shape)
        kernels.weighted_sums(x, self._tables[0][j], weights, scratch, sums[0])
        kernels.weighted_sums(1 - x, self._tables[1][j], weights, scratch, sums[1])
        return {"count": sums[0, 0], "total": sums[0, 1], "deviances": sums[:, 2].T}

    def _averages(self, statistics: Arrays, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return statistics["total"] / count, np.moveaxis(statistics["deviances"], 2, 0) / count

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Find the maximum by Fisher scoring, in logit(mean) and log(precision)."""
        average, before = self._averages(statistics, statistics["count"])
        average = np.minimum(average, _BELOW_ONE)
        # The deviances about the data's own average. Less than the bound is rounding.
        least = np.maximum(before - _deviances(average, self.means), 1e-14 * before + 1e-30)
        means = np.where(held["means"], self.means, average)
        spread = (_sides(means) * (least + _deviances(average, means))).sum(axis=0)
        precisions = np.where(held["precisions"], self.precisions, 0.5 / spread)
        for _ in range(_MOST_NEWTON_STEPS):
            u, v = _scores(means, precisions, average, least + _deviances(average, means))
            u, v = np.where(held["means"], 0.0, u), np.where(held["precisions"], 0.0, v)
            rest, (low, high) = 1 - means, trigamma_gap(_sides(means) * precisions)
            uu = precisions * means * rest + rest**2 * low + means**2 * high
            uv = np.where(held["means"] | held["precisions"], 0.0, rest * low - means * high)
            vv = low + high - trigamma_gap(precisions)
            step = np.array([vv * u - uv * v, uu * v - uv * u]) / (uu * vv - uv**2)
            size = np.abs(step).max(axis=0)
            odds, factor = np.exp(step / np.maximum(size, 1))
            means = np.minimum(means * odds / (rest + means * odds), _BELOW_ONE)
            precisions = precisions * factor
            if not (size > 1e-7).any():  # the next step would be this one's square
                break
        return {"means": means, "precisions": precisions}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        count, means = statistics["count"], self.means
        averages = self._averages(statistics, np.where(count > 0, count, 1.0))
        u, v = _scores(means, self.precisions, *averages)
        return {
            "means": count * u / (means * (1 - means)),
            "precisions": count * v / self.precisions,
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shapes = (_sides(self.means) * self.precisions).take(states, axis=1)
        return np.clip(rng.beta(*shapes), 1e-300, _BELOW_ONE)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        mean = np.nanmean(cls.support.checked(X), axis=0, dtype=np.float64)
        means = each_state(np.minimum(mean, 0.99), n_states)
        return cls(means, np.full_like(means, 2))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        # Data near 1 may be as finely spread as data near 0.
        return {"precisions": np.maximum(np.minimum(*map(variance_floor, (X, 1 - X))), 1e-28)}

    def scales(self) -> dict[str, np.ndarray]:
        means, precisions = self.means, self.precisions
        return {
            "means": np.sqrt(means * (1 - means) / (1 + precisions)),
            "precisions": np.sqrt(2) * precisions,
        }

    def expectations(self) -> np.ndarray:
        return self.means

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import betainc

        return betainc(*(_sides(self.means) * self.precisions), np.clip(X[:, None, :], 0, 1))

    def takes_as_is(self, X: np.ndarray) -> bool:
        return type(self).encode is Beta.encode and _INSIDE.admits(X)

    def encode(self, X: np.ndarray) -> np.ndarray:
        reason = (
            "is outside what this family emits: proportions below 1; for data with ones but no "
            "zeros, fit 1 - x with emission='zero-inflated-beta'"
        )
        return _INSIDE.checked(self.support.checked(X), reason)
