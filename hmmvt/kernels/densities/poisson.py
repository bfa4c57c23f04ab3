"""Poisson log-densities and sums over `columns` (d, N), with N a multiple of `LANES`."""

import math

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.densities.gamma import deviance
from hmmvt.kernels.simd.elementary import log
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    gather,
    lane_sum,
    load,
    store,
    where,
)

_TABULATED = 256
_LOG_FACTORIALS = np.array([[math.lgamma(count + 1)] for count in range(_TABULATED)])


@inlined
def _stirling_tail(x: Vector) -> Vector:
    """Compute log x! - (x + 1/2) log x + x. Beyond the table, the next term is below 1e-15."""
    inverse = 1.0 / x
    return inverse * (1 / 12 - inverse * inverse * (1 / 360)) + 0.5 * math.log(2 * math.pi)


@inlined
def _log_factorial(x: Vector) -> Vector:
    large = x > _TABULATED - 1
    value = gather(_LOG_FACTORIALS, where(large, 0.0, x), 0)
    if any_lane(large):
        value = where(large, (x + 0.5) * log(x) - x + _stirling_tail(x), value)
    return value


@kernel
def log_density(
    columns: np.ndarray, log_rates: np.ndarray, total_rates: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (K, N), from `log_rates` (K, d) and each state's sum of rates."""
    n_features, n_columns = columns.shape
    for column in range(0, n_columns, LANES):
        shared = broadcast(0.0)
        for feature in range(n_features):
            shared = shared - _log_factorial(load(columns, feature, column))
        for k in range(total_rates.size):
            total = shared - total_rates[k]
            for feature in range(n_features):
                x = load(columns, feature, column)
                total += where(x > 0.0, x * log_rates[k, feature], 0.0)  # 0 * log 0 is 0
            store(out, k, column, total)


@kernel
def add_large_log_density(
    columns: np.ndarray, exposures: np.ndarray, rates: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` (K, N) the log-density under `rates` (K, d) times `exposures` (1, N).

    In `log_density`, terms of size x log x cancel. This form measures from the peak instead.
    """
    for column in range(0, columns.shape[1], LANES):
        exposure = load(exposures, 0, column)
        for feature in range(columns.shape[0]):
            x = load(columns, feature, column)
            large, logs, inverse = x > _TABULATED - 1, log(x), 1.0 / x
            tabulated = gather(_LOG_FACTORIALS, where(large, 0.0, x), 0) - x * logs + x
            depth = where(large, logs * 0.5 + _stirling_tail(x), tabulated)
            for k in range(out.shape[0]):
                mean = exposure * rates[k, feature]
                fall = depth + x * deviance((mean - x) * inverse, log(mean * inverse))
                store(out, k, column, load(out, k, column) - where(x > 0.0, fall, mean))


@kernel
def weighted_sums(columns: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Fill `sums` (2, K, d) with the weighted sums of 1 and of x."""
    for k in range(weights.shape[0]):
        for feature in range(columns.shape[0]):
            count = total = broadcast(0.0)
            for column in range(0, columns.shape[1], LANES):
                weight = load(weights, k, column)
                count += weight
                total += weight * load(columns, feature, column)
            sums[0, k, feature], sums[1, k, feature] = lane_sum(count), lane_sum(total)
