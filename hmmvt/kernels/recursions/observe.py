"""Taking in one observation, in log space: the half of a step that recursions share."""

import numpy as np

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lanes_of,
    load,
    maximum,
    prefetch,
    store,
    where,
)


@inlined
def starts_at(starts: np.ndarray, column: int) -> int:
    """Give the bits of the lanes in which a sequence starts at `column`."""
    return starts[np.uint64(column) // np.uint64(LANES)]


@inlined
def restart(ahead: np.ndarray, state: np.ndarray, log_start: np.ndarray, bits: int) -> None:
    """Replace the prediction `ahead` by the start law, in the lanes where a sequence starts."""
    if bits:
        for k in range(len(state)):
            store(ahead, k, 0, where(lanes_of(bits), log_start[k], load(ahead, k, 0)))


@inlined
def observe(ahead: np.ndarray, log_density: np.ndarray, column: int, state: np.ndarray) -> Vector:
    """Set `state` to `ahead` plus the log-densities, less their maximum, which is returned.

    Where no state can explain the step, the maximum is -inf and the state starts afresh, flat:
    the caller finds the step from the maxima, and no NaN arises.
    """
    n_states = len(state)
    peak = broadcast(-np.inf)
    for k in range(n_states):
        joint = load(ahead, k, 0) + load(log_density, k, column)
        prefetch(log_density, k, column, 2)
        store(state, k, 0, joint)
        peak = maximum(joint, peak)
    for k in range(n_states):
        store(state, k, 0, load(state, k, 0) - peak)
    impossible = peak == -np.inf
    if any_lane(impossible):
        for k in range(n_states):
            store(state, k, 0, where(impossible, 0.0, load(state, k, 0)))
    return peak
