"""Forward-backward over a tile that holds all the data, with no arrays to make.

The kernels are those of any other tile, called from Python so that they are compiled only once.
"""

from collections.abc import Callable

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.recursions.counts import count_visits
from hmmvt.kernels.recursions.packing import GROUP, Arrays, SizedPacked, pack, unrolled_size
from hmmvt.kernels.recursions.scaled import backward, count_moves, forward
from hmmvt.kernels.recursions.serial import STEPS
from hmmvt.kernels.recursions.serial import forward_backward as serially
from hmmvt.kernels.recursions.sweep import FAILED
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import scaled_total
from hmmvt.kernels.simd.vector import LANES, store

_MOST_SERIAL_ROWS = 256  # beyond this many steps in each lane, filling the lanes with steps wins

Scratch = tuple[SizedPacked, SizedPacked, Arrays]


@kernel
def _prepare(
    matrix: np.ndarray,
    startprob: np.ndarray,
    packed: np.ndarray,
    log_start: np.ndarray,
    filtered: np.ndarray,
) -> None:
    """Fill `packed` with the matrix, its transpose and zeros, and begin from a flat guess."""
    n_states = startprob.size
    for i in range(n_states):
        log_start[i] = np.log(startprob[i])
        store(filtered, i, 0, 1 / n_states)
        for j in range(packed.shape[1] // n_states * GROUP):
            entry, member, real = j // GROUP * n_states + i, j % GROUP, j < n_states
            packed[0, entry, member] = matrix[i, j] if real else 0.0
            packed[1, entry, member] = matrix[j, i] if real else 0.0
            packed[2, entry, member] = 0.0


@kernel
def _unpack(
    matrix: np.ndarray, moves: np.ndarray, starts: np.ndarray, table: np.ndarray, counts: np.ndarray
) -> None:
    n_states = len(matrix)
    count_visits(starts, table, counts[n_states])
    for j in range(n_states):
        visits = counts[n_states, j]
        for i in range(n_states):
            counts[i, j] = moves[j // GROUP * n_states + i, j % GROUP] * matrix[i, j]
            visits += counts[i, j]
        counts[n_states + 1, j] = visits


def _scratch_for(space: Workspace) -> Scratch:
    n_states = len(space.filtered)
    bounds, sources, weights = pack(np.ones((n_states, n_states)))
    packed = np.empty((3, *weights.shape))
    size = unrolled_size(n_states, (space.starts.size - 1) * LANES)
    chain, transposed = ((size, bounds, sources, entries) for entries in packed[:2])
    steps = space.gains, space.evidence, space.totals, space.state, space.scratch, space.ratios
    return chain, transposed, (packed, packed[2], np.empty(n_states), *steps)


def forward_backward(
    matrix: np.ndarray,
    startprob: np.ndarray,
    starts: np.ndarray,
    mass: np.ndarray,
    table: np.ndarray,
    filtered: np.ndarray,
    scratch: Scratch,
    counts: np.ndarray,
) -> float:
    """Do as `serial.forward_backward` does, with steps across the lanes and a `mass` of 0 or 1."""
    chain, transposed, arrays = scratch
    packed, moves, log_start, gains, evidence, totals, state, ahead, ratios = arrays
    _prepare(matrix, startprob, packed, log_start, filtered)
    arrays = starts, table, filtered, gains, evidence, totals
    if forward(chain, log_start, *arrays, state, ahead, False) == FAILED:
        return np.nan
    total = scaled_total(evidence, totals, mass)
    if counts.size:
        backward(transposed, starts, gains, table, state, ahead, False)
        count_moves(chain, starts, mass, filtered, gains, table, ratios, moves)
        _unpack(matrix, moves, starts, table, counts)
    return total


def kernel_for(
    space: Workspace, weighted: bool
) -> tuple[Callable[..., float], tuple[object, ...]] | None:
    """Give a kernel like `serial.forward_backward`, and its arguments between start and counts."""
    n_states, rows = len(space.filtered), space.starts.size
    if n_states > LANES:
        return None
    arrays = space.starts, space.mass, space.log_density, space.filtered
    if rows <= _MOST_SERIAL_ROWS:
        return serially, (*arrays, space.vector_rows(STEPS + 2 * LANES * rows))
    if weighted:
        return None
    if space.prepared is None:
        space.prepared = _scratch_for(space)
    return forward_backward, (*arrays, space.prepared)
