"""Von Mises emissions, for angles."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.floors import variance_floor
from hmmvt.emissions.independent import Independent
from hmmvt.emissions.special import inverse
from hmmvt.emissions.support import BadValue, Support
from hmmvt.kernels.densities import gaussian as kernels
from hmmvt.kernels.densities.transforms import on_circle
from hmmvt.parameters.domains import ANGLE, PRECISION

_RADIANS = Support(-4 * np.pi, 4 * np.pi)  # wide enough for any convention, but not for degrees


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return ANGLE.difference(angles, np.zeros(1))


def _points(x: np.ndarray) -> np.ndarray:
    points = np.empty((2, x.shape[1]))
    on_circle(x, points)
    return points


def _odds(concentrations: np.ndarray) -> np.ndarray:
    """Compute R / (1 - R) for the expected resultant length R, which rises from k / 2 to 2 k."""
    from scipy.special import i0e, i1e

    k, t = np.minimum(concentrations, 2e3), 1 / np.maximum(concentrations, 2e3)
    series = 2 / (t * (1 + t * (1 / 4 + t * (1 / 4 + t * 25 / 64)))) - 1
    return np.where(concentrations < 2e3, i1e(k) / (i0e(k) - i1e(k)), series)


class VonMises(Independent):
    """Independent angles, in radians.

    Parameters
    ----------
    means, concentrations : array_like of shape (K, d)
        Flat lists mean d = 1. Fitted means and samples lie between -pi and pi.
    """

    means: np.ndarray
    concentrations: np.ndarray
    domains = {"means": ANGLE, "concentrations": PRECISION}
    support = Support(-np.pi, np.pi)

    def __init__(self, means: Any, concentrations: Any) -> None:
        super().__init__(means=means, concentrations=concentrations)

    @cached_property
    def _centres(self) -> np.ndarray:
        """The means as points on the circle, (d, K, 2). The density is Gaussian in the chord."""
        return np.stack([np.cos(self.means.T), np.sin(self.means.T)], axis=2).copy()

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        from scipy.special import i0e

        own = self.concentrations[:, j]
        factors, peaks = np.sqrt(own / 2).repeat(2).reshape(-1, 2), -np.log(2 * np.pi * i0e(own))
        kernels.diagonal_log_density(_points(x), self._centres[j], factors, peaks, out)

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        """Sum 1, sin(x - mean) and 1 - cos(x - mean)."""
        moments, (cosines, sines) = np.zeros((3, len(weights), 2)), self._centres[j].T
        kernels.diagonal_moments(_points(x), self._centres[j], weights, moments)
        return {
            "count": moments[0, :, 0],
            "sine": cosines * moments[1, :, 1] - sines * moments[1, :, 0],
            "versine": moments[2].sum(axis=1) / 2,
        }

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        sine = np.where(held["means"], 0.0, statistics["sine"] / statistics["count"])
        versine = statistics["versine"] / statistics["count"]
        length = np.where(held["means"], np.maximum(1 - versine, 0), np.hypot(sine, 1 - versine))
        rest = np.where(held["means"], versine, (versine * (2 - versine) - sine**2) / (1 + length))
        odds = np.maximum(length, 1e-9) / np.maximum(rest, 1e-14 * versine + 1e-40)
        return {
            "means": _wrapped(self.means + np.arctan2(sine, 1 - versine)),
            "concentrations": inverse(_odds, odds, odds, 1.0),
        }

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        expected = statistics["count"] / (1 + _odds(self.concentrations))
        return {
            "means": self.concentrations * statistics["sine"],
            "concentrations": expected - statistics["versine"],
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        means = self.means.take(states, axis=0)
        return _wrapped(means + rng.vonmises(0.0, self.concentrations.take(states, axis=0)))

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        shape = (n_states, X.shape[1])
        family = cls(np.zeros(shape), np.ones(shape))
        family.encode(X)
        return family

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "concentrations": np.maximum(variance_floor(_wrapped(X - np.fmin.reduce(X))), 1e-28)
        }

    def scales(self) -> dict[str, np.ndarray]:
        k = self.concentrations
        return {"means": np.sqrt(2 + k) / k, "concentrations": np.sqrt(2) * np.hypot(1, k)}

    def cdf(self, X: np.ndarray) -> np.ndarray:
        """Compute the probability from -pi up to each angle, as (n, K, d)."""
        from scipy.stats import vonmises

        law = vonmises(self.concentrations, self.means)
        return np.clip(law.cdf(_wrapped(X[:, None, :])) - law.cdf(-np.pi), 0, 1)

    def encode(self, X: np.ndarray) -> np.ndarray:
        X = Support().checked(X)
        try:
            return _RADIANS.checked(X)
        except BadValue as bad:
            reason = "is more than two turns from 0; give angles in radians (numpy.radians)"
            raise BadValue(bad.value, bad.row, bad.column, reason) from None
