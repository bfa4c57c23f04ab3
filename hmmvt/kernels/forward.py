"""The forward recursion: fast with scaled probabilities, or in log space, which cannot fail.

Both fill `filtered` (K, N) with each state's probability given the past and the present,
`predicted` (K, N) with that given the past alone, and `evidence` (1, N) with each step's
log-likelihood. The log-space kernel stores the logarithms of the first two.
"""

from typing import Any

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.elementary import exp, log
from hmmvt.kernels.observe import observe, restart
from hmmvt.kernels.sweep import FORWARDS, sweep
from hmmvt.kernels.transitions import GROUP, max_sum, sum_product
from hmmvt.kernels.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lanes_of,
    load,
    maximum,
    prefetch,
    store,
    where,
)

# While every prediction is above this, whatever underflowed (below 1e-260 before scaling) is
# 1e-60 of what reaches the same state by other routes, so no later data can make it matter.
_SAFE_PREDICTION = 1e-100
_NEGLIGIBLE_PROBABILITY = 1e-150
# A term this far below the largest one is lost in the rounding of their sum.
_NEGLIGIBLE_LOG = -45.0


@inlined
def _scaled_step(state: np.ndarray, column: int, arguments: Any) -> bool:
    bounds, sources, weights, log_start, starts, log_density, predicted, evidence, ahead = arguments
    n_states = log_start.size
    sum_product(bounds, sources, weights, state, ahead)
    bits = starts[np.uint64(column) // np.uint64(LANES)]
    peak = broadcast(-np.inf)
    for k in range(n_states):
        value = load(log_density, k, column)
        prefetch(log_density, k, column, 2)
        if bits:
            # The start law goes in before scaling, so that its zeros need no log space.
            value += where(lanes_of(bits), log_start[k], 0.0)
            store(ahead, k, 0, where(lanes_of(bits), 1.0, load(ahead, k, 0)))
        store(state, k, 0, value)
        peak = maximum(value, peak)
    total, unsafe = broadcast(0.0), peak == -np.inf
    for k in range(n_states):
        prediction = load(ahead, k, 0)
        unsafe = unsafe | (prediction < _SAFE_PREDICTION)
        store(predicted, k, column, prediction)
        prefetch(predicted, k, column, 2)
        joint = prediction * exp(load(state, k, 0) - peak)
        store(state, k, 0, joint)
        total += joint
    scale = 1.0 / total
    for k in range(n_states):
        store(state, k, 0, load(state, k, 0) * scale)
    store(evidence, 0, column, peak + log(total))
    return not any_lane(unsafe)


@kernel
def scaled_forward(
    bounds: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    log_start: np.ndarray,
    starts: np.ndarray,
    log_density: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    evidence: np.ndarray,
    state: np.ndarray,
    ahead: np.ndarray,
) -> int:
    """Filter with K exponentials a step. Gives `FAILED` wherever underflow could matter."""
    arguments = bounds, sources, weights, log_start, starts, log_density, predicted, evidence, ahead
    return sweep(_scaled_step, arguments, state, filtered, FORWARDS, _NEGLIGIBLE_PROBABILITY)


@inlined
def _relative_term(gap: Vector) -> Vector:
    """Compute exp(gap) for a sum whose largest term is 1. Most gaps are 0 or vast."""
    if any_lane(where(gap < 0.0, gap, -np.inf) > _NEGLIGIBLE_LOG):
        return exp(gap)
    return where(gap == 0.0, 1.0, 0.0)


@inlined
def _log_of_sum(total: Vector) -> Vector:
    return log(total) if any_lane(total > 1.0) else broadcast(0.0)


@inlined
def _log_step(state: np.ndarray, column: int, arguments: Any) -> bool:
    bounds, sources, weights, log_start, starts, log_density, predicted, evidence, ahead = arguments
    n_states = log_start.size
    max_sum(bounds, sources, weights, state, ahead)
    for k in range(n_states):
        group, member = np.uint64(k) // np.uint64(GROUP), np.uint64(k) % np.uint64(GROUP)
        largest, total = load(ahead, k, 0), broadcast(0.0)
        for entry in range(np.uint64(bounds[group]), np.uint64(bounds[group + np.uint64(1)])):
            weight = weights[entry, member]
            if weight > -np.inf:
                total += _relative_term(load(state, sources[entry], 0) + weight - largest)
        prediction = largest + _log_of_sum(total)
        store(ahead, k, 0, prediction)
        store(predicted, k, column, prediction)
    restart(ahead, log_start, starts, column)
    peak = observe(ahead, log_density, column, state)
    total = broadcast(0.0)
    for k in range(n_states):
        total += _relative_term(load(state, k, 0))
    log_total = _log_of_sum(total)
    for k in range(n_states):
        store(state, k, 0, load(state, k, 0) - log_total)
    store(evidence, 0, column, peak + log_total)
    return True


@kernel
def log_forward(
    bounds: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    log_start: np.ndarray,
    starts: np.ndarray,
    log_density: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    evidence: np.ndarray,
    state: np.ndarray,
    ahead: np.ndarray,
) -> int:
    """Filter in log space, from log `weights`, with up to one exponential per non-zero."""
    arguments = bounds, sources, weights, log_start, starts, log_density, predicted, evidence, ahead
    return sweep(_log_step, arguments, state, filtered, FORWARDS, 1.0)
