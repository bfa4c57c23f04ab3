"""Gaussian log-densities and moments over `columns` (d, N), with N a multiple of `LANES`.

Moments are taken about each state's current mean, so they stay accurate far from zero.
"""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.counts import CHUNK
from hmmvt.kernels.vector import LANES, broadcast, lane_sum, load, store


@kernel
def diagonal_log_density(
    columns: np.ndarray, means: np.ndarray, factors: np.ndarray, peaks: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (K, N) with peaks - sum(((x - means) * factors) ** 2)."""
    n_features, n_columns = columns.shape
    for left in range(0, n_columns, CHUNK):
        right = min(left + CHUNK, n_columns)
        for k in range(means.shape[0]):
            for column in range(left, right, LANES):
                total = broadcast(peaks[k])
                for feature in range(n_features):
                    z = (load(columns, feature, column) - means[k, feature]) * factors[k, feature]
                    total = total - z * z
                store(out, k, column, total)


@kernel
def diagonal_moments(
    columns: np.ndarray, means: np.ndarray, weights: np.ndarray, moments: np.ndarray
) -> None:
    """Add the weighted sums of (x - means) ** (0, 1, 2) to `moments` (3, K, d)."""
    n_features, n_columns = columns.shape
    for left in range(0, n_columns, CHUNK):
        right = min(left + CHUNK, n_columns)
        for k in range(means.shape[0]):
            for feature in range(n_features):
                count = first = second = broadcast(0.0)
                mean = means[k, feature]
                for column in range(left, right, LANES):
                    weight, gap = load(weights, k, column), load(columns, feature, column) - mean
                    weighted = weight * gap
                    count += weight
                    first += weighted
                    second += weighted * gap
                moments[0, k, feature] += lane_sum(count)
                moments[1, k, feature] += lane_sum(first)
                moments[2, k, feature] += lane_sum(second)


@kernel
def full_log_density(
    columns: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    peaks: np.ndarray,
    gaps: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (K, N) with peaks - |factors @ (x - means)| ** 2, for triangular `factors`.

    `factors` is (K, D, D) and the scratch `gaps` (D, LANES), zero-padded to a multiple of 4.
    """
    n_features, n_columns = columns.shape
    for left in range(0, n_columns, CHUNK):
        right = min(left + CHUNK, n_columns)
        for k in range(means.shape[0]):
            for column in range(left, right, LANES):
                for feature in range(n_features):
                    store(gaps, feature, 0, load(columns, feature, column) - means[k, feature])
                total = broadcast(peaks[k])
                for quad in range((n_features + 3) // 4):
                    a = b = c = d = broadcast(0.0)
                    row = np.uint64(4 * quad)
                    for feature in range(min(4 * quad + 4, n_features)):
                        gap = load(gaps, feature, 0)
                        a += gap * factors[k, row, feature]
                        b += gap * factors[k, row + np.uint64(1), feature]
                        c += gap * factors[k, row + np.uint64(2), feature]
                        d += gap * factors[k, row + np.uint64(3), feature]
                    total = total - ((a * a + b * b) + (c * c + d * d))
                store(out, k, column, total)


@kernel
def full_moments(
    columns: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    gaps: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add the weighted sums of g g', g = (1, x - means), to the lower triangles of `moments`.

    `moments` is (K, D, D) and the scratch `gaps` (D, CHUNK), with D >= d + 1 a multiple of 4.
    """
    n_features, n_columns = columns.shape
    for left in range(0, n_columns, CHUNK):
        width = min(CHUNK, n_columns - left)
        for k in range(means.shape[0]):
            for offset in range(0, width, LANES):
                store(gaps, 0, offset, 1.0)
                for feature in range(n_features):
                    gap = load(columns, feature, left + offset) - means[k, feature]
                    store(gaps, feature + 1, offset, gap)
            for row in range(n_features + 1):
                for first in range(0, row + 1, 4):
                    a = b = c = d = broadcast(0.0)
                    for offset in range(0, width, LANES):
                        weighted = load(weights, k, left + offset) * load(gaps, row, offset)
                        a += weighted * load(gaps, first, offset)
                        b += weighted * load(gaps, first + 1, offset)
                        c += weighted * load(gaps, first + 2, offset)
                        d += weighted * load(gaps, first + 3, offset)
                    moments[k, row, first] += lane_sum(a)
                    moments[k, row, first + 1] += lane_sum(b)
                    moments[k, row, first + 2] += lane_sum(c)
                    moments[k, row, first + 3] += lane_sum(d)
