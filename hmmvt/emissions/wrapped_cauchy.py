"""Wrapped Cauchy emissions, for angles with heavy tails."""

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.circular import Circular, angle_variance_floor, points, wrapped
from hmmvt.emissions.independent import by_feature
from hmmvt.kernels.densities import wrapped_cauchy as kernels
from hmmvt.parameters.domains import ANGLE, PROBABILITY
from hmmvt.parameters.parametric import cached


class WrappedCauchy(Circular):
    """Independent angles, in radians, with a sharper peak and heavier tails than `VonMises`.

    Parameters
    ----------
    means, concentrations : array_like of shape (K, d)
        Flat lists mean d = 1. A concentration is the mean resultant length, often called rho: 0
        gives the uniform law, which a fit then keeps, and it must be below 1. Fitted means and
        samples lie between -pi and pi.
    """

    domains = {"means": ANGLE, "concentrations": PROBABILITY}
    _guessed_concentration = 0.01  # from a nearly uniform law, an update weighs all angles alike

    def __init__(self, means: ArrayLike, concentrations: ArrayLike) -> None:
        super().__init__(means, concentrations)
        if self.concentrations.max() == 1:
            raise ValueError("concentrations must be below 1, at which all angles are the same")

    @cached
    def _tables(self) -> np.ndarray:
        rho = self.concentrations
        peaks = np.log((1 - rho) * (1 + rho) / (2 * np.pi))
        return by_feature(np.cos(self.means), np.sin(self.means), rho, peaks)

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        kernels.log_density(points(x), self._tables[j], out)

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        sums = np.empty((4, len(weights)))
        kernels.weighted_sums(points(x), self._tables[j], weights, sums)
        return dict(zip(("count", "trust", "sine", "versine"), sums, strict=True))

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Take one step of iterative reweighting, which never lowers the likelihood."""
        sine, versine = (statistics[name] / statistics["trust"] for name in ("sine", "versine"))
        means, length, rest = self._direction(sine, versine, held["means"])
        rho = length / (1 + np.sqrt(np.minimum(rest, 1) * (1 + length)))
        rho = np.where(self.concentrations > 0, np.minimum(rho, 1 - 1e-15), 0.0)
        return {"means": means, "concentrations": rho}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        rho, count = self.concentrations, statistics["count"]
        pull = (1 - rho) * statistics["trust"] - statistics["versine"]
        return {
            "means": 2 * rho * statistics["sine"],
            "concentrations": 2 * (pull - count * rho / ((1 - rho) * (1 + rho))),
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rho = self.concentrations.take(states, axis=0)
        tangents = np.tan(np.pi * (rng.random(rho.shape) - 0.5)) * (1 - rho) / (1 + rho)
        return wrapped(self.means.take(states, axis=0) + 2 * np.arctan(tangents))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {"concentrations": np.sqrt(angle_variance_floor(X))}

    def scales(self) -> dict[str, np.ndarray]:
        rho = self.concentrations
        spread = (1 - rho) * (1 + rho) / np.sqrt(2)
        return {"means": spread / np.maximum(rho, 1e-9), "concentrations": spread}

    def resultants(self) -> np.ndarray:
        return self.concentrations * np.exp(1j * self.means)

    def cdf(self, X: np.ndarray) -> np.ndarray:
        """Compute the probability from -pi up to each angle, as (n, K, d)."""
        rho = self.concentrations

        def integral(angles: np.ndarray | float) -> np.ndarray:
            away = angles - self.means
            across = 1 - rho + 2 * rho * np.sin(away / 2) ** 2
            return (away / 2 + np.arctan2(rho * np.sin(away), across)) / np.pi

        return np.clip(integral(wrapped(X[:, None, :])) - integral(-np.pi), 0, 1)
