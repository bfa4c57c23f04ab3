"""Forward-backward with scaled probabilities: at most K exponentials and one division a step.

`filtered` (K, N) is each state's probability given the past and the present, and `gains` is that
over its probability given the past alone. `future` is the posterior over `filtered`.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.floored import FLOOR, bounded, normalise
from hmmvt.kernels.recursions.packing import (
    GROUP,
    Arrays,
    SizedPacked,
    entries,
    entry_at,
    sum_product,
)
from hmmvt.kernels.recursions.serial import SAFE_PREDICTION
from hmmvt.kernels.recursions.sweep import BACKWARDS, FORWARDS, SEAM_TOLERANCE, starts_at, sweep
from hmmvt.kernels.simd.elementary import exp
from hmmvt.kernels.simd.lanes import CHUNK
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lane_sum,
    lanes_of,
    load,
    local,
    maximum,
    prefetch,
    store,
    where,
)

NEGLIGIBLE_PROBABILITY = 1e-150
_FEW_STATES = 5  # with more, the swaps cost more than the exponential that they save

Arguments = tuple[bool, SizedPacked, Arrays]


@inlined
def _swap_and_exponentiate(state: np.ndarray, peak: Vector, k: int, first: Vector) -> Vector:
    """Exponentiate row k, or where that is the `peak`, row 0 in its place, which gives `first`."""
    top = load(state, k, 0) == peak
    value = exp(where(top, load(state, 0, 0), load(state, k, 0)) - peak)
    store(state, k, 0, where(top, 1.0, value))
    return where(top, value, first)


@inlined
def condition(state: np.ndarray, column: int, arrays: Arrays, floored: bool) -> bool:
    """Turn the log-densities in `state` into the filter after `ahead`; tell if that is safe."""
    gains, evidence, totals, ahead = arrays
    n_states, peak = len(state), load(state, 0, 0)
    for k in range(1, n_states):
        peak = maximum(load(state, k, 0), peak)
    store(evidence, 0, column, peak)
    if n_states <= _FEW_STATES:  # the greatest exponential is 1, so K - 1 will do
        first = broadcast(1.0)
        for k in range(1, min(n_states, 3)):  # LLVM would not unroll a single loop of four
            first = _swap_and_exponentiate(state, peak, k, first)
        for k in range(3, n_states):
            first = _swap_and_exponentiate(state, peak, k, first)
        store(state, 0, 0, first)
    else:
        for k in range(n_states):
            store(state, k, 0, exp(load(state, k, 0) - peak))
    if floored:
        store(totals, 0, column, normalise(state, ahead, column, gains))
        return True
    total, unsafe = broadcast(-0.0), peak == -np.inf
    for k in range(len(state)):
        total += load(ahead, k, 0) * load(state, k, 0)
        unsafe = unsafe | (load(ahead, k, 0) < SAFE_PREDICTION)
    scale = 1.0 / total
    for k in range(len(state)):
        gain = load(state, k, 0) * scale
        store(gains, k, column, gain)
        prefetch(gains, k, column, 2)
        store(state, k, 0, load(ahead, k, 0) * gain)
    store(totals, 0, column, total)
    return not any_lane(unsafe)


@inlined
def _forward_step(state: np.ndarray, column: int, arguments: Arguments) -> bool:
    floored, matrix, (log_start, starts, log_density, gains, evidence, totals, ahead) = arguments
    n_states = len(state)
    sum_product(matrix, state, ahead)
    for k in range(n_states):
        store(state, k, 0, load(log_density, k, column))
        prefetch(log_density, k, column, 2)
    bits = starts_at(starts, column)
    if bits:
        # The start law goes in before scaling, so that its zeros need no log space.
        for k in range(n_states):
            store(state, k, 0, load(state, k, 0) + where(lanes_of(bits), log_start[k], 0.0))
            store(ahead, k, 0, where(lanes_of(bits), 1.0, load(ahead, k, 0)))
    return condition(state, column, (gains, evidence, totals, ahead), floored)


@kernel
def forward(
    matrix: SizedPacked,
    log_start: np.ndarray,
    starts: np.ndarray,
    log_density: np.ndarray,
    filtered: np.ndarray,
    gains: np.ndarray,
    evidence: np.ndarray,
    totals: np.ndarray,
    state: np.ndarray,
    ahead: np.ndarray,
    floored: bool,
) -> int:
    """Filter. Unless that is `floored`, give `FAILED` wherever underflow could matter.

    A step's log-likelihood is `evidence` (1, N) plus the logarithm of `totals` (1, N).
    """
    state, ahead = local(matrix[0], 1, state), local(matrix[0], GROUP, ahead)
    floored = floored and not len(matrix[0])  # so that a kernel for one K is spared that code
    unit = FLOOR / SEAM_TOLERANCE if floored else NEGLIGIBLE_PROBABILITY
    arguments = floored, matrix, (log_start, starts, log_density, gains, evidence, totals, ahead)
    return sweep(_forward_step, arguments, state, filtered, FORWARDS, unit)


@inlined
def _backward_step(state: np.ndarray, column: int, arguments: Arguments) -> bool:
    floored, transposed, (starts, gains, behind) = arguments
    for k in range(len(state)):
        store(state, k, 0, load(state, k, 0) * load(gains, k, column))
        prefetch(gains, k, column, -2)
    sum_product(transposed, state, behind)
    for k in range(len(state)):
        store(state, k, 0, bounded(load(behind, k, 0)) if floored else load(behind, k, 0))
    bits = starts_at(starts, column)
    if bits:
        for k in range(len(state)):
            store(state, k, 0, where(lanes_of(bits), 1.0, load(state, k, 0)))
    return True


@kernel
def backward(
    transposed: SizedPacked,
    starts: np.ndarray,
    gains: np.ndarray,
    future: np.ndarray,
    state: np.ndarray,
    behind: np.ndarray,
    floored: bool,
) -> int:
    """Fill `future` (K, N). Unless it is `floored`, no value exceeds 1 / `SAFE_PREDICTION`."""
    for k in range(len(future)):
        store(future, k, future.shape[1] - LANES, 1.0)
    state, behind = local(transposed[0], 1, state), local(transposed[0], GROUP, behind)
    arguments = floored and not len(transposed[0]), transposed, (starts, gains, behind)
    return sweep(_backward_step, arguments, state, future, BACKWARDS, 1.0)


@kernel
def count_moves(
    matrix: SizedPacked,
    starts: np.ndarray,
    mass: np.ndarray,
    filtered: np.ndarray,
    gains: np.ndarray,
    future: np.ndarray,
    ratios: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add the expected moves, each over its probability, to `counts` (entries, GROUP).

    On the way, `future` becomes the posterior times `mass`. `ratios` (GROUP, CHUNK) is scratch.
    """
    n_states, n_columns = len(matrix[0]) or len(future), future.shape[1]
    for k in range(n_states):
        store(future, k, 0, 0.0)
    for left in range(LANES, n_columns, CHUNK):
        width = min(CHUNK, n_columns - left)
        for group in range((n_states + GROUP - 1) // GROUP):
            members = min(GROUP, n_states - group * GROUP)
            for offset in range(0, width, LANES):
                column = left + offset
                weight = moving = load(mass, 0, column)
                bits = starts_at(starts, column)
                if bits:
                    moving = where(lanes_of(bits), 0.0, weight)
                for member in range(members):
                    k = group * GROUP + member
                    onward = load(future, k, column)
                    store(ratios, member, offset, onward * load(gains, k, column) * moving)
                    store(future, k, column, onward * load(filtered, k, column) * weight)
            first, count = entries(matrix, group)
            for index in range(count):
                entry, source = entry_at(matrix, first, index)
                a = b = c = d = broadcast(0.0)
                for offset in range(0, width, LANES):
                    before = load(filtered, source, left + offset - LANES)
                    a += before * load(ratios, 0, offset)
                    if members > 1:
                        b += before * load(ratios, 1, offset)
                    if members > 2:
                        c += before * load(ratios, 2, offset)
                    if members > 3:
                        d += before * load(ratios, 3, offset)
                counts[entry, 0] += lane_sum(a)
                counts[entry, 1] += lane_sum(b)
                counts[entry, 2] += lane_sum(c)
                counts[entry, 3] += lane_sum(d)
