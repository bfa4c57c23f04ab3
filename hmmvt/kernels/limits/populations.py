"""Populations of Viterbi score vectors, one for each hidden state, moved by lattice points.

A table (K, K * T) holds the log-densities of T observations from each hidden state. Scores
(K, K * M) hold M vectors for each, and `members` (K, M + 1) index the ones that a state has now.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.simd.vector import (
    LANES,
    broadcast,
    gather,
    lane_max,
    lane_sum,
    load,
    local,
    maximum,
    store,
    store_whole,
    where,
)

NEVER = -1e100  # stands for log 0, so that differences stay defined
# Strides of lattices in 64-bit fixed point: the golden ratio's, and two from the plastic number.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_PLANE = np.uint64(0xC13FA9A902A6328F), np.uint64(0x91E10DA5C79E7B1C)
_HALF = np.uint64(32)
_SAME = 1e-4  # score vectors this near have forgotten their difference


@inlined
def _point(shift: np.uint64, stride: np.uint64, index: int, size: int) -> np.uint64:
    """Find which of `size` equal intervals holds a lattice's point."""
    return (((shift + np.uint64(index) * stride) >> _HALF) * np.uint64(size)) >> _HALF


@kernel
def memory(
    table: np.ndarray,
    log_moves: np.ndarray,
    cumulative: np.ndarray,
    draws: np.ndarray,
    n_trials: int,
    scratch: np.ndarray,
) -> int:
    """Give the most steps that two decoders took to agree, in trials from unlike scores.

    The hidden chain has the `cumulative` rows (K, K). `draws` (most steps, 2) are uniform, and
    `scratch` is (4, K).
    """
    K, longest, used = len(table), 1, 0
    T = table.shape[1] // K
    for trial in range(n_trials):
        state, steps, apart = trial % K, 0, 1.0
        for k in range(K):
            scratch[0, k], scratch[1, k] = 0.0, log_moves[trial // K % K, k]
        while apart > _SAME:
            steps, used = steps + 1, used + 1
            if steps == len(draws):
                return steps
            turn = used // len(draws) * 0.6180339887  # so that the draws can be used again
            level, choice = draws[used % len(draws), 0] + turn, draws[used % len(draws), 1] + turn
            column = state * T + int(level % 1.0 * T)
            for copy in range(2):
                top = NEVER
                for j in range(K):
                    best = NEVER
                    for i in range(K):
                        best = max(best, scratch[copy, i] + table[i, column] + log_moves[i, j])
                    scratch[2 + copy, j], top = best, max(top, best)
                for j in range(K):
                    scratch[copy, j] = scratch[2 + copy, j] - top
            apart, source, state = 0.0, state, 0
            for k in range(K):
                apart = max(apart, abs(scratch[0, k] - scratch[1, k]))
                state += k < K - 1 and cumulative[source, k] <= choice % 1.0
        longest = max(longest, steps)
    return longest


@inlined
def _observe(
    table: np.ndarray,
    scores: np.ndarray,
    members: np.ndarray,
    before: int,
    size: int,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add an observation to each of `size` members of each population, which has `before` now."""
    K = len(table)
    T, stride = table.shape[1] // K, (np.uint64(before) << _HALF) // np.uint64(size)
    for state in range(K):
        offset = ((shifts[1, state] >> _HALF) * stride) >> _HALF
        for k in range(K):
            previous, seen, target = scores[k], table[k, state * T :], out[k, state * size :]
            for m in range(size):
                member = members[state, (offset + np.uint64(m) * stride) >> _HALF]
                target[m] = previous[member] + seen[_point(shifts[0, state], _GOLDEN, m, T)]


@inlined
def _move(
    observed: np.ndarray,
    n: int,
    log_moves: np.ndarray,
    floors: np.ndarray,
    levels: int,
    scores: np.ndarray,
    pointers: np.ndarray,
    keys: np.ndarray,
) -> bool:
    """Take a Viterbi step from `n` vectors, and give each a key. False if one has no path.

    Where one state leads by far, the new scores are its row of `floors`. So vectors are alike if
    they have the same leader, and rise as far above that row in the same two states.
    """
    K, worst, depth = len(observed), broadcast(0.0), 1e-9
    for i in range(K):
        for j in range(K):
            depth = max(depth, -floors[i, j])
    for column in range(0, n, LANES):
        top, leader = load(observed, 0, column), broadcast(0.0)
        for i in range(1, K):
            score = load(observed, i, column)
            top, leader = maximum(score, top), where(score > top, i, leader)
        worst = maximum(worst, 0.0 - top)
        first, second, rival = broadcast(0.0), broadcast(0.0), broadcast(0.0)
        for j in range(K):
            best, source = load(observed, 0, column) + log_moves[0, j], broadcast(0.0)
            for i in range(1, K):
                score = load(observed, i, column) + log_moves[i, j]
                best, source = maximum(score, best), where(score > best, i, source)
            best = maximum(best - top, NEVER)
            store(scores, j, column, best)
            store_whole(pointers, j, column, source)
            rise = best - gather(floors, leader, j) - 1e-12
            rival = where(rise > first, j, rival)
            second = maximum(second, where(rise > first, first, rise))
            first = maximum(first, rise)
        # Level 0 is kept for no rise at all. Adding and taking away 2^52 rounds.
        scale = (levels - 1.001) / depth
        row = where(first > 0.0, first * scale + 0.5 + 2.0**52 - 2.0**52, 0.0)
        place = where(second > 0.0, second * scale + 0.5 + 2.0**52 - 2.0**52, 0.0)
        key = ((leader * K + rival) * levels + place) * levels + row
        store_whole(keys, 0, column, key)
    return lane_max(worst) < -NEVER / 2


@inlined
def _resample(
    keys: np.ndarray,
    counts: np.ndarray,
    size: int,
    sources: np.ndarray,
    shifts: np.ndarray,
    members: np.ndarray,
) -> None:
    """Sort all vectors by `keys[0]`, and give each state an evenly spaced sample of `size`.

    A state takes the share `sources[state, r]` from the vectors of state r.
    """
    K, total = len(sources), 0
    key, order, origin = keys[0], keys[1], keys[2]
    for i in range(len(counts)):
        counts[i] = 0
    for n in range(K * size):
        counts[np.uint64(key[n])] += 1
    for i in range(len(counts)):
        counts[i], total = total, total + counts[i]
    for state in range(K):
        for n in range(state * size, (state + 1) * size):
            bucket = np.uint64(key[n])
            place = np.uint64(counts[bucket])
            order[place], origin[place], counts[bucket] = n, state, place + np.uint64(1)
    for state in range(K):
        position, chosen, shares = shifts[state] >> _HALF, members[state], sources[state]
        for n in range(K * size):
            # A vector keeps its slot only if it carries the position into the next one.
            chosen[position >> _HALF] = order[n]
            position += shares[np.uint64(origin[n])]


@kernel
def advance(
    table: np.ndarray,
    log_moves: np.ndarray,
    floors: np.ndarray,
    sources: np.ndarray,
    sizes: np.ndarray,
    shifts: np.ndarray,
    scores: np.ndarray,
    pointers: np.ndarray,
    members: np.ndarray,
    observed: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
) -> bool:
    """Move populations of `sizes[0]` on by a step for each later size. False if there is no path.

    `sources` (K, K) are in units of 2^-32, and `shifts` (steps, 3, K) are random bits. `pointers`
    get the best source of each score. The last three are scratch.
    """
    K = len(table)
    for step in range(1, len(sizes)):
        size, bits = sizes[step], shifts[step - 1]
        levels = max(int(np.sqrt(min(size, len(counts) // K) / K)), 2)
        _observe(table, scores, members, sizes[step - 1], size, bits, observed)
        if not _move(observed, K * size, log_moves, floors, levels, scores, pointers, keys):
            return False
        _resample(keys, counts[: (K * levels) ** 2], size, sources, bits[2], members)
    return True


@kernel
def align(
    size: tuple[int, ...],
    spread: np.ndarray,
    past: tuple[np.ndarray, np.ndarray, np.ndarray],
    future: tuple[np.ndarray, np.ndarray, np.ndarray],
    shifts: np.ndarray,
    aligned: np.ndarray,
    moves: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Decode observations between pairs of a past and a future, and count the results.

    Each side is its scores, pointers and members. `spread` is a table in which every `LANES`
    columns range over all of a state's observations, and `aligned` counts how often each goes to
    each state. `moves` (K, K, K) counts the path's moves into and out of the step, by hidden
    state. `size` has the length K or 0, `shifts` is (2, K), and `scratch` is (3, K, LANES).
    """
    seen, score = local(size, 1, scratch[0]), local(size, 1, scratch[1])
    won = local(size, 1, scratch[2])
    K, n_members = len(seen), past[2].shape[1] - 1
    n_groups = spread.shape[1] // (K * LANES)
    for state in range(K):
        counts = moves[state]
        for group in range(n_groups):
            column = (state * n_groups + group) * LANES
            for k in range(K):
                store(seen, k, 0, load(spread, k, column))
                store(won, k, 0, load(aligned, k, column))
            for m in range(group * n_members // n_groups, (group + 1) * n_members // n_groups):
                before = past[2][state, _point(shifts[0, state], _PLANE[0], m, n_members)]
                after = future[2][state, _point(shifts[1, state], _PLANE[1], m, n_members)]
                top = broadcast(4 * NEVER)
                for k in range(K):
                    total = load(seen, k, 0) + (past[0][k, before] + future[0][k, after])
                    store(score, k, 0, total)
                    top = maximum(top, total)
                for k in range(K):
                    wins = where(load(score, k, 0) == top, 1.0, 0.0)
                    store(won, k, 0, load(won, k, 0) + wins)
                    count = lane_sum(wins)
                    counts[np.uint64(past[1][k, before]), k] += count
                    counts[k, np.uint64(future[1][k, after])] += count
            for k in range(K):
                store(aligned, k, column, load(won, k, 0))
