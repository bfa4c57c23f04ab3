"""Student-t log-densities and sums over one feature `x` (1, N), with N a multiple of `LANES`.

The rows of `table` are each state's location, 1 / spread, degrees of freedom and peak.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.simd.elementary import log
from hmmvt.kernels.simd.vector import LANES, Vector, broadcast, lane_sum, load, store, where


@inlined
def _square(z: Vector) -> Vector:
    square = z * z
    return where(square < 1e300, square, 1e300)


@kernel
def log_density(x: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N)."""
    for k in range(out.shape[0]):
        location, factor, peak = table[0, k], table[1, k] / np.sqrt(table[2, k]), table[3, k]
        power = (table[2, k] + 1) / 2
        for column in range(0, x.shape[1], LANES):
            square = _square((load(x, 0, column) - location) * factor)
            store(out, k, column, peak - power * log(square + 1.0))


@kernel
def weighted_sums(x: np.ndarray, table: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Fill `sums` (5, K) with the weighted sums of 1, u, u z, u z**2 and u - 1 - log u.

    z is the standardised value, and u = (df + 1) / (df + z**2) is its expected precision.
    """
    for k in range(weights.shape[0]):
        location, factor, df = table[0, k], table[1, k], table[2, k]
        count = trust = first = second = deviance = broadcast(0.0)
        for column in range(0, x.shape[1], LANES):
            weight, z = load(weights, k, column), (load(x, 0, column) - location) * factor
            square = _square(z)
            u = (df + 1) / (square + df)
            count += weight
            trust += weight * u
            first += weight * (u * z)
            second += weight * (u * square)
            deviance += weight * ((u - 1.0) - log(u))
        sums[0, k], sums[1, k], sums[2, k] = lane_sum(count), lane_sum(trust), lane_sum(first)
        sums[3, k], sums[4, k] = lane_sum(second), lane_sum(deviance)
