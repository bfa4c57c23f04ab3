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
from hmmvt.kernels.simd.elementary import log
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lane_sum,
    load,
    load_spaced,
    maximum,
    store,
    store_whole,
    where,
)

_READABLE = (np.dtype(np.float64), np.dtype(np.int64))
# Columns that stay in the nearest cache while every state visits them. No power of two, or rows
# of this length would compete for the same cache sets.
CHUNK = 61 * LANES
_TWO_52 = 2.0**52  # adding it rounds a smaller positive number to a whole one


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


def columns_of(steps: np.ndarray, rows: int) -> np.ndarray:
    """Do as `column_of` does, for many steps."""
    return np.where(steps < 0, 0, (steps % rows + 1) * LANES + steps // rows)


def row_view(values: np.ndarray) -> np.ndarray | None:
    """View an array as one row, in the order of its memory, if the kernels can read it as it is."""
    usable = values.dtype in _READABLE and values.flags.forc
    return values.ravel("K")[None] if usable else None


def as_block(rows: np.ndarray, padding: np.ndarray | float = 0.0) -> np.ndarray:
    """Lay `rows` (n, d) out as kernels take them, (d, N), padded to whole vectors."""
    columns = np.full((rows.shape[1], -(-len(rows) // LANES) * LANES), padding, np.float64)
    columns[:, : len(rows)] = rows.T
    return columns


def as_row(values: np.ndarray) -> np.ndarray:
    """Flatten any numbers to one row of a type that the kernels are compiled for."""
    if values.dtype not in _READABLE:
        values = values.astype(np.float64, order="C")
    return values.ravel()[None]


@inlined
def accumulate(array: np.ndarray, row: int, column: int, value: Vector) -> None:
    """Add a vector to `array[row, column : column + LANES]`."""
    store(array, row, column, load(array, row, column) + value)


@kernel
def interleave(values: np.ndarray, columns: np.ndarray) -> None:
    """Copy n steps, flattened in `values` (1, n * d), into `columns` (d, N); pad with the last."""
    n_features, rows = len(columns), columns.shape[1] // LANES - 1
    n_steps = values.shape[1] // n_features
    whole = max(0, min(rows, n_steps - (LANES - 1) * rows))
    for top in range(0, whole, 32):
        for feature in range(n_features):
            for row in range(top, min(top + 32, whole)):
                steps = load_spaced(values, row * n_features + feature, rows * n_features)
                store(columns, feature, (row + 1) * LANES, steps)
    for feature in range(n_features):
        store(columns, feature, 0, values[0, feature])
        for row in range(whole, rows):
            for lane in range(LANES):
                step = min(lane * rows + row, n_steps - 1)
                columns[feature, (row + 1) * LANES + lane] = values[0, step * n_features + feature]


def as_lanes(values: np.ndarray, columns: np.ndarray) -> None:
    """Copy `values` (n, d) of any numeric type into `columns` (d, N)."""
    interleave(as_row(values), columns)


@kernel
def deinterleave_path(path: np.ndarray, first: int, states: np.ndarray) -> None:
    """Copy the steps from `first` on out of `path` (1, N), to fill `states` (1, n) of int64."""
    n_steps, rows = states.shape[1], path.shape[1] // LANES - 1
    for top in range(0, rows, 128):  # few enough rows to stay in cache for all the lanes
        for lane in range(LANES):
            offset = lane * rows - first
            row, end = max(top, -offset), min(top + 128, rows, n_steps - offset)
            while row + LANES <= end:
                store_whole(
                    states, 0, offset + row, load_spaced(path, (row + 1) * LANES + lane, LANES)
                )
                row += LANES
            for rest in range(row, end):
                states[0, offset + rest] = path[0, (rest + 1) * LANES + lane]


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
    for row in range(rows + 1):
        starts[row] = 0
    for row in range(rows + 1):
        store(mass, 0, row * LANES, row > 0)
    for begin, end in (0, start - low), (stop - low, rows * LANES):
        for step in range(begin, end):
            mass[0, (step % rows + 1) * LANES + step // rows] = 0.0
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


@kernel
def scaled_total(logs: np.ndarray, factors: np.ndarray, mass: np.ndarray) -> float:
    """Add the logarithms of `factors` (1, N), none below 1e-100, to `weighted_total(logs, mass)`.

    A factor counts once wherever there is mass.
    """
    total, product = broadcast(0.0), broadcast(1.0)
    for column in range(LANES, mass.shape[1], LANES):
        weight = load(mass, 0, column)
        total += where(weight > 0.0, weight * load(logs, 0, column), 0.0)
        product = product * where(weight > 0.0, load(factors, 0, column), 1.0)
        if any_lane((product < 1e-200) | (product > 1e200)):
            total += log(product)
            product = broadcast(1.0)
    return lane_sum(total + log(product))


@kernel
def all_between(values: np.ndarray, low: float, high: float, whole: bool) -> bool:
    """Tell whether all `values` (1, n) lie strictly between the bounds, which NaN does not."""
    n_values = values.shape[1]
    for first in range(0, n_values, LANES):
        if first + LANES <= n_values:
            value = load_spaced(values, first, 1)
            inside = (value > low) & (value < high)
            if whole:
                inside = inside & (value + _TWO_52 - _TWO_52 == value) & (value > -1.0)
            if any_lane(where(inside, 0.0, 1.0) > 0.0):
                return False
            continue
        for column in range(first, n_values):
            rest = values[0, column]
            if not low < rest < high or (whole and rest != np.floor(rest)):
                return False
    return True


@kernel
def fill_columns(chosen: np.ndarray, value: np.ndarray, array: np.ndarray) -> None:
    """Set each of the `chosen` columns of `array` (M, N) to `value` (M,)."""
    for row in range(array.shape[0]):
        for index in range(chosen.size):
            array[row, np.uint64(chosen[index])] = value[row]


@kernel
def add_logs(probabilities: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Add `factor` times the logarithms of `probabilities` (M, N) to `out`; a 0 has underflowed."""
    for k in range(out.shape[0]):
        for column in range(0, out.shape[1], LANES):
            logs = log(maximum(load(probabilities, k, column), 1e-300))
            store(out, k, column, load(out, k, column) + factor * logs)
