"""Smoothing: each step's posterior from the next one's, and the filter.

P(i at t | all) = filtered[i, t] * sum_j A[i, j] * P(j at t + 1 | all) / predicted[j, t + 1].
This form needs no densities and carries only probabilities, so it cannot overflow. The matrix
comes packed as its transpose, and `posterior` (K, N) is never in log space.
"""

from typing import Any

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.elementary import EXP_CUTOFF, exp
from hmmvt.kernels.sweep import BACKWARDS, sweep
from hmmvt.kernels.transitions import GROUP, sum_product
from hmmvt.kernels.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lanes_of,
    load,
    prefetch,
    store,
    where,
)


@inlined
def _scaled_step(state: np.ndarray, column: int, arguments: Any) -> bool:
    bounds, targets, weights, starts, filtered, predicted, behind = arguments
    n_states, before = filtered.shape[0], column - LANES
    for k in range(n_states):
        store(state, k, 0, load(state, k, 0) * (1.0 / load(predicted, k, column)))
        prefetch(predicted, k, column, -2)
    sum_product(bounds, targets, weights, state, behind)
    bits = starts[np.uint64(column) // np.uint64(LANES)]
    for k in range(n_states):
        future = load(behind, k, 0)
        if bits:
            future = where(lanes_of(bits), 1.0, future)
        store(state, k, 0, load(filtered, k, before) * future)
        prefetch(filtered, k, before, -2)
    return True


@kernel
def scaled_backward(
    bounds: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    posterior: np.ndarray,
    state: np.ndarray,
    behind: np.ndarray,
) -> int:
    """Smooth the output of `scaled_forward`."""
    last = posterior.shape[1] - LANES
    for k in range(posterior.shape[0]):
        store(posterior, k, last, load(filtered, k, last))
    arguments = (bounds, targets, weights, starts, filtered, predicted, behind)
    return sweep(_scaled_step, arguments, state, posterior, BACKWARDS, 1.0)


@inlined
def flow(posterior: Vector, log_share: Vector) -> Vector:
    """Find the part of a state's `posterior` that came from a source with this `log_share`."""
    if any_lane(where(posterior > 0.0, log_share, -np.inf) > EXP_CUTOFF):
        return where(posterior > 0.0, posterior * exp(log_share), 0.0)
    return broadcast(0.0)


@inlined
def _log_step(state: np.ndarray, column: int, arguments: Any) -> bool:
    bounds, targets, weights, starts, filtered, predicted, behind = arguments
    n_states, before = filtered.shape[0], column - LANES
    bits = starts[np.uint64(column) // np.uint64(LANES)]
    for k in range(n_states):
        group, member = np.uint64(k) // np.uint64(GROUP), np.uint64(k) % np.uint64(GROUP)
        own, total = load(filtered, k, before), broadcast(0.0)
        for entry in range(np.uint64(bounds[group]), np.uint64(bounds[group + np.uint64(1)])):
            weight, target = weights[entry, member], targets[entry]
            if weight > -np.inf:
                log_share = own + weight - load(predicted, target, column)
                total += flow(load(state, target, 0), log_share)
        if bits:
            total = where(lanes_of(bits), exp(own), total)
        store(behind, k, 0, total)
    for k in range(n_states):
        store(state, k, 0, load(behind, k, 0))
    return True


@kernel
def log_backward(
    bounds: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    posterior: np.ndarray,
    state: np.ndarray,
    behind: np.ndarray,
) -> int:
    """Smooth the output of `log_forward`, from log `weights`."""
    last = posterior.shape[1] - LANES
    for k in range(posterior.shape[0]):
        store(posterior, k, last, exp(load(filtered, k, last)))
    arguments = (bounds, targets, weights, starts, filtered, predicted, behind)
    return sweep(_log_step, arguments, state, posterior, BACKWARDS, 1.0)
