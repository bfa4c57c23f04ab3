"""The recursions under a matrix for each step: row i * K + j of `table` (K * K, N) is i -> j.

Where a sequence starts, every move has weight 1 and the start law is among the densities, so
nothing here needs to know of starts. The arrays are those of `scaled`, `log_space` and `viterbi`.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.log_space import add_term
from hmmvt.kernels.recursions.packing import Arrays, Size
from hmmvt.kernels.recursions.scaled import NEGLIGIBLE_PROBABILITY, condition
from hmmvt.kernels.recursions.sweep import BACKWARDS, FORWARDS, observe, sweep
from hmmvt.kernels.recursions.viterbi import best_state, better
from hmmvt.kernels.simd.elementary import exp, log
from hmmvt.kernels.simd.vector import LANES, Vector, broadcast, load, local, maximum, store, where

# What the weights on transitions come from: a recursion, a mixture's posteriors, or the table.
SCALED, LOGS, PATH, INDEPENDENT, GIVEN = range(5)


@inlined
def _scaled_step(state: np.ndarray, column: int, arguments: Arrays) -> bool:
    table, log_density, gains, evidence, totals, ahead = arguments
    K = len(state)
    for j in range(K):
        total = broadcast(-0.0)
        for i in range(K):
            total += load(state, i, 0) * load(table, i * K + j, column)
        store(ahead, j, 0, total)
    for j in range(K):
        store(state, j, 0, load(log_density, j, column))
    return condition(state, column, (gains, evidence, totals, ahead), False)


@kernel
def scaled_forward(
    size: Size, arrays: Arrays, filtered: np.ndarray, state: np.ndarray, ahead: np.ndarray
) -> int:
    """Filter, or give `FAILED`. `arrays` is (table, log_density, gains, evidence, totals)."""
    state, arguments = local(size, 1, state), (*arrays, local(size, 1, ahead))
    return sweep(_scaled_step, arguments, state, filtered, FORWARDS, NEGLIGIBLE_PROBABILITY)


@inlined
def _scaled_back_step(state: np.ndarray, column: int, arguments: Arrays) -> bool:
    table, gains, ratios = arguments
    K = len(state)
    for j in range(K):
        store(ratios, j, 0, load(state, j, 0) * load(gains, j, column))
    for i in range(K):
        total = broadcast(-0.0)
        for j in range(K):
            total += load(ratios, j, 0) * load(table, i * K + j, column)
        store(state, i, 0, total)
    return True


@kernel
def scaled_backward(
    size: Size,
    table: np.ndarray,
    gains: np.ndarray,
    future: np.ndarray,
    state: np.ndarray,
    ratios: np.ndarray,
) -> int:
    """Fill `future` (K, N)."""
    for k in range(len(future)):
        store(future, k, future.shape[1] - LANES, 1.0)
    arguments = table, gains, local(size, 1, ratios)
    return sweep(_scaled_back_step, arguments, local(size, 1, state), future, BACKWARDS, 1.0)


@inlined
def _log_step(state: np.ndarray, column: int, arguments: tuple[bool, Arrays]) -> bool:
    best_only, (table, log_density, predicted, evidence, ahead) = arguments
    K = len(state)
    for j in range(K):
        largest, rest = load(state, 0, 0) + load(table, j, column), broadcast(0.0)
        for i in range(1, K):
            term = load(state, i, 0) + load(table, i * K + j, column)
            if not best_only:
                rest = add_term(rest, largest, term)
            largest = maximum(term, largest)
        if not best_only:
            largest += log(rest + 1.0)
            store(predicted, j, column, largest)
        store(ahead, j, 0, largest)
    peak = observe(ahead, log_density, column, state)
    if not best_only:
        total = broadcast(0.0)
        for j in range(K):
            total += exp(load(state, j, 0))
        total = log(total)
        for j in range(K):
            store(state, j, 0, load(state, j, 0) - total)
        peak += total
    store(evidence, 0, column, peak)
    return True


@kernel
def log_forward(
    best_only: bool, arrays: Arrays, filtered: np.ndarray, state: np.ndarray, ahead: np.ndarray
) -> int:
    """Filter, or score the best paths. `arrays` is (table, log_density, predicted, evidence)."""
    return sweep(_log_step, (best_only, (*arrays, ahead)), state, filtered, FORWARDS, 1.0)


@inlined
def _log_back_step(state: np.ndarray, column: int, arguments: Arrays) -> bool:
    table, filtered, predicted, behind = arguments
    K = len(state)
    for i in range(K):
        log_filter, total = load(filtered, i, column - LANES), broadcast(0.0)
        for j in range(K):
            share = log_filter + load(table, i * K + j, column) - load(predicted, j, column)
            total += load(state, j, 0) * exp(where(share > 0.0, 0.0, share))
        store(behind, i, 0, where(total > 1e-260, total, 0.0))
    for i in range(K):
        store(state, i, 0, load(behind, i, 0))
    return True


@kernel
def log_backward(
    arrays: Arrays, posterior: np.ndarray, state: np.ndarray, behind: np.ndarray
) -> int:
    """Fill `posterior` (K, N). `arrays` is (table, filtered, predicted)."""
    last = posterior.shape[1] - LANES
    for k in range(len(posterior)):
        store(posterior, k, last, exp(load(arrays[1], k, last)))
    return sweep(_log_back_step, (*arrays, behind), state, posterior, BACKWARDS, 1.0)


@inlined
def _trace_step(state: np.ndarray, column: int, arguments: Arrays) -> bool:
    table, scores = arguments
    K, targets = len(scores), load(state, 0, 0)
    best, chosen = broadcast(-np.inf), broadcast(0.0)
    for i in range(K):
        move = load(table, i * K, column)
        for j in range(1, K):
            move = where(targets == j, load(table, i * K + j, column), move)
        best, chosen = better(best, chosen, load(scores, i, column - LANES) + move, i)
    store(state, 0, 0, chosen)
    return True


@kernel
def trace_back(table: np.ndarray, scores: np.ndarray, path: np.ndarray) -> int:
    """Fill `path` (1, N) with the best path."""
    last = path.shape[1] - LANES
    store(path, 0, last, best_state((), scores, last))
    return sweep(_trace_step, (table, scores), local((0,), 1, path), path, BACKWARDS, 1.0)


@inlined
def pair_weight(kind: int, i: int, j: int, column: int, entry: Vector, arrays: Arrays) -> Vector:
    """Give the posterior of the transition i -> j, whose entry in the table is `entry`."""
    filtered, predicted, posterior, path = arrays[:4]
    if kind == SCALED:
        onward = load(predicted, j, column) * load(posterior, j, column)
        return load(filtered, i, column - LANES) * entry * onward
    if kind == LOGS:
        share = load(filtered, i, column - LANES) + entry - load(predicted, j, column)
        return load(posterior, j, column) * exp(where(share > 0.0, 0.0, share))
    if kind == PATH:
        return where((load(path, 0, column - LANES) == i) & (load(path, 0, column) == j), 1.0, 0.0)
    return load(posterior, j, column) if kind == INDEPENDENT else entry
