"""Weibull log-densities and sums over the `logs` (1, N) of one feature.

The rows of `table` are each state's shape, log spread and log shape. Both kernels are written in
z = shape * (log x - log spread).
"""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.elementary import exp
from hmmvt.kernels.simd.vector import LANES, broadcast, lane_sum, load, maximum, store, where

POWERS = (0.25, 0.5, 1.0, 2.0, 4.0)
_REACH = 140.0  # exp(4 z) neither overflows nor underflows within this


@kernel
def log_density(logs: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N). Far in the tail it levels off, so that sums of it stay finite."""
    for k in range(out.shape[0]):
        shape, log_spread, log_shape = table[0, k], table[1, k], table[2, k]
        for column in range(0, logs.shape[1], LANES):
            value = load(logs, 0, column)
            z = (value - log_spread) * shape
            store(out, k, column, (log_shape - value) + z - exp(where(z < 600.0, z, 600.0)))


@kernel
def weighted_sums(
    logs: np.ndarray, table: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` (K, 9) with weighted sums of 1, z, z e**z, z**2 e**z and e**(z * `POWERS`)."""
    for k in range(weights.shape[0]):
        shape, log_spread = table[0, k], table[1, k]
        count = total = first = second = broadcast(0.0)
        quarters = halves = wholes = doubles = quadruples = broadcast(0.0)
        for column in range(0, logs.shape[1], LANES):
            weight, z = load(weights, k, column), (load(logs, 0, column) - log_spread) * shape
            count += weight
            total += weight * z
            z = maximum(where(z < _REACH, z, _REACH), -_REACH)
            quarter = exp(z * 0.25)
            half = quarter * quarter
            whole = half * half
            double = whole * whole
            first += weight * whole * z
            second += weight * whole * z * z
            quarters += weight * quarter
            halves += weight * half
            wholes += weight * whole
            doubles += weight * double
            quadruples += weight * (double * double)
        sums[k, 0], sums[k, 1], sums[k, 2] = lane_sum(count), lane_sum(total), lane_sum(first)
        sums[k, 3], sums[k, 4], sums[k, 5] = lane_sum(second), lane_sum(quarters), lane_sum(halves)
        sums[k, 6], sums[k, 7] = lane_sum(wholes), lane_sum(doubles)
        sums[k, 8] = lane_sum(quadruples)
