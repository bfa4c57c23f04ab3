"""Forward-backward on small data in one call, with the states across the lanes.

It takes a tile's steps in turn, so it has no seams to repair, and it is quick to compile.
"""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.elementary import exp
from hmmvt.kernels.simd.lanes import accumulate
from hmmvt.kernels.simd.vector import (
    LANES,
    any_lane,
    broadcast,
    gather,
    lane_sum,
    lanes_of,
    load,
    maximum,
    store,
    where,
)

# While every prediction is above this, whatever underflowed (below 1e-260 before scaling) is
# 1e-60 of what reaches the same state by other routes, so no later data can make it matter.
SAFE_PREDICTION = 1e-100

# Rows of the scratch: the matrix, its transpose, three vectors, and then two for each step.
_TRANSPOSE, _STATES, _LEAST, _RATIO, STEPS = LANES, *range(2 * LANES, 2 * LANES + 4)
_RESCALED = 1e-20  # dividing at every step would double the time that each waits for the last


@kernel
def forward_backward(
    matrix: np.ndarray,
    startprob: np.ndarray,
    starts: np.ndarray,
    mass: np.ndarray,
    table: np.ndarray,
    densities: np.ndarray,
    scratch: np.ndarray,
    counts: np.ndarray,
) -> float:
    """Give the log-likelihood of `table` (K, N), K <= LANES; or NaN if underflow could matter.

    Unless `counts` is empty, the log-densities in `table` become posteriors times `mass`, and
    `counts` (K + 2, LANES) gets the moves, the first steps and all steps.
    `densities` (K, N) is scratch.
    """
    n_states, rows = startprob.size, starts.size - 1
    for i in range(LANES):
        real = i < n_states
        scratch[_STATES, i], scratch[_LEAST, i] = i * real, SAFE_PREDICTION * real
        scratch[_RATIO, i] = np.log(startprob[i]) if real else 0.0
        for j in range(LANES):
            entry = matrix[i, j] if real and j < n_states else 0.0
            scratch[i, j] = scratch[_TRANSPOSE + j, i] = entry
    peaks = broadcast(0.0)
    for column in range(LANES, table.shape[1], LANES):
        opening, peak = lanes_of(starts[column // LANES]), broadcast(-np.inf)
        for k in range(n_states):  # the start law goes in before scaling, so its zeros do no harm
            logs = load(table, k, column) + where(opening, scratch[_RATIO, k], 0.0)
            store(densities, k, column, logs)
            peak = maximum(logs, peak)
        for k in range(n_states):
            store(densities, k, column, exp(load(densities, k, column) - peak))
        peaks += peak * load(mass, 0, column)

    total, size, weight, here = lane_sum(peaks), 1.0, 0.0, STEPS
    states, least = load(scratch, _STATES, 0), load(scratch, _LEAST, 0)
    for lane in range(LANES):
        for row in range(1, rows + 1):
            ahead = broadcast(0.0)
            if starts[row] >> lane & 1:
                total += weight * np.log(size)
                ahead = where(least > 0.0, 1.0, 0.0)
                weight = mass[0, row * LANES + lane]
            else:
                for i in range(LANES):  # with a constant bound, the loop is unrolled
                    if i >= n_states:
                        break
                    ahead += load(scratch, i, 0) * scratch[np.uint64(here - 2), i]
                if any_lane(ahead < least * size):
                    return np.nan
            gain = gather(densities, states, row * LANES + lane)
            size = lane_sum(ahead * gain)
            if not _RESCALED < size < 1 / _RESCALED:
                total, gain, size = total + weight * np.log(size), gain / size, 1.0
            store(scratch, here, 0, ahead * gain)
            store(scratch, here + 1, 0, gain)
            here += 2
    total += weight * np.log(size)
    if not total > -np.inf or not counts.size:
        return total if total > -np.inf else np.nan

    for k in range(n_states + 2):
        store(counts, k, 0, 0.0)
    future, closes = broadcast(0.0), True
    for lane in range(LANES - 1, -1, -1):
        for row in range(rows, 0, -1):
            here, column = here - 2, row * LANES + lane
            if closes:
                future = broadcast(mass[0, column] / lane_sum(load(scratch, here, 0)))
            posterior, ratio = load(scratch, here, 0) * future, load(scratch, here + 1, 0) * future
            store(scratch, here, 0, posterior)
            store(scratch, _RATIO, 0, ratio)
            future, closes = broadcast(0.0), starts[row] >> lane & 1 > 0
            if closes:
                accumulate(counts, n_states, 0, posterior)
                ratio = broadcast(0.0)  # no transition leads into a first step
            for k in range(LANES):
                if k >= n_states:
                    break
                table[k, np.uint64(column)] = scratch[np.uint64(here), k]
                future += load(scratch, _TRANSPOSE + k, 0) * scratch[_RATIO, k]
                accumulate(counts, k, 0, ratio * scratch[np.uint64(here - 2), k])
    visits = load(counts, n_states, 0)
    for k in range(n_states):
        store(table, k, 0, 0.0)
        store(counts, k, 0, load(counts, k, 0) * load(scratch, k, 0))
        visits += load(counts, k, 0)
    store(counts, n_states + 1, 0, visits)
    return total
