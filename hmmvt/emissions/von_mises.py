"""Von Mises emissions, for angles."""

import numpy as np

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.circular import Circular, angle_variance_floor, points, wrapped
from hmmvt.emissions.special import inverse
from hmmvt.kernels.densities import gaussian as kernels
from hmmvt.parameters.domains import ANGLE, PRECISION


def _odds(concentrations: np.ndarray) -> np.ndarray:
    """Compute R / (1 - R) for the expected resultant length R, which rises from k / 2 to 2 k."""
    from scipy.special import i0e, i1e

    k, t = np.minimum(concentrations, 2e3), 1 / np.maximum(concentrations, 2e3)
    series = 2 / (t * (1 + t * (1 / 4 + t * (1 / 4 + t * 25 / 64)))) - 1
    return np.where(concentrations < 2e3, i1e(k) / (i0e(k) - i1e(k)), series)


class VonMises(Circular):
    """Independent angles, in radians.

    Parameters
    ----------
    means, concentrations : array_like of shape (K, d)
        Flat lists mean d = 1. Fitted means and samples lie between -pi and pi.
    """

    domains = {"means": ANGLE, "concentrations": PRECISION}
    _iteration_costs = 4.5, 0.73, 0.18

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        from scipy.special import i0e

        # The density is Gaussian in the chord from the mean.
        k = self.concentrations[:, j]
        factors, peaks = np.sqrt(k / 2).repeat(2).reshape(-1, 2), -np.log(2 * np.pi * i0e(k))
        kernels.diagonal_log_density(None, (0, 0), points(x), self._centres[j], factors, peaks, out)

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        """Sum 1, sin(x - mean) and 1 - cos(x - mean)."""
        moments, (cosines, sines) = np.zeros((3, len(weights), 2)), self._centres[j].T
        kernels.diagonal_moments((0, 0), points(x), self._centres[j], weights, moments)
        return {
            "count": moments[0, :, 0],
            "sine": cosines * moments[1, :, 1] - sines * moments[1, :, 0],
            "versine": moments[2].sum(axis=1) / 2,
        }

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        sine, versine = (statistics[name] / statistics["count"] for name in ("sine", "versine"))
        means, length, rest = self._direction(sine, versine, held["means"])
        return {"means": means, "concentrations": inverse(_odds, length / rest, length / rest, 1.0)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        expected = statistics["count"] / (1 + _odds(self.concentrations))
        return {
            "means": self.concentrations * statistics["sine"],
            "concentrations": expected - statistics["versine"],
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        means = self.means.take(states, axis=0)
        return wrapped(means + rng.vonmises(0.0, self.concentrations.take(states, axis=0)))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {"concentrations": angle_variance_floor(X)}

    def scales(self) -> dict[str, np.ndarray]:
        k = self.concentrations
        return {"means": np.sqrt(2 + k) / k, "concentrations": np.sqrt(2) * np.hypot(1, k)}

    def resultants(self) -> np.ndarray:
        return np.exp(1j * self.means) / (1 + 1 / _odds(self.concentrations))

    def cdf(self, X: np.ndarray) -> np.ndarray:
        """Compute the probability from -pi up to each angle, as (n, K, d)."""
        from scipy.stats import vonmises

        law = vonmises(self.concentrations, self.means)
        return np.clip(law.cdf(wrapped(X[:, None, :])) - law.cdf(-np.pi), 0, 1)
