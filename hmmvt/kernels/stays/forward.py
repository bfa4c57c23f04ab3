"""The forward sweep, which drops a cohort only when no later data could make it matter.

That can be known from the law of the stays alone, since a younger cohort of the same state meets
the same densities from then on.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.simd.vector import LANES, broadcast, lane_sum, load
from hmmvt.kernels.stays.cohorts import (
    AGE,
    BOUND,
    COHORTS_ENDING,
    ENDING,
    ENDS,
    ENTERING,
    FILTER,
    HAZARD,
    LASTS,
    OFFSET,
    OLDEST,
    OPENING,
    OPENING_BOUND,
    OPENING_ENDS,
    OPENING_LASTS,
    SAFE_SUM,
    SHIFT,
    Chain,
    log_add,
    log_sum,
    rebase,
)

_NEGLIGIBLE = -37.0  # in logarithms: below the rounding of a sum
_OPENING_MARGIN = 40.0  # its law has a heavier tail than the others', by less than this
_LARGEST_SCORE = 40.0

Cohorts = tuple[np.ndarray, np.ndarray, np.ndarray, int, bool]


@inlined
def _inflow(before: np.ndarray, jumps: np.ndarray, k: int, best_only: bool) -> float:
    """Find the log weight with which a stay in state k begins. `jumps` is (plain or log, K, K)."""
    total = 0.0
    for j in range(0 if best_only else len(before)):
        total += before[j, HAZARD] * jumps[0, j, k]
    if total > SAFE_SUM:
        return np.log(total)
    total = -np.inf
    for j in range(len(before)):
        total = log_add(total, before[j, ENDING] + jumps[1, j, k], best_only)
    return total


@inlined
def _admit(record: np.ndarray, last: np.ndarray, k: int, place: int, arrays: Cohorts) -> None:
    """Drop the cohorts that no longer matter, and add the one that begins at `place`."""
    scores, weights, logs, n_states, best_only = arrays
    oldest, offset, newborn = int(last[OLDEST]), last[OFFSET], logs.shape[1] - LANES - 1
    score, bound, lasts = record[ENTERING] - offset, BOUND * n_states + k, LASTS * n_states + k
    least_before = last[COHORTS_ENDING] - offset + _NEGLIGIBLE
    least_now = score + logs[ENDS * n_states + k, newborn] + _NEGLIGIBLE
    while oldest < place:
        old, column = scores[k, oldest], newborn - (place - oldest)
        alive = old + logs[lasts, column] > -np.inf
        if (
            alive
            and old + logs[bound, column + 1] >= least_before
            and old + logs[bound, column] >= least_now
        ):
            break
        oldest += 1
    shift = 0.0
    if oldest == place:
        offset, score = (record[ENTERING], 0.0) if score > -np.inf else (0.0, score)
    elif score > _LARGEST_SCORE:
        shift = score
    elif place % 64 == 0:
        shift = score
        for older in range(oldest, place):
            shift = scores[k, older] if scores[k, older] > shift else shift
        shift = shift if shift < -_LARGEST_SCORE else 0.0
    if shift:
        rebase(scores, weights, k, oldest, place, shift, best_only)
    scores[k, place] = score - shift
    weights[k, place] = 0.0 if best_only else np.exp(score - shift)
    record[OLDEST], record[OFFSET], record[SHIFT] = oldest, offset + shift, shift

    opening, column = last[OPENING], newborn + 1 - int(last[AGE])
    if opening > -np.inf:
        most = opening + logs[OPENING_BOUND * n_states + k, column] + _OPENING_MARGIN
        over = logs[OPENING_LASTS * n_states + k, column - 1] == -np.inf
        if over or most < last[COHORTS_ENDING] + _NEGLIGIBLE:
            opening = -np.inf
    record[OPENING], record[AGE] = opening, last[AGE] + 1 if opening > -np.inf else 0


@inlined
def _add_up(record: np.ndarray, k: int, place: int, laws: np.ndarray, arrays: Cohorts) -> None:
    """Fill in the log-probabilities that state k's stay ends at this step, and that it is there."""
    scores, weights, logs, n_states, best_only = arrays
    oldest, newborn = int(record[OLDEST]), logs.shape[1] - LANES - 1
    ends, lasts = ENDS * n_states + k, LASTS * n_states + k
    ending = lasting = broadcast(0.0)
    for older in range(place + 1 if best_only else oldest, place + 1, LANES):
        ending += load(weights, k, older) * load(laws, ends, newborn - place + older)
        lasting += load(weights, k, older) * load(laws, lasts, newborn - place + older)
    for field, row, total in (ENDING, ends, lane_sum(ending)), (FILTER, lasts, lane_sum(lasting)):
        exact = (
            np.log(total)
            if total > SAFE_SUM
            else log_sum(scores, k, oldest, place, logs, row, best_only)
        )
        record[field] = record[OFFSET] + exact
    record[COHORTS_ENDING] = record[ENDING]
    if record[OPENING] > -np.inf:
        column = newborn + 1 - int(record[AGE])
        for field, kind in (ENDING, OPENING_ENDS), (FILTER, OPENING_LASTS):
            term = record[OPENING] + logs[kind * n_states + k, column]
            record[field] = log_add(record[field], term, best_only)


@kernel
def forward(
    chain: Chain,
    best_only: bool,
    opens: np.ndarray,
    table: np.ndarray,
    first: int,
    stop: int,
    scores: np.ndarray,
    weights: np.ndarray,
    records: np.ndarray,
    evidence: np.ndarray,
) -> bool:
    """Sweep over the steps [first, stop) of the log-densities `table` (n, K).

    Step i fills `records[i + 1]` (K, FIELDS) and `evidence[i]`. Its cohorts come after any that
    began before the first step, and `opens` (n,) marks where sequences begin. Returns False if a
    stay outgrows the tables.
    """
    jumps, log_start, longest, laws, logs = chain
    n_states, history = len(scores), scores.shape[1] - LANES - len(table)
    arrays = scores, weights, logs, n_states, best_only
    for i in range(first, stop):
        before, now, place, peak = records[i], records[i + 1], history + i, -np.inf
        for k in range(n_states):
            record, density = now[k], table[i, k]
            record[ENTERING] = -np.inf if opens[i] else _inflow(before, jumps, k, best_only)
            if opens[i] or density == -np.inf:
                record[OLDEST], record[OFFSET], record[SHIFT] = place + 1, 0.0, 0.0
                record[OPENING] = log_start[k] + density
                record[AGE] = record[OPENING] > -np.inf
            else:
                _admit(record, before[k], k, place, arrays)
                record[OFFSET] += density
                record[OPENING] += density
            if place - record[OLDEST] >= longest or record[AGE] > longest:
                return False
            _add_up(record, k, place, laws, arrays)
            peak = record[FILTER] if record[FILTER] > peak else peak
        total = 1.0 if best_only else 0.0
        for k in range(0 if best_only else n_states):
            total += np.exp(now[k, FILTER] - peak)
            now[k, HAZARD] = np.exp(now[k, ENDING] - peak)  # here, it need not wait for the level
        evidence[i] = level = peak + np.log(total) if peak > -np.inf else peak
        for k in range(n_states):
            now[k, HAZARD] = 0.0 if best_only else now[k, HAZARD] / total
            if peak == -np.inf:  # no path gets here; go on as if every stay had just ended
                now[k, ENDING], now[k, HAZARD], level = 0.0, 1.0, 0.0
            for field in OFFSET, OPENING, ENDING, COHORTS_ENDING, FILTER:
                now[k, field] -= level
    return True
