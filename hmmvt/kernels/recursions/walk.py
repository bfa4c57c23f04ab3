"""Drawing state paths, by inverting cumulative probabilities at given uniform numbers."""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel

_STICKY = 0.7  # above this chance of staying, guessing so saves waiting for each look-up
_FEW_STATES = 12  # up to here, counting without branches beats bisection


def cumulate(probabilities: np.ndarray) -> np.ndarray:
    """Accumulate each row so that it ends at exactly 1, and no zero can be drawn."""
    sums = np.cumsum(probabilities, axis=1)
    return sums / sums[:, -1:]


@inlined
def invert(cumulative: np.ndarray, row: int, uniform: float) -> int:
    """Find the first column of a `row` of `cumulative` that exceeds `uniform`."""
    n_states = cumulative.shape[1]
    found = 0
    if n_states <= _FEW_STATES:
        for k in range(_FEW_STATES - 1):  # with a constant bound, the loop is unrolled
            if k >= n_states - 1:
                break
            found += cumulative[np.uint64(row), k] <= uniform
        return found
    remaining = n_states
    while remaining > 1:
        half = remaining >> 1
        found += half * (cumulative[np.uint64(row), np.uint64(found + half - 1)] <= uniform)
        remaining -= half
    return found


@kernel
def draw(cumulative: np.ndarray, rows: np.ndarray, uniforms: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (n,) with one draw from each of the `rows` (n,) of `cumulative`."""
    for step in range(out.size):
        out[step] = invert(cumulative, rows[step], uniforms[step])


@kernel
def walk(
    cumulative: np.ndarray,
    start: np.ndarray,
    targets: np.ndarray | None,
    state: int,
    offsets: np.ndarray,
    uniforms: np.ndarray,
    path: np.ndarray,
) -> None:
    """Fill `path` (n,) with the sequences that `offsets` bound, from the cumulative `start` (1, K).

    `cumulative` has one row per source state, or one for all. Its columns are the states, or else
    each source's `targets`. The first sequence goes on from `state`, unless that is -1.
    """
    last, staying = len(cumulative) - 1, 0.0
    for k in range(1, last + 1 if targets is None else 0):
        staying += (cumulative[k, k] - cumulative[k, k - 1]) / last
    for sequence in range(offsets.size - 1):
        for step in range(np.uint64(offsets[sequence]), np.uint64(offsets[sequence + 1])):
            uniform, row = uniforms[step], np.uint64(min(state, last))
            if state < 0:
                state = invert(start, 0, uniform)
            elif (
                staying <= _STICKY
                or uniform >= cumulative[row, row]
                or (state > 0 and uniform < cumulative[row, np.uint64(state - 1)])
            ):
                state = invert(cumulative, row, uniform)
                if targets is not None:
                    state = targets[row, state]
            path[step] = state
        state = -1
