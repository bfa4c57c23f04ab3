"""The least variance that a state may have."""

import math

import numpy as np


def variance_floor(X: np.ndarray) -> np.ndarray:
    """Give each column of `X` (n, d) a floor in its own units, as (d,).

    It is far below both the column's variance and the usual gap between neighbouring values. So
    it stops a state that sits on tied values, and never one that is merely narrow or remote.
    """
    floors, ordered = [], np.array(X.T, np.float64, order="C")
    ordered.sort()
    for column in ordered:
        if math.isnan(column[-1]):
            column = column[column == column]
        gaps = column[1:] - column[:-1]
        gaps.sort()
        n_ties = int(gaps.searchsorted(0.0, "right"))
        if n_ties < gaps.size:
            middle, gap = (
                float(column[column.size // 2]),
                float(gaps[(3 * n_ties + gaps.size) // 4]),
            )
            column = column - middle
            mean = float(np.add.reduce(column)) / column.size
            variance = float(np.add.reduce(column * column)) / column.size - mean * mean
            floors.append(
                max(min(1e-6 * variance, 1e-3 * gap * gap), (1e-15 * middle) ** 2, 1e-300)
            )
        else:
            floors.append(1e-6 * column[0] ** 2 if column.any() else 1e-6)
    return np.array(floors)


def relative_variance_floor(X: np.ndarray) -> np.ndarray:
    """Give each positive column of `X` (n, d) a floor (d,) for the variance of its logarithm."""
    logs = np.log(X, dtype=np.float64)
    rounding = (1e-15 * (1 + np.fmax.reduce(np.abs(logs)))) ** 2
    return np.fmax(variance_floor(logs - np.fmin.reduce(logs)), rounding)
