"""The Viterbi recursion in log space. Only maxima go forward; the trace back redoes one argmax."""

from typing import Any

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.observe import observe, restart
from hmmvt.kernels.sweep import BACKWARDS, FORWARDS, sweep
from hmmvt.kernels.transitions import max_sum
from hmmvt.kernels.vector import (
    LANES,
    Vector,
    broadcast,
    gather,
    lanes_of,
    load,
    maximum,
    prefetch,
    store,
    where,
)

# Paths that tie on paper differ by rounding, depending on the order of their sums. A higher state
# must win by this much, so that ties go to the lowest state however the data were cut up.
TIE_MARGIN = 1e-11


@inlined
def _score_step(state: np.ndarray, column: int, arguments: Any) -> bool:
    bounds, sources, log_weights, log_start, starts, log_density, evidence, ahead = arguments
    max_sum(bounds, sources, log_weights, state, ahead)
    restart(ahead, log_start, starts, column)
    store(evidence, 0, column, observe(ahead, log_density, column, state))
    return True


@kernel
def score_paths(
    bounds: np.ndarray,
    sources: np.ndarray,
    log_weights: np.ndarray,
    log_start: np.ndarray,
    starts: np.ndarray,
    log_density: np.ndarray,
    scores: np.ndarray,
    evidence: np.ndarray,
    state: np.ndarray,
    ahead: np.ndarray,
) -> int:
    """Fill `scores` (K, N) with the best path into each state, relative to the best of all.

    `evidence` (1, N) gets each step's share of the best path's log-probability.
    """
    arguments = (bounds, sources, log_weights, log_start, starts, log_density, evidence, ahead)
    return sweep(_score_step, arguments, state, scores, FORWARDS, 1.0)


@inlined
def best_state(scores: np.ndarray, column: int) -> Vector:
    """Find the state with the highest score in each lane."""
    best, chosen = load(scores, 0, column), broadcast(0.0)
    for k in range(1, scores.shape[0]):
        score = load(scores, k, column)
        chosen = where(score > best + TIE_MARGIN, k, chosen)
        best = maximum(score, best)
    return chosen


@inlined
def _trace_step(state: np.ndarray, column: int, arguments: Any) -> bool:
    log_into, starts, scores = arguments
    target, before = load(state, 0, 0), column - LANES
    best, chosen = broadcast(-np.inf), broadcast(0.0)
    for k in range(scores.shape[0]):
        score = load(scores, k, before) + gather(log_into, target, k)
        prefetch(scores, k, before, -2)
        chosen = where(score > best + TIE_MARGIN, k, chosen)
        best = maximum(score, best)
    bits = starts[np.uint64(column) // np.uint64(LANES)]
    if bits:
        chosen = where(lanes_of(bits), best_state(scores, before), chosen)
    store(state, 0, 0, chosen)
    return True


@kernel
def trace_back(
    log_into: np.ndarray,
    starts: np.ndarray,
    scores: np.ndarray,
    path: np.ndarray,
    state: np.ndarray,
) -> int:
    """Fill `path` (1, N) with the best path. `log_into` is the log matrix as (target, source)."""
    last = path.shape[1] - LANES
    store(path, 0, last, best_state(scores, last))
    return sweep(_trace_step, (log_into, starts, scores), state, path, BACKWARDS, 1.0)
