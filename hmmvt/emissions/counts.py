"""What families of counts share: their sums, a gradient, and sampling from a table."""

import numpy as np

from hmmvt.kernels.densities import poisson as kernels
from hmmvt.kernels.recursions.walk import cumulate, draw

LARGEST_TABLE = 20_000


def count_and_total(x: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Sum 1 and one feature `x` (1, N) with `weights` (K, N), each as (K,)."""
    sums = np.empty((2, len(weights), 1))
    kernels.weighted_sums(x, weights, sums)
    return {"count": sums[0, :, 0], "total": sums[1, :, 0]}


def odds_gradient(probs: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Differentiate a binomial log-likelihood by `probs`, where they are neither 0 nor 1."""
    variances = probs * (1 - probs)
    return (successes - trials * probs) / np.where(variances > 0, variances, np.inf)


def draw_counts(log_pmf: np.ndarray, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw (n, d) from the laws (K, d, M) of the counts 0 to M - 1.

    Inversion is fast, and with one seed, nearby parameters give nearly the same counts.
    """
    K, d, size = log_pmf.shape
    rows = np.arange(K * d).reshape(K, d).take(states, axis=0)
    draws = np.empty(rows.shape, np.int64)
    table = cumulate(np.ascontiguousarray(np.exp(log_pmf).reshape(-1, size)))
    draw(table, rows.ravel(), rng.random(rows.size), draws.ravel())
    return draws
