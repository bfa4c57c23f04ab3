"""Gamma log-densities and sums over one feature `x` (1, N), with N a multiple of `LANES`.

Both are written in the deviance r - log(1 + r), with r = x / mean - 1. Unlike sums of x and log x,
that stays accurate when the spread is tiny beside the mean.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.simd.elementary import log
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    broadcast,
    lane_sum,
    load,
    maximum,
    store,
    where,
)

_SMALLEST_NORMAL = 2.3e-308


@inlined
def deviance(r: Vector, log_ratio: Vector) -> Vector:
    """Compute r - log(1 + r), given that logarithm."""
    square = r * r
    tail = (1 / 4 - r * (1 / 5)) + square * ((1 / 6 - r * (1 / 7)) + square * (1 / 8))
    return where(square < 1e-4, square * ((1 / 2 - r * (1 / 3)) + square * tail), r - log_ratio)


@kernel
def log_density(x: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N). The rows of `table` are mean, 1 / mean, log mean, shape and peak."""
    for column in range(0, x.shape[1], LANES):
        value = load(x, 0, column)
        logs = log(maximum(value, _SMALLEST_NORMAL))
        for k in range(out.shape[0]):
            spread = deviance((value - table[0, k]) * table[1, k], logs - table[2, k])
            store(out, k, column, (table[4, k] - logs) - spread * table[3, k])


@kernel
def weighted_sums(
    x: np.ndarray, table: np.ndarray, weights: np.ndarray, logs: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` (3, K) with the weighted sums of 1, x and the deviance. `logs` is scratch."""
    for column in range(0, x.shape[1], LANES):
        store(logs, 0, column, log(maximum(load(x, 0, column), _SMALLEST_NORMAL)))
    for k in range(weights.shape[0]):
        count = total = spread = broadcast(0.0)
        mean, inverse, log_mean = table[0, k], table[1, k], table[2, k]
        for column in range(0, x.shape[1], LANES):
            weight, value = load(weights, k, column), load(x, 0, column)
            count += weight
            total += weight * value
            spread += weight * deviance((value - mean) * inverse, load(logs, 0, column) - log_mean)
        sums[0, k], sums[1, k], sums[2, k] = lane_sum(count), lane_sum(total), lane_sum(spread)
