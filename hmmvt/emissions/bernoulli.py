"""Bernoulli emissions."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.binomial import Binomial
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities import bernoulli as kernels


class Bernoulli(Binomial):
    """Independent zeros and ones, or booleans.

    Parameters
    ----------
    probs : array_like of shape (K, d)
        The probability of a 1. A flat list means d = 1.
    """

    support = Support(0, 1, integer=True)

    def __init__(self, probs: ArrayLike) -> None:
        super().__init__(probs, 1)

    @property
    def settings(self) -> dict[str, object]:
        return {}

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        kernels.log_density(columns, self._logs, out)

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        K, d = self.probs.shape
        sums = np.zeros((K + 3, d + 1))
        kernels.add_weighted_sums(columns, weights, sums)
        return {"count": sums[:K, d:].repeat(d, axis=1), "total": sums[:K, :d]}

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        probs = self.probs.take(states, axis=0)
        return (rng.random(probs.shape) < probs).astype(np.int64)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int, trials: ArrayLike | None = None) -> Self:
        return cls(np.full((n_states, cls.support.checked(X).shape[1]), 0.5))
