"""Gaussian log-densities and moments over `columns` (d, N), with N a multiple of `LANES`.

Moments are taken about each state's current mean, so they stay accurate far from zero. For a
mixture of M in each state, row k * M + m of `parts` (K * M, N) is a component's log-density.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.packing import Arrays, Size
from hmmvt.kernels.simd.elementary import exp, log
from hmmvt.kernels.simd.lanes import CHUNK
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    broadcast,
    lane_sum,
    load,
    local,
    maximum,
    store,
    where,
)

# Sums about a mean that was far off leave a scatter below this share of them to rounding. Keeping
# it there avoids a false collapse, and the next step, from a good mean, is accurate.
RESOLUTION = 1e-14


def groups_for(n_features: int) -> tuple[Size | None, Size | None]:
    """Give the diagonal kernels' first two arguments. A None keeps a loop from being compiled."""
    return (0, 0, 0, 0) if n_features >= 4 else None, (0, 0) if n_features >= 2 else None


@inlined
def _subtract_squares(
    some: Size, first: int, k: int, left: int, right: int, arguments: Arrays
) -> None:
    """Take in `len(some)` features from `first` on: a tuple's length unrolls the inner loop."""
    columns, means, factors, peaks, out = arguments
    form = local(some + some, 1, out)  # a copy, which the compiler knows that `out` cannot change
    for i in range(len(some)):
        store(form, 2 * i, 0, means[k, first + i])
        store(form, 2 * i + 1, 0, factors[k, first + i])
    peak = broadcast(peaks[k])
    for column in range(left, right, LANES):
        total = load(out, k, column) if first else peak
        for i in range(len(some)):
            z = (load(columns, first + i, column) - load(form, 2 * i, 0)) * load(form, 2 * i + 1, 0)
            total = total - z * z
        store(out, k, column, total)


@kernel
def diagonal_form(variances: np.ndarray, factors: np.ndarray, peaks: np.ndarray) -> None:
    """Fill `factors` (K, d) and `peaks` (K,) for `diagonal_log_density`."""
    for k in range(peaks.size):
        peaks[k] = 0.0
        for feature in range(factors.shape[1]):
            factors[k, feature] = np.sqrt(0.5 / variances[k, feature])
            peaks[k] += np.log(factors[k, feature] * np.pi**-0.5)


@kernel
def diagonal_log_density(
    four: Size | None,
    two: Size | None,
    columns: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    peaks: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (K, N) with peaks - sum(((x - means) * factors) ** 2)."""
    n_features, n_columns = columns.shape
    arguments = columns, means, factors, peaks, out
    width = max(4 * CHUNK // n_features // LANES, 16) * LANES
    for left in range(0, n_columns, width):
        right = min(left + width, n_columns)
        for k in range(len(means)):
            if four is not None:
                for first in range(0, n_features - 3, 4):
                    _subtract_squares(four, first, k, left, right, arguments)
            if two is not None:  # noqa: SIM102 (numba prunes only a test by itself)
                if n_features & 2:
                    _subtract_squares(two, n_features & ~3, k, left, right, arguments)
            if n_features & 1:
                _subtract_squares((0,), n_features - 1, k, left, right, arguments)


@inlined
def _add_moments(some: Size, first: int, k: int, left: int, right: int, arguments: Arrays) -> None:
    columns, means, weights, moments = arguments
    sums, count = local(some + some, 1, weights), broadcast(0.0)
    for i in range(len(sums)):
        store(sums, i, 0, 0.0)
    for column in range(left, right, LANES):
        weight = load(weights, k, column)
        count += weight
        for i in range(len(some)):
            gap = load(columns, first + i, column) - means[k, first + i]
            store(sums, 2 * i, 0, load(sums, 2 * i, 0) + weight * gap)
            store(sums, 2 * i + 1, 0, load(sums, 2 * i + 1, 0) + weight * gap * gap)
    for i in range(len(some)):
        moments[0, k, first + i] += lane_sum(count)
        moments[1, k, first + i] += lane_sum(load(sums, 2 * i, 0))
        moments[2, k, first + i] += lane_sum(load(sums, 2 * i + 1, 0))


@kernel
def diagonal_moments(
    two: Size | None,
    columns: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add the weighted sums of (x - means) ** (0, 1, 2) to `moments` (3, K, d)."""
    n_features, n_columns = columns.shape
    width = max(4 * CHUNK // n_features // LANES, 16) * LANES
    for left in range(0, n_columns, width):
        right = min(left + width, n_columns)
        for k in range(len(means)):
            arguments = columns, means, weights, moments
            if two is not None:
                for first in range(0, n_features - 1, 2):
                    _add_moments(two, first, k, left, right, arguments)
            if n_features & 1:
                _add_moments((0,), n_features - 1, k, left, right, arguments)


@kernel
def diagonal_update(
    moments: np.ndarray,
    scatter: np.ndarray,
    means: np.ndarray,
    held: np.ndarray,
    new_means: np.ndarray,
    new_variances: np.ndarray,
) -> None:
    """Fit to `moments` (3, K, d) about `means`, with a prior's `scatter` (K, d) added."""
    for k in range(len(means)):
        for j in range(means.shape[1]):
            count = moments[0, k, j]
            first = moments[1, k, j]
            second = moments[2, k, j] + scatter[k, j]
            shift = 0.0 if held[k, j] else first / count
            rest, least = second - shift * first, RESOLUTION * second
            new_means[k, j] = means[k, j] + shift
            new_variances[k, j] = (rest if rest > least else least) / count


@kernel
def scale_and_shift(
    states: np.ndarray, means: np.ndarray, deviations: np.ndarray, noise: np.ndarray
) -> None:
    """Turn standard normal `noise` (n, d) into draws from `states` (n,), which must exist."""
    for feature in range(noise.shape[1]):
        for step in range(states.size):
            k = np.uint64(states[step])
            noise[step, feature] = noise[step, feature] * deviations[k, feature] + means[k, feature]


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


@inlined
def _exponentiate(
    parts: np.ndarray, log_shares: np.ndarray, k: int, column: int
) -> tuple[Vector, Vector]:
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
