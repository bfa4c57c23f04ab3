"""Drawing the states of a semi-Markov chain."""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.recursions.walk import invert


@kernel
def walk(
    moves: np.ndarray,
    stays: np.ndarray,
    after: int,
    left: int,
    offsets: np.ndarray,
    uniforms: np.ndarray,
    path: np.ndarray,
) -> None:
    """Fill `path` (n,) with the sequences that `offsets` bound, from `uniforms` (n, 2).

    `moves` (K + 1, K) has the cumulative jumps and start law. `stays` (2 K, lengths) has the
    cumulative laws of a stay and of an opening stay. The first sequence goes on in state `after`
    for the `left` steps of a stay in progress, unless that state is -1.
    """
    n_states = moves.shape[1]
    for sequence in range(offsets.size - 1):
        step, stop, state = offsets[sequence], offsets[sequence + 1], n_states
        if sequence == 0 and after >= 0:
            step, state = min(left, stop), after
            for earlier in range(step):
                path[earlier] = after
        while step < stop:
            kind = 1 if state == n_states else 0
            state = invert(moves, state, uniforms[step, 0])
            end = step + 1 + invert(stays, kind * n_states + state, uniforms[step, 1])
            while step < end and step < stop:
                path[step] = state
                step += 1
