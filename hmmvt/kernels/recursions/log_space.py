"""Forward-backward in log space, which cannot fail, at up to one exponential per non-zero.

`filtered` (K, N) holds the log-probability of each state given the past and the present, and
`predicted` that given the past alone. Smoothing needs nothing else, and no logarithms:

    P(i at t | all) = sum_j P(j at t + 1 | all) * filtered[i, t] * A[i, j] / predicted[j, t + 1].
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.packing import GROUP, SizedPacked, StepArguments, entries, entry_at
from hmmvt.kernels.recursions.sweep import BACKWARDS, FORWARDS, observe, restart, starts_at, sweep
from hmmvt.kernels.simd.elementary import EXP_CUTOFF, exp, log
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lane_sum,
    lanes_of,
    load,
    maximum,
    store,
    where,
)

# A term this far below the largest one is lost in the rounding of their sum.
_NEGLIGIBLE = -45.0


@inlined
def add_term(rest: Vector, largest: Vector, term: Vector) -> Vector:
    """Add a log `term` to a sum kept as its `largest` term and the `rest`, relative to that."""
    ratio = exp(0.0 - maximum(term - largest, largest - term))
    return where(term > largest, ratio * rest + ratio, rest + ratio)


@inlined
def _forward_step(state: np.ndarray, column: int, arguments: StepArguments) -> bool:
    matrix, (log_start, starts, log_density, predicted, evidence, ahead) = arguments
    for k in range(len(state)):
        largest, rest, n_terms = broadcast(-np.inf), broadcast(0.0), 0
        first, count = entries(matrix, k // GROUP)
        for index in range(count):
            entry, source = entry_at(matrix, first, index)
            log_weight = matrix[3][entry, k % GROUP]
            if log_weight > -np.inf:
                term = load(state, source, 0) + log_weight
                if n_terms:
                    rest = add_term(rest, largest, term)
                largest, n_terms = maximum(term, largest), n_terms + 1
        prediction = largest + log(rest + 1.0) if n_terms > 1 else largest
        store(ahead, k, 0, prediction)
        store(predicted, k, column, prediction)
    restart(ahead, state, log_start, starts_at(starts, column))
    store(evidence, 0, column, observe(ahead, log_density, column, state))
    return True


@inlined
def _normalise(
    starts: np.ndarray, filtered: np.ndarray, predicted: np.ndarray, evidence: np.ndarray
) -> None:
    """Make each step's filter sum to 1. Within the recursion, each step would wait for this."""
    previous = broadcast(0.0)
    for column in range(0, filtered.shape[1], LANES):
        total = broadcast(0.0)
        for k in range(len(filtered)):
            if any_lane(load(filtered, k, column) > _NEGLIGIBLE):
                total += exp(load(filtered, k, column))
        log_total = log(total)
        for k in range(len(filtered)):
            store(filtered, k, column, load(filtered, k, column) - log_total)
            store(predicted, k, column, load(predicted, k, column) - previous)
        carried = where(lanes_of(starts_at(starts, column)), 0.0, previous)
        store(evidence, 0, column, load(evidence, 0, column) + (log_total - carried))
        previous = log_total


@kernel
def forward(
    matrix: SizedPacked,
    log_start: np.ndarray,
    starts: np.ndarray,
    log_density: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    evidence: np.ndarray,
    state: np.ndarray,
    ahead: np.ndarray,
) -> int:
    """Filter, and fill `evidence` (1, N) with each step's log-likelihood."""
    arguments = matrix, (log_start, starts, log_density, predicted, evidence, ahead)
    rerun = sweep(_forward_step, arguments, state, filtered, FORWARDS, 1.0)
    _normalise(starts, filtered, predicted, evidence)
    return rerun


@inlined
def _flow(posterior: Vector, log_share: Vector) -> Vector:
    """Find the part of a state's `posterior` that came from a source with this `log_share`."""
    if any_lane(where(posterior > 0.0, log_share, -np.inf) > EXP_CUTOFF):
        return where(posterior > 0.0, posterior * exp(log_share), 0.0)
    return broadcast(0.0)


@inlined
def _backward_step(state: np.ndarray, column: int, arguments: StepArguments) -> bool:
    transposed, (starts, filtered, predicted, behind) = arguments
    bits = starts_at(starts, column)
    for k in range(len(state)):
        log_filter, total = load(filtered, k, column - LANES), broadcast(0.0)
        first, count = entries(transposed, k // GROUP)
        for index in range(count):
            entry, target = entry_at(transposed, first, index)
            log_weight = transposed[3][entry, k % GROUP]
            if log_weight > -np.inf:
                log_share = log_filter + log_weight - load(predicted, target, column)
                total += _flow(load(state, target, 0), log_share)
        if bits:
            total = where(lanes_of(bits), exp(log_filter), total)
        # Cut off before it decays into denormals.
        store(behind, k, 0, where(total > np.exp(EXP_CUTOFF), total, 0.0))
    for k in range(len(state)):
        store(state, k, 0, load(behind, k, 0))
    return True


@kernel
def backward(
    transposed: SizedPacked,
    starts: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    posterior: np.ndarray,
    state: np.ndarray,
    behind: np.ndarray,
) -> int:
    """Fill `posterior` (K, N) with plain probabilities."""
    last = posterior.shape[1] - LANES
    for k in range(len(posterior)):
        store(posterior, k, last, exp(load(filtered, k, last)))
    arguments = transposed, (starts, filtered, predicted, behind)
    return sweep(_backward_step, arguments, state, posterior, BACKWARDS, 1.0)


@kernel
def count_moves(
    matrix: SizedPacked,
    starts: np.ndarray,
    filtered: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill `counts` (entries, GROUP) with the expected moves, from weighted posteriors."""
    for k in range(len(weights)):
        first, count = entries(matrix, k // GROUP)
        for index in range(count):
            entry, source = entry_at(matrix, first, index)
            log_weight = matrix[3][entry, k % GROUP]
            if log_weight == -np.inf:
                continue
            total = broadcast(0.0)
            for column in range(LANES, weights.shape[1], LANES):
                weight = load(weights, k, column)
                bits = starts_at(starts, column)
                if bits:
                    weight = where(lanes_of(bits), 0.0, weight)
                before = load(filtered, source, column - LANES)
                total += _flow(weight, before + log_weight - load(predicted, k, column))
            counts[entry, k % GROUP] = lane_sum(total)
