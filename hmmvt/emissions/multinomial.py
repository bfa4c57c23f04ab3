"""Multinomial emissions: a row of counts a step."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.categorical import Frequencies
from hmmvt.emissions.counts import LARGE_COUNT, large_log_pmf, large_shares_log_density
from hmmvt.emissions.support import Support, refuse_partial_steps
from hmmvt.errors import DataError
from hmmvt.kernels.densities import poisson as kernels
from hmmvt.parameters.domains import as_parameter
from hmmvt.parameters.parametric import brief, cached

_COUNTS = Support(low=0, integer=True)
_TYPICAL_TOTALS = 128


class Multinomial(Frequencies):
    """Counts in d categories. Each step's number of trials is its row's sum, taken as given.

    Parameters
    ----------
    probs : array_like of shape (K, d)
    trials : int or sequence of int, optional
        Used only to sample: the number of trials, or equally likely numbers. If it is left out,
        `fit` sets it from the data.
    """

    support = None  # type: ignore[assignment]
    _iteration_costs = 1.2, 0.091, 0.18

    def __init__(self, probs: ArrayLike, trials: ArrayLike | None = None) -> None:
        super().__init__(probs=probs)
        self.trials: int | tuple[int, ...] | None = None
        if trials is not None:
            given = as_parameter("trials", trials)
            if given.ndim > 1 or (given % 1).any() or given.min() < 0:
                raise ValueError(
                    f"trials must be a whole number or a list of them, not {brief(given)}"
                )
            self.trials = tuple(map(int, given)) if np.ptp(given) else int(given.flat[0])

    @property
    def settings(self) -> dict[str, object]:
        return {"trials": self.trials}

    @cached
    def filler(self) -> np.ndarray:
        return np.zeros(self.probs.shape[1])

    @cached
    def _log_probs(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.probs)

    def log_density(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        x = X.astype(np.float64)
        totals = x.sum(axis=1)
        if totals.max(initial=0) > LARGE_COUNT:
            joint = [large_log_pmf(x, totals[:, None] * probs).sum(axis=1) for probs in self.probs]
            return (joint - large_log_pmf(totals, totals)).T
        ways = gammaln(totals + 1) - gammaln(x + 1).sum(axis=1)
        return np.array([ways + xlogy(x, probs).sum(axis=1) for probs in self.probs]).T

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        totals = columns.sum(axis=0, keepdims=True)
        if totals.max() > LARGE_COUNT:
            large_shares_log_density(columns, self.probs, out)
            return
        # Poisson counts with rates `probs`, given their total, which is Poisson with rate 1.
        kernels.log_density(columns, self._log_probs, np.zeros(len(out)), out)
        kernels.log_density(totals, np.zeros((1, 1)), np.zeros(1), totals)
        out -= totals

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {"counts": np.einsum("nk,nd->kd", weights, X)}

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        sums = np.empty((2, *self.probs.shape))
        kernels.weighted_sums(columns, weights, sums)
        return {"counts": sums[1]}

    gradient = Frequencies.gradient  # a class with its own statistics inherits none

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.trials is None:
            raise ValueError("to sample, a Multinomial needs trials: Multinomial(probs, trials=10)")
        trials = rng.choice(np.atleast_1d(self.trials), len(states))
        return rng.multinomial(trials, self.probs.take(states, axis=0))

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        if X.shape[1] < 2:
            need = "multinomial data have a column of counts for each category"
            cure = "for one symbol a step, use emission='categorical'"
            raise DataError(f"{need}, but X has shape {X.shape}; {cure}", f"{need}; {cure}")
        family = cls(np.full((n_states, X.shape[1]), 1 / X.shape[1]))
        X = family.encode(X)
        # Starts lean a little towards the guess, and with many trials a little is too far.
        if (means := np.nanmean(X, axis=0, dtype=np.float64) + 0.5).sum() > LARGE_COUNT:
            family = cls(np.tile(means / means.sum(), (n_states, 1)))
        return family.completed(X)

    def completed(self, X: np.ndarray) -> Self:
        totals = np.sort(X.sum(axis=1, dtype=np.float64))
        totals = totals[~np.isnan(totals)]
        if self.trials is not None or not totals.size:
            return self
        size = min(len(totals), _TYPICAL_TOTALS)
        return self.replace(trials=totals[(2 * np.arange(size) + 1) * len(totals) // (2 * size)])

    def scales(self) -> dict[str, np.ndarray]:
        return {"probs": np.sqrt(self.probs / np.maximum(np.mean(self.trials or 1), 1))}

    def expectations(self) -> np.ndarray:
        return self.probs * (np.nan if self.trials is None else np.mean(self.trials))

    def encode(self, X: np.ndarray) -> np.ndarray:
        X = _COUNTS.checked(X)
        refuse_partial_steps(X, "leaves the multinomial's number of trials unknown")
        return X
