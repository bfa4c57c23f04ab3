"""Gamma emissions."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.floors import relative_variance_floor
from hmmvt.emissions.independent import Independent, by_feature, each_state
from hmmvt.emissions.special import deviance, digamma_gap, inverse, stirling_remainder
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities import gamma as kernels
from hmmvt.parameters.domains import POSITIVE, PRECISION
from hmmvt.parameters.parametric import cached


class Gamma(Independent):
    """Independent gamma variables, with variance ``mean**2 / shape``.

    Parameters
    ----------
    means, shapes : array_like of shape (K, d)
        Flat lists mean d = 1. The usual scale parameter is mean / shape.
    """

    means: np.ndarray
    shapes: np.ndarray
    domains = {"means": POSITIVE, "shapes": PRECISION}
    support = Support(low=0, exclude_low=True, instead="zero-inflated-gamma")

    def __init__(self, means: ArrayLike, shapes: ArrayLike) -> None:
        super().__init__(means=means, shapes=shapes)

    @cached
    def _tables(self) -> np.ndarray:
        peaks = 0.5 * np.log(self.shapes / (2 * np.pi)) - stirling_remainder(self.shapes)
        return by_feature(self.means, 1 / self.means, np.log(self.means), self.shapes, peaks)

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        kernels.log_density(x, self._tables[j], out)

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        sums = np.empty((3, len(weights)))
        kernels.weighted_sums(x, self._tables[j], weights, np.empty(x.shape), sums)
        return {"count": sums[0], "total": sums[1], "deviance": sums[2]}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        count = statistics["count"]
        means = np.where(held["means"], self.means, statistics["total"] / count)
        before = statistics["deviance"] / count
        after = before - deviance(means / self.means, (means - self.means) / self.means)
        after = np.maximum(after, 1e-14 * before + 1e-40)  # less than this is rounding
        return {"means": means, "shapes": inverse(digamma_gap, after, 0.5 / after, -1.0)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        count, means, shapes = statistics["count"], self.means, self.shapes
        return {
            "means": (statistics["total"] / means - count) * shapes / means,
            "shapes": count * digamma_gap(shapes) - statistics["deviance"],
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = rng.standard_gamma(self.shapes.take(states, axis=0))
        return np.maximum(draws * (self.means / self.shapes).take(states, axis=0), 1e-300)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        means = each_state(np.nanmean(cls.support.checked(X), axis=0, dtype=np.float64), n_states)
        return cls(means, np.ones_like(means))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {"shapes": relative_variance_floor(X)}

    def scales(self) -> dict[str, np.ndarray]:
        return {"means": self.means / np.sqrt(self.shapes), "shapes": np.sqrt(2) * self.shapes}

    def expectations(self) -> np.ndarray:
        return self.means

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc

        return gammainc(self.shapes, np.maximum(X[:, None, :], 0) / self.means * self.shapes)
