"""Binomial emissions."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.counts import (
    LARGE_COUNT,
    LARGEST_TABLE,
    draw_counts,
    large_shares_log_density,
    odds_gradient,
)
from hmmvt.emissions.independent import Independent, each_state
from hmmvt.emissions.support import BadValue, Support
from hmmvt.kernels.densities import poisson as kernels
from hmmvt.parameters.domains import PROBABILITY, as_parameter, frozen
from hmmvt.parameters.parametric import cached


class Binomial(Independent):
    """Independent counts of successes in a known number of trials.

    Parameters
    ----------
    probs : array_like of shape (K, d)
        The probability of success. A flat list means d = 1.
    trials : int or array_like of shape (d,)
        It is not learned. The name "binomial" takes each column's largest value, and
        "binomial-10" takes 10. For trials that vary by step, give `Multinomial` two columns:
        the successes and the failures.
    """

    probs: np.ndarray
    domains = {"probs": PROBABILITY}
    symbol_columns = ()
    _iteration_costs = 1.2, 0.36, 0.18

    def __init__(self, probs: ArrayLike, trials: ArrayLike) -> None:
        super().__init__(probs=probs)
        given, d = as_parameter("trials", trials), self.n_features
        if given.shape not in ((), (d,)):
            raise ValueError(
                f"trials must be one number, or one for each of the {d} features, but has shape "
                f"{given.shape}. For trials that vary by step, give two columns, the successes "
                "and the failures (trials - successes), and use emission='multinomial'"
            )
        if (wrong := (given % 1 > 0) | (given < 1) | (given >= 2**53)).any():
            raise ValueError(
                f"trials must be a whole number of at least 1, not {given[wrong][0]:g}"
            )
        self.trials = frozen(np.full(d, given, np.int64))
        self.support = Support(0, int(self.trials.max()), integer=True)
        self.enumerated_columns = tuple(range(d))

    @property
    def settings(self) -> dict[str, object]:
        trials = tuple(self.trials.tolist())
        return {"trials": trials if len(set(trials)) > 1 else trials[0]}

    @cached
    def _logs(self) -> np.ndarray:
        """The logarithms of success and of failure, (d, K, 2)."""
        with np.errstate(divide="ignore"):
            return np.array([np.log(self.probs), np.log1p(-self.probs)]).T.copy()

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        outcomes = np.concatenate([x, self.trials[j] - x])
        if self.trials[j] > LARGE_COUNT:
            probs = self.probs[:, j]
            large_shares_log_density(outcomes, np.column_stack([probs, 1 - probs]), out)
        else:
            # Up to a constant, successes and failures are two Poisson counts.
            constant = np.array([-math.lgamma(self.trials[j] + 1)] * len(out))
            kernels.log_density(outcomes, self._logs[j], constant, out)

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return {"probs": np.minimum(statistics["total"] / (statistics["count"] * self.trials), 1)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        return {
            "probs": odds_gradient(
                self.probs, statistics["total"], statistics["count"] * self.trials
            )
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        from scipy.special import gammaln, xlog1py, xlogy

        if self.support.high * self.probs.size > LARGEST_TABLE:
            return rng.binomial(self.trials, self.probs.take(states, axis=0))
        x, n, p = np.arange(self.support.high + 1), self.trials[:, None], self.probs[..., None]
        ways = gammaln(n + 1) - gammaln(x + 1) - gammaln(np.maximum(n - x + 1, 0))
        return draw_counts(ways + xlogy(x, p) + xlog1py(np.maximum(n - x, 0), -p), states, rng)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int, trials: ArrayLike | None = None) -> Self:
        X = Support(low=0, integer=True).checked(X)
        trials = np.maximum(np.fmax.reduce(X), 1) if trials is None else trials
        family = cls(each_state(np.full(X.shape[1], 0.5), n_states), trials)
        # Starts lean a little towards the guess, and with many trials a little is too far.
        pooled = (np.nanmean(X, axis=0, dtype=np.float64) + 0.5) / (family.trials + 1)
        probs = np.where(family.trials > LARGE_COUNT, np.fmin(pooled, 1), 0.5)
        return family.replace(probs=each_state(probs, n_states))

    def scales(self) -> dict[str, np.ndarray]:
        return {"probs": np.sqrt(self.probs * (1 - self.probs) / self.trials)}

    def expectations(self) -> np.ndarray:
        return self.probs * self.trials

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.stats import binom

        return binom.cdf(X[:, None, :], self.trials, self.probs)

    def encode(self, X: np.ndarray) -> np.ndarray:
        X = self.support.checked(X)
        for j in np.flatnonzero(self.trials < self.support.high).tolist():
            if (above := X[:, j] > self.trials[j]).any():
                row = above.argmax()
                raise BadValue(X[row, j], row, j, f"exceeds the column's {self.trials[j]} trials")
        return X
