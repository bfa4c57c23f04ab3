"""Wrapped Cauchy log-densities and sums over `points` (2, N) on the unit circle.

The rows of `table` are each state's cosine and sine of the mean, rho and log numerator. The
denominator is (1 - rho)**2 + rho * chord**2, which stays accurate as rho nears 1.
"""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.elementary import log
from hmmvt.kernels.simd.vector import LANES, broadcast, lane_sum, load, store


@kernel
def log_density(points: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N)."""
    for k in range(out.shape[0]):
        cosine, sine, rho, peak = table[0, k], table[1, k], table[2, k], table[3, k]
        for column in range(0, points.shape[1], LANES):
            dx, dy = load(points, 0, column) - cosine, load(points, 1, column) - sine
            store(out, k, column, peak - log((dx * dx + dy * dy) * rho + (1 - rho) * (1 - rho)))


@kernel
def weighted_sums(
    points: np.ndarray, table: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` (4, K) with the weighted sums of 1, u, u sin(x - mean) and u (1 - cos(x - mean)).

    u is one over the denominator.
    """
    for k in range(weights.shape[0]):
        cosine, sine, rho = table[0, k], table[1, k], table[2, k]
        count = trust = across = chords = broadcast(0.0)
        for column in range(0, points.shape[1], LANES):
            dx, dy = load(points, 0, column) - cosine, load(points, 1, column) - sine
            weight, square = load(weights, k, column), dx * dx + dy * dy
            trusted = weight / (square * rho + (1 - rho) * (1 - rho))
            count += weight
            trust += trusted
            across += trusted * (dy * cosine - dx * sine)
            chords += trusted * square
        sums[0, k], sums[1, k] = lane_sum(count), lane_sum(trust)
        sums[2, k], sums[3, k] = lane_sum(across), lane_sum(chords) / 2
