"""The least variance that a state may have."""

import numpy as np


def variance_floor(X: np.ndarray) -> np.ndarray:
    """Give each column of `X` (n, d) a floor in its own units, as (d,).

    It is far below both the column's variance and the usual gap between neighbouring values. So
    it stops a state that sits on tied values, and never one that is merely narrow or remote.
    """
    floors = np.full(X.shape[1], 1e-6)
    ordered = np.sort(np.array(X.T, np.float64, order="C"))
    for feature, n_seen in enumerate((ordered == ordered).sum(axis=1)):
        column = ordered[feature, :n_seen]
        gaps = column[1:] - column[:-1]
        gaps = np.sort(gaps[gaps > 0])
        if gaps.size:
            floor = min(1e-6 * column.var(), 1e-3 * gaps[gaps.size // 4] ** 2)
            rounding = (1e-15 * column[n_seen // 2]) ** 2
            floors[feature] = max(floor, rounding, 1e-300)
        elif column.any():
            floors[feature] *= column[0] ** 2
    return floors


def relative_variance_floor(X: np.ndarray) -> np.ndarray:
    """Give each positive column of `X` (n, d) a floor (d,) for the variance of its logarithm."""
    logs = np.log(X, dtype=np.float64)
    rounding = (1e-15 * (1 + np.fmax.reduce(np.abs(logs)))) ** 2
    return np.fmax(variance_floor(logs - np.fmin.reduce(logs)), rounding)
