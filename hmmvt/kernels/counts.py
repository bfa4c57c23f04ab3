"""The chain's statistics: visits, first states, and transitions in the packed layout."""

import numpy as np

from hmmvt.kernels.backward import flow
from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.transitions import GROUP
from hmmvt.kernels.vector import LANES, broadcast, lane_sum, lanes_of, load, store, where

CHUNK = 64 * LANES  # columns that stay in cache while every pair of states visits them


@kernel
def indicate(path: np.ndarray, weights: np.ndarray) -> None:
    """Turn `path` (1, N) into weights of 0 and 1, (K, N)."""
    for k in range(weights.shape[0]):
        for column in range(0, path.shape[1], LANES):
            store(weights, k, column, where(load(path, 0, column) == k, 1.0, 0.0))


@kernel
def count_visits(
    mass: np.ndarray, starts: np.ndarray, weights: np.ndarray, visits: np.ndarray
) -> None:
    """Scale `weights` (K, N) by `mass`; fill `visits` (2, K) with sums at and after starts."""
    for k in range(weights.shape[0]):
        first = later = broadcast(0.0)
        for row in range(starts.size):
            weight = load(weights, k, row * LANES) * load(mass, 0, row * LANES)
            store(weights, k, row * LANES, weight)
            if starts[row]:
                first += where(lanes_of(starts[row]), weight, 0.0)
                weight = where(lanes_of(starts[row]), 0.0, weight)
            later += weight
        visits[0, k], visits[1, k] = lane_sum(first), lane_sum(later)


@kernel
def count_path_moves(
    slots: np.ndarray, starts: np.ndarray, path: np.ndarray, mass: np.ndarray, counts: np.ndarray
) -> None:
    """Add the path's moves to `counts` (copies, slots), at `slots[source, target]`.

    There are `LANES` copies or one. With one each, lanes do not wait for each other's additions.
    """
    copy_mask = counts.shape[0] - 1
    for row in range(1, starts.size):
        bits = starts[row]
        for lane in range(LANES):
            if not (bits >> lane) & 1:
                column = np.uint64(row * LANES + lane)
                source = np.uint32(np.int32(path[0, column - np.uint64(LANES)]))
                target = np.uint32(np.int32(path[0, column]))
                counts[np.uint64(lane & copy_mask), slots[source, target]] += mass[0, column]


@kernel
def count_scaled_moves(
    bounds: np.ndarray,
    sources: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    ratios: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add the expected moves, each divided by its probability, to `counts` (entries, GROUP)."""
    n_states, n_columns = weights.shape
    for left in range(LANES, n_columns, CHUNK):
        width = min(CHUNK, n_columns - left)
        for group in range(bounds.size - 1):
            for member in range(GROUP):
                k = group * GROUP + member
                for offset in range(0, width, LANES):
                    ratio, column = broadcast(0.0), left + offset
                    if k < n_states:
                        ratio = load(weights, k, column) / load(predicted, k, column)
                        bits = starts[np.uint64(column) // np.uint64(LANES)]
                        if bits:
                            ratio = where(lanes_of(bits), 0.0, ratio)
                    store(ratios, member, offset, ratio)
            for entry in range(bounds[group], bounds[group + 1]):
                a = b = c = d = broadcast(0.0)
                source = sources[entry]
                for offset in range(0, width, LANES):
                    before = load(filtered, source, left + offset - LANES)
                    a += before * load(ratios, 0, offset)
                    b += before * load(ratios, 1, offset)
                    c += before * load(ratios, 2, offset)
                    d += before * load(ratios, 3, offset)
                counts[entry, 0] += lane_sum(a)
                counts[entry, 1] += lane_sum(b)
                counts[entry, 2] += lane_sum(c)
                counts[entry, 3] += lane_sum(d)


@kernel
def count_log_moves(
    bounds: np.ndarray,
    sources: np.ndarray,
    log_weights: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill `counts` (entries, GROUP) with the expected moves, from the log-space filter."""
    for k in range(weights.shape[0]):
        group, member = k // GROUP, k % GROUP
        for entry in range(bounds[group], bounds[group + 1]):
            log_weight, source = log_weights[entry, member], sources[entry]
            if log_weight == -np.inf:
                continue
            total = broadcast(0.0)
            for row in range(1, starts.size):
                column = row * LANES
                weight = load(weights, k, column)
                if starts[row]:
                    weight = where(lanes_of(starts[row]), 0.0, weight)
                before = load(filtered, source, column - LANES)
                total += flow(weight, before + log_weight - load(predicted, k, column))
            counts[entry, member] = lane_sum(total)
