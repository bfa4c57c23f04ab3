"""The backward sweep, which hands each ending stay's probability to the cohorts that it came from.

It needs no densities. Handing all of it to one cohort traces the best path, or draws a path.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.packing import Arrays
from hmmvt.kernels.recursions.viterbi import TIE_MARGIN
from hmmvt.kernels.simd.elementary import exp
from hmmvt.kernels.simd.vector import LANES, broadcast, lane_sum, load, store
from hmmvt.kernels.stays.cohorts import (
    AGE,
    ENDING,
    ENDS,
    ENTERING,
    FILTER,
    HAZARD,
    LASTS,
    LOG_SAFE_SUM,
    OFFSET,
    OLDEST,
    OPENING,
    OPENING_ENDS,
    SHIFT,
    Chain,
    rebase,
)

SUM, BEST, DRAW = range(3)
_NEGLIGIBLE = 1e-280

Choice = tuple[float, int]


@inlined
def _consider(choice: Choice, log_share: float, index: int, mode: int, uniform: float) -> Choice:
    """Update (the best log share or the shares' total so far, the index chosen) by one option."""
    level, chosen = choice
    if log_share == -np.inf:
        return choice
    if mode == BEST:
        return (log_share, index) if chosen < 0 or log_share > level + TIE_MARGIN else choice
    return level + np.exp(log_share), index if level <= uniform else chosen


@inlined
def _share_out(
    record: np.ndarray,
    k: int,
    place: int,
    kind: int,
    weight: float,
    arrays: tuple[int, Arrays],
    uniform: float,
) -> None:
    """Share `ending[k]` among the cohorts, as stays that end here or, by `kind`, are cut short."""
    mode, (scores, weights, laws, logs, shares, opening, ending, counts) = arrays
    n_states, oldest, newborn = len(scores), int(record[OLDEST]), logs.shape[1] - LANES - 1
    total = record[ENDING if kind == ENDS else FILTER]
    row = kind * n_states + k
    shift = newborn - place
    opening_row, opening_column = row + OPENING_ENDS * n_states, newborn + 1 - int(record[AGE])
    scale = record[OFFSET] - total
    log_opening = record[OPENING] + logs[opening_row, opening_column] - total
    if mode != SUM:
        choice = _consider((0.0, -1), log_opening, place + 1, mode, uniform)
        for older in range(oldest, place + 1):
            choice = _consider(
                choice, scores[k, older] + logs[row, older + shift] + scale, older, mode, uniform
            )
        log_opening = 0.0 if choice[1] > place else -np.inf
        if 0 <= choice[1] <= place:
            shares[k, choice[1]] += 1.0
            counts[row, choice[1] + shift] += weight
    else:
        plain = scale < -LOG_SAFE_SUM
        factor = ending[k] * np.exp(scale) if plain else ending[k]
        for older in range(oldest, place + 1, LANES):
            if plain:
                flow = load(weights, k, older) * load(laws, row, older + shift) * factor
            else:
                flow = exp(load(scores, k, older) + load(logs, row, older + shift) + scale) * factor
            store(shares, k, older, load(shares, k, older) + flow)
            store(counts, row, older + shift, load(counts, row, older + shift) + flow * weight)
    if log_opening > -np.inf:
        flow_in = ending[k] * np.exp(log_opening)
        opening[k] += flow_in
        counts[opening_row, opening_column] += flow_in * weight


@inlined
def _jump_back(
    before: np.ndarray,
    record: np.ndarray,
    k: int,
    begun: float,
    weight: float,
    arrays: tuple[int, Arrays],
    uniform: float,
) -> None:
    """Hand the probability that a stay in k has `begun` here to the stays that ended before it."""
    mode, (jumps, ending, moves) = arrays
    choice, plain = (0.0, -1), mode == SUM and record[ENTERING] > LOG_SAFE_SUM
    factor = np.exp(-record[ENTERING]) if plain else 0.0
    for j in range(len(before)):
        log_share = before[j, ENDING] + jumps[1, j, k] - record[ENTERING]
        if mode != SUM:
            choice = _consider(choice, log_share, j, mode, uniform)
            continue
        flow = begun * (before[j, HAZARD] * jumps[0, j, k] * factor if plain else np.exp(log_share))
        ending[j] += flow
        moves[j, k] += flow * weight
    if choice[1] >= 0:
        ending[choice[1]] += 1.0
        moves[choice[1], k] += weight


@kernel
def backward(
    chain: Chain,
    mode: int,
    opens: np.ndarray,
    mass: np.ndarray,
    uniforms: np.ndarray,
    first: int,
    stop: int,
    swept: Arrays,
    carried: Arrays,
    sums: Arrays,
    posterior: np.ndarray,
) -> None:
    """Fill `posterior` (n, K) for the steps [first, stop), from the last to the first.

    `swept` is the forward sweep's scores, weights and records. `carried` is the posterior known so
    far for each cohort, and (K,) for the opening stays and for those that end at the next step to
    be done. `sums` get, with the weights `mass` (n,), the stays by kind and length, laid out like
    the tables, and the jumps. `opens` (n + 1,) ends with whether the last step ends a sequence, and
    `uniforms` (n, 3) holds uniform numbers if paths are drawn.
    """
    jumps, _, _, laws, logs = chain
    (scores, weights, records), (shares, opening, ending), (counts, moves) = swept, carried, sums
    n_states, history = len(scores), scores.shape[1] - LANES - len(posterior)
    arrays = mode, (scores, weights, laws, logs, shares, opening, ending, counts)
    for_jumps = mode, (jumps, ending, moves)
    for i in range(stop - 1, first - 1, -1):
        now, place, draws = records[i + 1], history + i, uniforms[i if mode == DRAW else 0]
        if opens[i + 1]:
            choice = (0.0, -1)
            for k in range(n_states):
                choice = _consider(choice, now[k, FILTER], k, mode, draws[0])
            for k in range(n_states):
                ending[k] = np.exp(now[k, FILTER]) if mode == SUM else 1.0 * (k == choice[1])
        for k in range(n_states):
            if ending[k] > _NEGLIGIBLE:
                _share_out(
                    now[k], k, place, LASTS if opens[i + 1] else ENDS, mass[i], arrays, draws[1]
                )
            total, ending[k] = broadcast(0.0), 0.0
            for older in range(int(now[k, OLDEST]), place + 1, LANES):
                total += load(shares, k, older)
            posterior[i, k] = lane_sum(total) + opening[k]
        for k in range(n_states):
            begun, shares[k, place] = shares[k, place], 0.0
            if opens[i]:
                opening[k] = 0.0
            elif begun > _NEGLIGIBLE:
                _jump_back(records[i], now[k], k, begun, mass[i], for_jumps, draws[2])
            if now[k, SHIFT]:
                rebase(scores, weights, k, int(now[k, OLDEST]), place, -now[k, SHIFT], mode != SUM)
