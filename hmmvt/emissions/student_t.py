"""Student-t emissions."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.floors import variance_floor
from hmmvt.emissions.independent import Independent, by_feature, each_state
from hmmvt.emissions.special import digamma_gap, inverse, stirling_remainder
from hmmvt.kernels.densities import student as kernels
from hmmvt.parameters.domains import POSITIVE, REAL
from hmmvt.parameters.parametric import cached

# Normal data would raise the degrees of freedom without end, and tied data would lower them.
_FEWEST_DFS, _MOST_DFS = 0.2, 200.0


def _expected_deviance(dfs: np.ndarray) -> np.ndarray:
    return digamma_gap(dfs / 2) - digamma_gap((dfs + 1) / 2)


class StudentT(Independent):
    """Independent Student-t variables, for data with outliers.

    Parameters
    ----------
    locations, spreads, dfs : array_like of shape (K, d)
        ``(x - location) / spread`` has a t law with `dfs` degrees of freedom. Flat lists mean
        d = 1, and one number serves as every entry of `dfs`. A fit keeps `dfs` in [0.2, 200].
    """

    locations: np.ndarray
    spreads: np.ndarray
    dfs: np.ndarray
    domains = {"locations": REAL, "spreads": POSITIVE, "dfs": POSITIVE}
    _iteration_costs = 4.5, 0.18, 0.18

    def __init__(self, locations: ArrayLike, spreads: ArrayLike, dfs: ArrayLike) -> None:
        super().__init__(locations=locations, spreads=spreads, dfs=dfs)

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        if name == "dfs" and array.ndim == 0:
            return np.full(self.locations.shape, array)
        return super()._shaped(name, array)

    @cached
    def filler(self) -> np.ndarray:
        return self.locations[0]

    @cached
    def log_peaks(self) -> np.ndarray:
        """The log-density at each location, (K, d)."""
        half = self.dfs / 2
        peaks = stirling_remainder(half + 0.5) - stirling_remainder(half) - np.log(self.spreads)
        return peaks + (half * np.log1p(1 / self.dfs) - 0.5 * np.log(2 * np.pi * np.e))

    @cached
    def _tables(self) -> np.ndarray:
        return by_feature(self.locations, 1 / self.spreads, self.dfs, self.log_peaks)

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        kernels.log_density(x, self._tables[j], out)

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        sums = np.empty((5, len(weights)))
        kernels.weighted_sums(x, self._tables[j], weights, sums)
        return dict(zip(("count", "trust", "first", "second", "deviance"), sums, strict=True))

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Take one improving step, in forms that need far fewer steps than plain EM."""
        trust, first, second = statistics["trust"], statistics["first"], statistics["second"]
        shift = np.where(held["locations"], 0.0, first / trust)
        stretch = np.sqrt(np.maximum(second - shift * first, 1e-14 * second) / trust)
        stretch = np.where(held["spreads"], 1.0, stretch)
        observed = np.maximum(statistics["deviance"] / statistics["count"], 1e-12)
        dfs = inverse(_expected_deviance, observed, self.dfs, -1.5)
        # The sums judge the tails by the old location and spread, so count only if those hold.
        reach = np.exp(np.maximum(1 - 2 * np.hypot(shift, np.log(stretch)), 0))
        dfs = np.clip(dfs, self.dfs / reach, self.dfs * reach)
        return {
            "locations": self.locations + shift * self.spreads,
            "spreads": self.spreads * stretch,
            "dfs": np.clip(dfs, np.minimum(self.dfs, _FEWEST_DFS), np.maximum(self.dfs, _MOST_DFS)),
        }

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        count = statistics["count"]
        return {
            "locations": statistics["first"] / self.spreads,
            "spreads": (statistics["second"] - count) / self.spreads,
            "dfs": (count * _expected_deviance(self.dfs) - statistics["deviance"]) / 2,
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # The polar form (Bailey, 1994) takes exactly two uniform numbers a value.
        dfs = self.dfs.take(states, axis=0)
        radial, angular = rng.random((2, *dfs.shape))
        squares = dfs * np.expm1(np.minimum(-2 * np.log1p(-radial) / dfs, 300))
        draws = np.sqrt(squares) * np.cos(np.pi * angular)
        return self.locations.take(states, axis=0) + draws * self.spreads.take(states, axis=0)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        X = cls.support.checked(X).astype(np.float64)
        centre = np.nanmedian(X, axis=0)
        spread = np.maximum(np.nanmean(np.abs(X - centre), axis=0), np.sqrt(variance_floor(X)))
        return cls(each_state(centre, n_states), each_state(spread, n_states), 8.0)

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {"spreads": np.sqrt(variance_floor(X))}

    def parameter_ceilings(self) -> dict[str, float]:
        """Keep extrapolation from passing the bound that `update` observes."""
        return {"dfs": max(_MOST_DFS, self.dfs.max())} if self.trusted_update else {}

    def scales(self) -> dict[str, np.ndarray]:
        spreads, dfs = self.spreads, self.dfs
        return {"locations": spreads, "spreads": spreads, "dfs": dfs * (1 + 0.8 * dfs)}

    def expectations(self) -> np.ndarray:
        return np.where(self.dfs > 1, self.locations, np.nan)

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import stdtr

        return stdtr(self.dfs, (X[:, None, :] - self.locations) / self.spreads)
