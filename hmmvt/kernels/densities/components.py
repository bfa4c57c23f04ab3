"""The M components of each of K states. Row k * M + m of `parts` (K * M, N) is a log-density."""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.simd.elementary import exp, log
from hmmvt.kernels.simd.vector import LANES, Vector, broadcast, load, maximum, store, where


@inlined
def _exponentiate(parts: np.ndarray, log_shares: np.ndarray, k: int, column: int) -> Vector:
    """Turn a state's parts into its terms over the largest; give that one's log, and their sum."""
    n_parts = log_shares.shape[1]
    peak, total = broadcast(-np.inf), broadcast(0.0)
    for m in range(n_parts):
        peak = maximum(load(parts, k * n_parts + m, column) + log_shares[k, m], peak)
    for m in range(n_parts):
        term = exp((load(parts, k * n_parts + m, column) + log_shares[k, m]) - peak)
        store(parts, k * n_parts + m, column, term)
        total += term
    return peak, total


@kernel
def combine(parts: np.ndarray, log_shares: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N) with each state's log-density, using up `parts`."""
    for k in range(out.shape[0]):
        for column in range(0, out.shape[1], LANES):
            peak, total = _exponentiate(parts, log_shares, k, column)
            store(out, k, column, peak + log(total))


@kernel
def share_out(parts: np.ndarray, log_shares: np.ndarray, weights: np.ndarray) -> None:
    """Replace `parts` by each component's share of its state's `weights` (K, N)."""
    n_parts = log_shares.shape[1]
    for k in range(weights.shape[0]):
        for column in range(0, weights.shape[1], LANES):
            total = _exponentiate(parts, log_shares, k, column)[1]
            factor = where(total > 0.0, load(weights, k, column) / total, 0.0)
            for row in range(k * n_parts, (k + 1) * n_parts):
                store(parts, row, column, load(parts, row, column) * factor)
