"""The Viterbi recursion in log space. Only maxima go forward; the trace back redoes one argmax."""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.packing import (
    GROUP,
    Arrays,
    Size,
    SizedPacked,
    StepArguments,
    max_sum,
)
from hmmvt.kernels.recursions.sweep import BACKWARDS, FORWARDS, observe, restart, starts_at, sweep
from hmmvt.kernels.simd.lanes import deinterleave_path, mark_steps, weighted_total
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    broadcast,
    gather_pair,
    lanes_of,
    load,
    local,
    maximum,
    prefetch,
    store,
    where,
)

# Paths that tie on paper differ by rounding, depending on the order of their sums. A higher state
# must win by this much, so that ties go to the lowest state however the data were cut up.
TIE_MARGIN = 1e-11
_MOST_SELECTED = 4  # up to this K, choosing among a column's entries beats reading them by index


@inlined
def _score_step(state: np.ndarray, column: int, arguments: StepArguments) -> bool:
    matrix, (log_start, starts, log_density, evidence, ahead) = arguments
    max_sum(matrix, state, ahead)
    restart(ahead, state, log_start, starts_at(starts, column))
    store(evidence, 0, column, observe(ahead, log_density, column, state))
    return True


@kernel
def score_paths(
    matrix: SizedPacked,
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
    arguments = matrix, (log_start, starts, log_density, evidence, local(matrix[0], GROUP, ahead))
    return sweep(_score_step, arguments, local(matrix[0], 1, state), scores, FORWARDS, 1.0)


@inlined
def better(best: Vector, chosen: Vector, score: Vector, state: int) -> tuple[Vector, Vector]:
    """Take in one more `state`. They ascend, so a maximum serves where a choice would be slower."""
    return maximum(score, best), maximum(where(score > best + TIE_MARGIN, state, 0.0), chosen)


@inlined
def best_state(size: Size, scores: np.ndarray, column: int) -> Vector:
    """Find the state with the highest score in each lane."""
    best, chosen = load(scores, 0, column), broadcast(0.0)
    for k in range(1, len(size) or len(scores)):
        best, chosen = better(best, chosen, load(scores, k, column), k)
    return chosen


@inlined
def _log_moves(
    size: Size, log_into: np.ndarray, source: int, targets: Vector
) -> tuple[Vector, Vector]:
    """Look up the moves into `targets` from `source` and from the state after it."""
    if not 0 < len(size) <= _MOST_SELECTED:
        return gather_pair(log_into, targets, source)
    first, second = broadcast(log_into[0, source]), broadcast(log_into[0, source + 1])
    for k in range(1, len(size)):
        first = where(targets == k, log_into[k, source], first)
        second = where(targets == k, log_into[k, source + 1], second)
    return first, second


@inlined
def _or_best(
    chosen: Vector, size: Size, starts: np.ndarray, scores: np.ndarray, column: int
) -> Vector:
    """Take the best state of all instead, where `column` starts a sequence and so ends another."""
    bits = starts_at(starts, column)
    return (
        where(lanes_of(bits), best_state(size, scores, column - LANES), chosen) if bits else chosen
    )


@inlined
def _trace_step(state: np.ndarray, column: int, arguments: tuple[Size, Arrays]) -> bool:
    size, (log_into, starts, scores) = arguments
    n_states, targets, before = len(size) or len(scores), load(state, 0, 0), column - LANES
    best, chosen = broadcast(-np.inf), broadcast(0.0)
    for pair in range((n_states + 1) // 2):
        first, second = _log_moves(size, log_into, 2 * pair, targets)
        best, chosen = better(best, chosen, load(scores, 2 * pair, before) + first, 2 * pair)
        prefetch(scores, 2 * pair, before, -2)
        if 2 * pair + 1 < n_states:
            k = 2 * pair + 1
            best, chosen = better(best, chosen, load(scores, k, before) + second, k)
            prefetch(scores, k, before, -2)
    store(state, 0, 0, _or_best(chosen, size, starts, scores, column))
    return True


@kernel
def trace_back(
    size: Size, log_into: np.ndarray, starts: np.ndarray, scores: np.ndarray, path: np.ndarray
) -> int:
    """Fill `path` (1, N) with the best path.

    `log_into` is the log matrix as (target, source), with one more column if K is odd.
    """
    last = path.shape[1] - LANES
    store(path, 0, last, best_state(size, scores, last))
    state = local((0,), 1, path)
    return sweep(_trace_step, (size, (log_into, starts, scores)), state, path, BACKWARDS, 1.0)


@inlined
def _sparse_trace_step(state: np.ndarray, column: int, arguments: Arrays) -> bool:
    bounds, sources, log_weights, starts, scores = arguments
    for lane in range(LANES):
        target, best = int(state[0, lane]), -np.inf
        state[0, lane] = 0.0
        for arc in range(bounds[target], bounds[target + 1]):
            source = sources[arc]
            score = scores[source, column - LANES + lane] + log_weights[0, arc]
            if score > best + TIE_MARGIN:
                state[0, lane] = source
            best = max(best, score)
    store(state, 0, 0, _or_best(load(state, 0, 0), (), starts, scores, column))
    return True


@kernel
def trace_back_sparse(
    arcs: Arrays, starts: np.ndarray, scores: np.ndarray, path: np.ndarray
) -> int:
    """Do the same from `tracing.Arcs`, reading only the scores of the states that matter."""
    last = path.shape[1] - LANES
    store(path, 0, last, best_state((), scores, last))
    arguments = (*arcs, starts, scores)
    return sweep(_sparse_trace_step, arguments, local((0,), 1, path), path, BACKWARDS, 1.0)


@kernel
def whole_path(
    matrix: SizedPacked,
    log_start: np.ndarray,
    log_into: np.ndarray,
    starts: np.ndarray,
    log_density: np.ndarray,
    scores: np.ndarray,
    per_step: np.ndarray,
    scratch: np.ndarray,
    states: np.ndarray,
) -> float:
    """Decode one short sequence into `states` (1, n) in one call; give its log-probability.

    `per_step` (3, N) and `scratch` (K + padded K, LANES) are scratch.
    """
    mass, evidence, path, n_states = per_step[:1], per_step[1:2], per_step[2:], len(scores)
    states[0, 0] = 0  # serves as the offset of the one sequence
    mark_steps(states[0][:1], 0, 0, states.size, states.size, starts, mass)
    for k in range(n_states):
        store(scores, k, 0, 0.0)
    state, ahead = scratch[:n_states], scratch[n_states:]
    score_paths(matrix, log_start, starts, log_density, scores, evidence, state, ahead)
    trace_back((), log_into, starts, scores, path)
    deinterleave_path(path, 0, states)
    return weighted_total(evidence, mass)
