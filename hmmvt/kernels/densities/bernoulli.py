"""Bernoulli log-densities and sums over `columns` (d, N), with N a multiple of `LANES`.

Each works on four states at a time, so that four sums are in flight. A last group that is short
repeats the last state.
"""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.vector import LANES, broadcast, lane_sum, load, multiply_add, store, where

_STRIP = 256  # columns, so that a strip of every feature stays in the first-level cache


@kernel
def log_density(columns: np.ndarray, logs: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N), from the `logs` (d, K, 2) of the probabilities of a 1 and of a 0."""
    last = out.shape[0] - 1
    for low in range(0, columns.shape[1], _STRIP):
        for k in range(0, last + 1, 4):
            k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
            for column in range(low, min(low + _STRIP, columns.shape[1]), LANES):
                a = b = c = d = broadcast(0.0)
                for j in range(columns.shape[0]):
                    present = load(columns, j, column) > 0.5
                    a += where(present, logs[j, k, 0], logs[j, k, 1])
                    b += where(present, logs[j, k1, 0], logs[j, k1, 1])
                    c += where(present, logs[j, k2, 0], logs[j, k2, 1])
                    d += where(present, logs[j, k3, 0], logs[j, k3, 1])
                store(out, k, column, a)
                store(out, k1, column, b)
                store(out, k2, column, c)
                store(out, k3, column, d)


@kernel
def add_weighted_sums(columns: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Add to `sums` (K + 3, d + 1) the weighted sums of each feature, and then of 1.

    The last three rows take what a short group repeats.
    """
    last, n_features = weights.shape[0] - 1, columns.shape[0]
    for low in range(0, columns.shape[1], _STRIP):
        for k in range(0, last + 1, 4):
            k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
            for j in range(n_features + 1):
                a = b = c = d = broadcast(0.0)
                for column in range(low, min(low + _STRIP, columns.shape[1]), LANES):
                    x = load(columns, j, column) if j < n_features else broadcast(1.0)
                    a = multiply_add(load(weights, k, column), x, a)
                    b = multiply_add(load(weights, k1, column), x, b)
                    c = multiply_add(load(weights, k2, column), x, c)
                    d = multiply_add(load(weights, k3, column), x, d)
                sums[k, j] += lane_sum(a)
                sums[k + 1, j] += lane_sum(b)
                sums[k + 2, j] += lane_sum(c)
                sums[k + 3, j] += lane_sum(d)
