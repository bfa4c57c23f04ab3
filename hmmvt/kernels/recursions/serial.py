"""Forward-backward on small data in one call, with the states across the lanes.

It takes a tile's steps in turn, so it has no seams to repair, and it is quick to compile.
"""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.elementary import exp
from hmmvt.kernels.simd.vector import (
    LANES,
    any_lane,
    broadcast,
    gather,
    lane_max,
    lane_sum,
    load,
    store,
)

# While every prediction is above this, whatever underflowed (below 1e-260 before scaling) is
# 1e-60 of what reaches the same state by other routes, so no later data can make it matter.
SAFE_PREDICTION = 1e-100

# Rows of the scratch: the matrix, its transpose, four vectors, and then two for each step.
_TRANSPOSE, _STATES, _LOG_START, _LEAST, _RATIO, STEPS = LANES, *range(2 * LANES, 2 * LANES + 5)


@kernel
def forward_backward(
    matrix: np.ndarray,
    startprob: np.ndarray,
    starts: np.ndarray,
    mass: np.ndarray,
    table: np.ndarray,
    scratch: np.ndarray,
    counts: np.ndarray,
) -> float:
    """Give the log-likelihood of `table` (K, N), K <= LANES; or NaN if underflow could matter.

    Unless `counts` is empty, the log-densities in `table` become posteriors times `mass`, and the
    zeros `counts` (K + 2, LANES) get the moves, then the first steps, then all steps.
    """
    n_states, rows = startprob.size, starts.size - 1
    for i in range(LANES):
        scratch[_STATES, i] = min(i, n_states - 1)
        scratch[_LOG_START, i] = np.log(startprob[i]) if i < n_states else -np.inf
        scratch[_LEAST, i] = SAFE_PREDICTION * (i < n_states)
        for j in range(LANES):
            entry = matrix[i, j] if max(i, j) < n_states else 0.0
            scratch[i, j] = scratch[_TRANSPOSE + j, i] = entry

    total, product, weight, here = 0.0, 1.0, 0.0, STEPS
    for lane in range(LANES):
        for row in range(1, rows + 1):
            logs = gather(table, load(scratch, _STATES, 0), row * LANES + lane)
            opens = starts[row] >> lane & 1
            if opens or product < 1e-200:
                total += weight * np.log(product)
                product, weight = 1.0, mass[0, row * LANES + lane]
            ahead = broadcast(opens)
            if opens:  # the start law goes in before scaling, so that its zeros do no harm
                logs += load(scratch, _LOG_START, 0)
            else:
                for i in range(n_states):
                    ahead += load(scratch, i, 0) * scratch[np.uint64(here - 2), i]
            peak = lane_max(logs)
            if peak == -np.inf or any_lane(ahead < load(scratch, _LEAST, 0)):
                return np.nan
            gain = exp(logs - peak)
            evidence = lane_sum(ahead * gain)
            gain = gain * (1.0 / evidence)
            store(scratch, here, 0, ahead * gain)
            store(scratch, here + 1, 0, gain)
            total, product, here = total + weight * peak, product * evidence, here + 2
    total += weight * np.log(product)
    if not counts.size:
        return total

    future, first, visits = broadcast(1.0), broadcast(0.0), broadcast(0.0)
    for lane in range(LANES - 1, -1, -1):
        for row in range(rows, 0, -1):
            here, weight = here - 2, mass[0, row * LANES + lane]
            posterior = load(scratch, here, 0) * future * weight
            ratio = load(scratch, here + 1, 0) * future
            store(scratch, here, 0, posterior)
            store(scratch, _RATIO, 0, ratio)
            opens = starts[row] >> lane & 1
            visits += posterior
            first += posterior * opens
            future, ratio = broadcast(opens), ratio * weight
            for k in range(n_states):
                table[k, np.uint64(row * LANES + lane)] = scratch[np.uint64(here), k]
                if not opens:
                    future += load(scratch, _TRANSPOSE + k, 0) * scratch[_RATIO, k]
                    store(
                        counts, k, 0, load(counts, k, 0) + ratio * scratch[np.uint64(here - 2), k]
                    )
    for k in range(n_states):
        store(table, k, 0, 0.0)
        store(counts, k, 0, load(counts, k, 0) * load(scratch, k, 0))
    store(counts, n_states, 0, first)
    store(counts, n_states + 1, 0, visits)
    return total
