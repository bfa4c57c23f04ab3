"""The layout of a tile, and moving per-step values into and out of it.

A tile's steps are cut into `LANES` stretches of `rows` steps, which advance together. Every
per-step array has shape (anything, (rows + 1) * LANES), and step `lane * rows + t` is in column
`(t + 1) * LANES + lane`. The first `LANES` columns stand for the step before each stretch.

`starts` has one byte per row, with a bit set for each lane in which a sequence starts. The steps
that pad the last stretch count as sequences of their own. `mass` is the weight of each step in
sums: its sequence's weight in the tile's core, and 0 in the padding and the overlap around it.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.vector import LANES, broadcast, lane_sum, load, store, where

_LANE_NUMBERS = np.arange(float(LANES))[None]


def rows_for(n_steps: int) -> int:
    """Choose the length of the stretches."""
    rows = -(-n_steps // LANES)
    # An odd number of cache lines between stretches keeps them out of each other's cache sets.
    return rows if rows < 128 else rows + (8 - rows) % 16


def column_of(step: int, rows: int) -> int:
    """Find the column of a step; step -1 is the one before the tile."""
    if step < 0:
        return 0
    lane, row = divmod(step, rows)
    return (row + 1) * LANES + lane


@kernel
def interleave(values: np.ndarray, columns: np.ndarray) -> None:
    """Copy `values` (n, d) into `columns` (d, N), padding with the last step."""
    n_steps, n_features = values.shape
    rows = columns.shape[1] // LANES - 1
    whole = max(0, min(rows, n_steps - (LANES - 1) * rows))
    for row in range(whole):
        for feature in range(n_features):
            for lane in range(LANES):
                step, column = np.uint64(lane * rows + row), np.uint64((row + 1) * LANES + lane)
                columns[feature, column] = values[step, feature]
    for feature in range(n_features):
        store(columns, feature, 0, values[0, feature])
        for row in range(whole, rows):
            for lane in range(LANES):
                last = min(lane * rows + row, n_steps - 1)
                columns[feature, (row + 1) * LANES + lane] = values[last, feature]


@kernel
def deinterleave(columns: np.ndarray, first: int, values: np.ndarray) -> None:
    """Copy the steps from `first` on out of `columns` (d, N), to fill `values` (n, d)."""
    n_steps, n_features = values.shape
    rows = columns.shape[1] // LANES - 1
    for top in range(0, rows, 64):  # few enough rows to stay in cache for all the lanes
        for lane in range(LANES):
            offset = lane * rows - first
            begin, end = max(top, -offset), min(top + 64, rows, n_steps - offset)
            for feature in range(n_features):
                for row in range(begin, end):
                    column = np.uint64((row + 1) * LANES + lane)
                    values[np.uint64(offset + row), feature] = columns[feature, column]


@inlined
def _mark(starts: np.ndarray, step: int, rows: int) -> None:
    starts[step % rows + 1] |= 1 << (step // rows)


@kernel
def mark_steps(
    offsets: np.ndarray,
    low: int,
    start: int,
    stop: int,
    high: int,
    starts: np.ndarray,
    mass: np.ndarray,
) -> None:
    """Fill `starts` and `mass` for the steps [low, high), whose core is [start, stop)."""
    rows = starts.size - 1
    first_steps = load(_LANE_NUMBERS, 0, 0) * rows + (low - 1)
    for row in range(rows + 1):
        starts[row] = 0
        steps = first_steps + row
        store(mass, 0, row * LANES, where((steps < start) | (steps > stop - 1), 0.0, 1.0))
    store(mass, 0, 0, 0.0)
    for index in range(offsets.size):
        if low <= offsets[index] < high:
            _mark(starts, offsets[index] - low, rows)
    for step in range(high - low, rows * LANES):
        _mark(starts, step, rows)


@kernel
def weighted_total(values: np.ndarray, mass: np.ndarray) -> float:
    """Add up `values` (1, N) with the weights `mass`; a step without mass may hold anything."""
    total = broadcast(0.0)
    for column in range(LANES, mass.shape[1], LANES):
        weight = load(mass, 0, column)
        total += where(weight > 0.0, weight * load(values, 0, column), 0.0)
    return lane_sum(total)
