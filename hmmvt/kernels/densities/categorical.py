"""Table look-ups and counts over symbol codes in `columns` (1, N), N a multiple of `LANES`."""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.vector import (
    LANES,
    gather,
    gather_pair,
    lane_sum,
    load,
    local,
    store,
    where,
)

_FEW_SYMBOLS = 8  # up to here, comparing with each symbol beats adding lane by lane


@kernel
def look_up(columns: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N) from `table` (n_symbols, K)."""
    for column in range(0, columns.shape[1], LANES):
        symbols = load(columns, 0, column)
        for pair in range(len(out) // 2):
            first, second = gather_pair(table, symbols, 2 * pair)
            store(out, 2 * pair, column, first)
            store(out, 2 * pair + 1, column, second)
        if len(out) & 1:
            store(out, len(out) - 1, column, gather(table, symbols, len(out) - 1))


@kernel
def count_symbols(columns: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> None:
    """Add the weight on each symbol to `counts` (K, n_symbols)."""
    n_states, n_symbols = counts.shape
    for k in range(n_states):
        if n_symbols > _FEW_SYMBOLS:
            for column in range(columns.shape[1]):
                counts[k, np.uint32(np.int32(columns[0, column]))] += weights[k, column]
            continue
        for first in range(0, n_symbols, 4):
            totals = local((0, 0, 0, 0), 1, weights)
            for i in range(4):
                store(totals, i, 0, 0.0)
            for column in range(0, columns.shape[1], LANES):
                symbols, weight = load(columns, 0, column) - first, load(weights, k, column)
                for i in range(4):
                    store(totals, i, 0, load(totals, i, 0) + where(symbols == i, weight, 0.0))
            for i in range(4):
                if first + i < n_symbols:
                    counts[k, first + i] += lane_sum(load(totals, i, 0))
