"""Weights on a tile's steps, and the chain's statistics from them, in the packed layout."""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.recursions.sweep import starts_at
from hmmvt.kernels.simd.lanes import CHUNK, accumulate
from hmmvt.kernels.simd.vector import (
    LANES,
    broadcast,
    lane_sum,
    lanes_of,
    load,
    local,
    store,
    where,
)


@kernel
def indicate(path: np.ndarray, mass: np.ndarray, weights: np.ndarray) -> None:
    """Fill `weights` (K, N) with each step's `mass` in its state on `path`, and 0 elsewhere."""
    for left in range(0, path.shape[1], CHUNK):
        for k in range(len(weights)):
            for column in range(left, min(left + CHUNK, path.shape[1]), LANES):
                weight = load(mass, 0, column)
                store(weights, k, column, where(load(path, 0, column) == k, 1.0, 0.0) * weight)


@kernel
def weigh(mass: np.ndarray, weights: np.ndarray) -> None:
    """Scale `weights` (K, N) by `mass`."""
    for k in range(weights.shape[0]):
        for column in range(0, mass.shape[1], LANES):
            store(weights, k, column, load(weights, k, column) * load(mass, 0, column))


@kernel
def count_visits(chosen: np.ndarray, weights: np.ndarray, visits: np.ndarray) -> None:
    """Fill `visits` (K,) with the sums of `weights` (K, N) over steps whose bits are `chosen`."""
    first, last = 1, chosen.size
    while first < last and not chosen[first]:
        first += 1
    while first < last and not chosen[last - 1]:
        last -= 1
    for k in range(weights.shape[0]):
        total = broadcast(0.0)
        for row in range(first, last):
            if chosen[row]:
                total += where(lanes_of(chosen[row]), load(weights, k, row * LANES), 0.0)
        visits[k] = lane_sum(total)


@kernel
def count_few_path_moves(
    size: tuple[int, ...],
    starts: np.ndarray,
    path: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add the moves among `len(size)` <= GROUP states to `counts`, from `indicate`'s weights."""
    totals = local(size, 1, path)
    for left in range(LANES, path.shape[1], CHUNK):
        for source in range(len(size)):
            for target in range(len(size)):
                store(totals, target, 0, 0.0)
            for column in range(left, min(left + CHUNK, path.shape[1]), LANES):
                leaving = where(load(path, 0, column - LANES) == source, 1.0, 0.0)
                bits = starts_at(starts, column)
                if bits:
                    leaving = where(lanes_of(bits), 0.0, leaving)
                for target in range(len(size)):
                    accumulate(totals, target, 0, leaving * load(weights, target, column))
            for target in range(len(size)):
                counts[source, target] += lane_sum(load(totals, target, 0))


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
def impose_labels(labels: np.ndarray, log_density: np.ndarray) -> None:
    """Rule out all other states where `labels` (1, N) holds a state rather than -1."""
    for k in range(log_density.shape[0]):
        for column in range(0, labels.shape[1], LANES):
            label = load(labels, 0, column)
            allowed = (label < 0.0) | (label == k)
            store(log_density, k, column, where(allowed, load(log_density, k, column), -np.inf))
