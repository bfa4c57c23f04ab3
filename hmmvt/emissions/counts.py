"""What families of counts share: sums, a gradient, sampling, and densities of large counts."""

import numpy as np

from hmmvt.emissions.special import deviance, stirling_remainder
from hmmvt.kernels.densities import poisson as kernels
from hmmvt.kernels.recursions.walk import cumulate, draw

LARGEST_TABLE = 20_000
LARGE_COUNT = 1e5  # up to here, the quick form of a log-density is right to about 1e-9


def large_log_pmf(x: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Compute Poisson log-probabilities in a form in which large counts do not cancel."""
    n = np.maximum(x, 1)
    depth = 0.5 * np.log(2 * np.pi * n) + stirling_remainder(n)
    return np.where(x == 0, -rates, -depth - n * deviance(rates / n, (rates - n) / n))


def large_shares_log_density(columns: np.ndarray, probs: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N) with the multinomial log-density of large counts `columns` (d, N).

    They are Poisson counts whose rates are `probs` (K, d) times their total, given that total.
    """
    totals = columns.sum(axis=0, keepdims=True)
    of_totals = np.zeros(totals.shape)
    kernels.add_large_log_density(totals, totals, np.ones((1, 1)), of_totals)
    out[...] = -of_totals
    kernels.add_large_log_density(columns, totals, np.array(probs), out)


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
