"""Table look-ups and counts over symbol codes in `columns` (1, N), N a multiple of `LANES`."""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.vector import LANES, broadcast, gather, lane_sum, load, store, where

_FEW_SYMBOLS = 6  # up to here, comparing with each symbol beats adding lane by lane


@kernel
def look_up(columns: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (K, N) from `table` (n_symbols, K)."""
    for column in range(0, columns.shape[1], LANES):
        symbols = load(columns, 0, column)
        for k in range(table.shape[1]):
            store(out, k, column, gather(table, symbols, k))


@kernel
def count_symbols(columns: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> None:
    """Add the weight on each symbol to `counts` (K, n_symbols)."""
    n_states, n_symbols = counts.shape
    for k in range(n_states):
        if n_symbols > _FEW_SYMBOLS:
            for column in range(columns.shape[1]):
                counts[k, np.uint32(np.int32(columns[0, column]))] += weights[k, column]
            continue
        for symbol in range(n_symbols):
            total = broadcast(0.0)
            for column in range(0, columns.shape[1], LANES):
                total += where(load(columns, 0, column) == symbol, load(weights, k, column), 0.0)
            counts[k, symbol] += lane_sum(total)
