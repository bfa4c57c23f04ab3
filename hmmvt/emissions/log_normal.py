"""Log-normal emissions."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.covariance import DiagonalForm
from hmmvt.emissions.floors import relative_variance_floor
from hmmvt.emissions.independent import Independent, each_state
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities.transforms import logarithms
from hmmvt.parameters.domains import POSITIVE, REAL
from hmmvt.parameters.parametric import cached


def logs_of(x: np.ndarray) -> np.ndarray:
    """Take the logarithms of one feature `x` (1, N)."""
    logs = np.empty(x.shape)
    logarithms(x, logs)
    return logs


class LogNormal(Independent):
    """Independent positive variables whose logarithms are normal.

    Parameters
    ----------
    mus, sigmas : array_like of shape (K, d)
        The mean and the standard deviation of log x. Flat lists mean d = 1.
    """

    mus: np.ndarray
    sigmas: np.ndarray
    domains = {"mus": REAL, "sigmas": POSITIVE}
    support = Support(low=0, exclude_low=True, instead="zero-inflated-log-normal")

    def __init__(self, mus: ArrayLike, sigmas: ArrayLike) -> None:
        super().__init__(mus=mus, sigmas=sigmas)

    @cached
    def variances(self) -> np.ndarray:
        """The variances of the logarithms, (K, d)."""
        return self.sigmas**2

    @cached
    def _forms(self) -> list[DiagonalForm]:
        variances = np.maximum(self.variances, 1e-300)
        return [DiagonalForm(self.mus[:, [j]], variances[:, [j]]) for j in range(self.n_features)]

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        logs = logs_of(x)
        self._forms[j].block_log_density(logs, out)
        out -= logs

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        sums = self._forms[j].block_statistics(logs_of(x), weights)
        return {name: value[:, 0] for name, value in sums.items()}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        shift, scatter = self._forms[0].shift_and_scatter(statistics, held["mus"])
        return {"mus": self.mus + shift, "sigmas": np.sqrt(scatter / statistics["count"])}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        first, second = (statistics[name] / self.sigmas**2 for name in ("first", "second"))
        return {"mus": first, "sigmas": (second - statistics["count"]) / self.sigmas}

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((len(states), self.n_features))
        return np.exp(self.mus.take(states, axis=0) + noise * self.sigmas.take(states, axis=0))

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        logs = np.log(cls.support.checked(X), dtype=np.float64)
        mus = each_state(np.nanmean(logs, axis=0), n_states)
        return cls(mus, np.ones_like(mus))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {"sigmas": np.sqrt(relative_variance_floor(X))}

    def scales(self) -> dict[str, np.ndarray]:
        return {"mus": self.sigmas, "sigmas": self.sigmas / np.sqrt(2)}

    def expectations(self) -> np.ndarray:
        return np.exp(self.mus + self.sigmas**2 / 2)

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(X[:, None, :], 0), dtype=np.float64)
        return ndtr((logs - self.mus) / self.sigmas)
