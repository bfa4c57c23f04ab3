"""The layout that the sweeps share, and sums over the stays in progress.

A *cohort* is the stay of one state that began at one step. A state's cohorts have all seen the
same densities since the youngest began, so each keeps a constant log weight, `scores[k, place]`,
and one offset serves them all. `weights` holds the exponentials of the scores. The stay that opens
a sequence has a law of its own, and is kept apart.

The tables have a row for each kind and state, and run backwards: age a is in column
`size - LANES - a`, so that older cohorts meet higher ages. Ages of 0 and less pad them.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.simd.elementary import exp
from hmmvt.kernels.simd.vector import LANES, broadcast, lane_max, lane_sum, load, maximum

# Kinds of table: a stay has this length, or at least this length; the same for the opening stay;
# and bounds on all that a stay of this age can still add, against younger ones.
ENDS, LASTS, OPENING_ENDS, OPENING_LASTS, BOUND, OPENING_BOUND = range(6)

# What is recorded for each step and state. Logarithms are relative to the data so far.
(
    OLDEST,  # the place of the oldest cohort
    OFFSET,
    SHIFT,  # what was taken from the scores, and added to the offset
    OPENING,  # the opening stay's log weight
    AGE,  # and its age
    ENTERING,  # the log weight with which a stay begins here
    ENDING,  # the log-probability that a stay ends here
    COHORTS_ENDING,  # the same without the opening stay
    HAZARD,  # exp(ENDING)
    FILTER,  # the log-probability of the state
) = range(10)
FIELDS = 10

# A plain sum above this has lost nothing that matters to underflow.
SAFE_SUM, LOG_SAFE_SUM = 1e-200, -460.0

# The jumps, the log start law, the longest age allowed, and the plain and the log tables.
Chain = tuple[np.ndarray, np.ndarray, int, np.ndarray, np.ndarray]


@inlined
def log_add(a: float, b: float, best_only: bool) -> float:
    """Add two logarithms' exponentials, or take the larger."""
    high, low = (a, b) if a > b else (b, a)
    return high if best_only or not low - high > -40.0 else high + np.log1p(np.exp(low - high))


@inlined
def log_sum(
    scores: np.ndarray,
    k: int,
    oldest: int,
    newest: int,
    logs: np.ndarray,
    row: int,
    best_only: bool,
) -> float:
    """Sum, or maximise, a state's cohorts times a table's row, in logarithms."""
    shift, peaks = logs.shape[1] - LANES - 1 - newest, broadcast(-np.inf)
    for place in range(oldest, newest + 1, LANES):
        peaks = maximum(load(scores, k, place) + load(logs, row, place + shift), peaks)
    peak = lane_max(peaks)
    if best_only or peak == -np.inf:
        return peak
    total = broadcast(0.0)
    for place in range(oldest, newest + 1, LANES):
        total += exp(load(scores, k, place) + load(logs, row, place + shift) - peak)
    return peak + np.log(lane_sum(total))


@inlined
def rebase(
    scores: np.ndarray,
    weights: np.ndarray,
    k: int,
    oldest: int,
    stop: int,
    shift: float,
    best_only: bool,
) -> None:
    """Take `shift` from the scores of the cohorts [oldest, stop)."""
    for place in range(oldest, stop):
        scores[k, place] -= shift
        if not best_only:
            weights[k, place] = np.exp(scores[k, place])
