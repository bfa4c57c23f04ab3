"""The log-probability of each sequence so far, under each cluster, and the clusters' shares."""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.sweep import starts_at
from hmmvt.kernels.recursions.viterbi import TIE_MARGIN
from hmmvt.kernels.simd.elementary import exp, log
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    broadcast,
    lanes_of,
    load,
    maximum,
    store,
    where,
)


@kernel
def running_totals(
    starts: np.ndarray, evidence: np.ndarray, entering: float, initial: float, totals: np.ndarray
) -> None:
    """Accumulate `evidence` (1, N) into `totals`, from `initial` wherever a sequence starts.

    `entering` is the total at the step before the tile.
    """
    n_columns, total = totals.shape[1], broadcast(0.0)
    for column in range(LANES, n_columns, LANES):
        total = where(lanes_of(starts_at(starts, column)), initial, total)
        total += load(evidence, 0, column)
        store(totals, 0, column, total)
    # Until its first start, each stretch goes on from the end of the one before it.
    for lane in range(LANES):
        totals[0, lane] = entering
        for column in range(LANES, n_columns, LANES):
            if starts_at(starts, column) >> lane & 1:
                break
            totals[0, column + lane] += entering
        entering = totals[0, n_columns - LANES + lane]


@kernel
def weigh_clusters(
    starts: np.ndarray,
    totals: np.ndarray,
    best_only: bool,
    shares: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Give each step the `shares` (C, N) that the `totals` at the end of its sequence imply.

    `evidence` (1, N) gets the sequence's log-probability at its last step, and 0 elsewhere.
    """
    last = totals.shape[1] - LANES
    for column in range(last, -1, -LANES):
        bits = starts_at(starts, column + LANES) if column < last else 255
        total = broadcast(0.0)
        if bits:
            total = _compare(totals, column, best_only, shares)
        store(evidence, 0, column, where(lanes_of(bits), total, 0.0))
        if column < last:
            for c in range(len(shares)):
                later = load(shares, c, column + LANES)
                store(shares, c, column, where(lanes_of(bits), load(shares, c, column), later))
    # After its last start, each stretch belongs to a sequence that may end in a later one.
    for lane in range(LANES - 2, -1, -1):
        if not starts_at(starts, LANES) >> (lane + 1) & 1:
            evidence[0, last + lane] = 0.0
            for column in range(last, -1, -LANES):
                for c in range(len(shares)):
                    shares[c, column + lane] = shares[c, LANES + lane + 1]
                if starts_at(starts, column) >> lane & 1:
                    break


@inlined
def _compare(totals: np.ndarray, column: int, best_only: bool, shares: np.ndarray) -> Vector:
    """Fill one row of `shares`, and give the log of the sum, or of the best, of its `totals`."""
    peak, found = broadcast(-np.inf), broadcast(0.0)
    for c in range(len(totals)):
        peak = maximum(load(totals, c, column), peak)
    for c in range(len(totals)):
        gap = where(peak > -np.inf, load(totals, c, column) - peak, 0.0)
        share = where(gap > -TIE_MARGIN, 1.0 - found, 0.0) if best_only else exp(gap)
        store(shares, c, column, share)
        found += share
    for c in range(len(totals)):
        store(shares, c, column, load(shares, c, column) / found)
    return peak + log(found)
