"""Forward-backward over a tile that holds all the data, in one call."""

from typing import Any

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.recursions.counts import count_visits
from hmmvt.kernels.recursions.packing import GROUP
from hmmvt.kernels.recursions.scaled import backward, count_moves, forward
from hmmvt.kernels.recursions.sweep import FAILED
from hmmvt.kernels.simd.lanes import log_of_product, weighted_total
from hmmvt.kernels.simd.vector import store


@kernel
def forward_backward(
    matrix: np.ndarray,
    startprob: np.ndarray,
    starts: np.ndarray,
    mass: np.ndarray,
    table: np.ndarray,
    filtered: np.ndarray,
    scratch: Any,
    counts: np.ndarray,
) -> float:
    """Do as `serial.forward_backward` does, with steps across the lanes and a `mass` of 0 or 1."""
    size, bounds, sources, packed, log_start, gains, evidence, totals, state, ahead, ratios = (
        scratch
    )
    n_states, forwards, backwards, moves = startprob.size, packed[0], packed[1], packed[2]
    for i in range(n_states):
        log_start[i] = np.log(startprob[i])
        store(filtered, i, 0, 1 / n_states)
        for j in range(len(forwards) // n_states * GROUP):
            entry, member, real = j // GROUP * n_states + i, j % GROUP, j < n_states
            forwards[entry, member] = matrix[i, j] if real else 0.0
            backwards[entry, member], moves[entry, member] = matrix[j, i] if real else 0.0, 0.0
    chain = size, bounds, sources, forwards
    if (
        forward(chain, log_start, starts, table, filtered, gains, evidence, totals, state, ahead)
        == FAILED
    ):
        return np.nan
    total = weighted_total(evidence, mass) + log_of_product(totals, mass)
    if not counts.size:
        return total
    backward((size, bounds, sources, backwards), starts, gains, table, state, ahead)
    count_moves(chain, starts, mass, filtered, gains, table, ratios, moves)
    count_visits(starts, table, counts[n_states])
    for j in range(n_states):
        counts[n_states + 1, j] = counts[n_states, j]
        for i in range(n_states):
            counts[i, j] = moves[j // GROUP * n_states + i, j % GROUP] * matrix[i, j]
            counts[n_states + 1, j] += counts[i, j]
    return total
