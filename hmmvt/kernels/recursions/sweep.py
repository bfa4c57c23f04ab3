"""One recursion over all the stretches of a tile, exact across their seams; and its shared steps.

Each stretch first runs from a guess. It is then rerun from its neighbour's end until it agrees
with what the first run stored, which is soon for a chain that forgets its start. For one that
does not, each attempt settles one more lane, and the result is exact at serial speed.
"""

from collections.abc import Callable
from typing import TypeVar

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

SEAM_TOLERANCE = 1e-12
FORWARDS, BACKWARDS = 1, -1
FAILED = -1

Arguments = TypeVar("Arguments")


@inlined
def _differs(a: Vector, b: Vector, unit: float) -> bool:
    # The size is that of the smaller value, so -inf differs from all but itself (a NaN gap).
    size = maximum(0.0 - maximum(0.0 - maximum(a, 0.0 - a), 0.0 - maximum(b, 0.0 - b)), unit)
    return any_lane(maximum(a - b, b - a) > size * SEAM_TOLERANCE)


@inlined
def _hand_over(messages: np.ndarray, begin: int, end: int, direction: int, unit: float) -> bool:
    """Begin each lane where its neighbour ended, and tell whether that changes anything."""
    changed = False
    for k in range(messages.shape[0]):
        before = load(messages, k, begin)
        for lane in range(max(direction, 0), LANES + min(direction, 0)):
            messages[k, begin + lane] = messages[k, end + lane - direction]
        changed |= _differs(before, load(messages, k, begin), unit)
    return changed


@inlined
def _keep(state: np.ndarray, messages: np.ndarray, column: int, direction: int) -> None:
    for k in range(len(state)):
        store(messages, k, column, load(state, k, 0))
        prefetch(messages, k, column, 2 * direction)


@inlined
def _is_stored(state: np.ndarray, messages: np.ndarray, column: int, unit: float) -> bool:
    for k in range(len(state)):
        if _differs(load(state, k, 0), load(messages, k, column), unit):
            return False
    return True


@inlined
def sweep(
    step: Callable[[np.ndarray, int, Arguments], bool],
    arguments: Arguments,
    state: np.ndarray,
    messages: np.ndarray,
    direction: int,
    unit: float,
) -> int:
    """Fill `messages` (M, N) from the row at which `direction` begins.

    `step(state, column, arguments)` takes `state` (M, LANES) across the transition into
    `column`, and returns False to give up. Values agree if they differ by `SEAM_TOLERANCE` times
    their size, or times `unit` if that is more. Returns the number of rows rerun, or `FAILED`.
    """
    last = messages.shape[1] - LANES
    begin = 0 if direction == FORWARDS else last
    end = last - begin
    rerun = 0
    for attempt in range(LANES):
        for k in range(len(state)):
            store(state, k, 0, load(messages, k, begin))
        column = begin
        while True:  # with no way round it, LLVM moves the step's constants out of both loops
            previous, column = column, column + direction * LANES
            if not step(state, max(previous, column), arguments):
                return FAILED
            settled = False
            if attempt > 0:
                rerun += 1
                settled = _is_stored(state, messages, column, unit)
            _keep(state, messages, column, direction)
            if settled or column == end:
                break
        if not _hand_over(messages, begin, end, direction, unit):
            break
    return rerun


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
