"""Overwriting the steps of a tile that are missing, or whose state is known."""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.vector import LANES, load, store, where


@kernel
def fill_columns(chosen: np.ndarray, value: np.ndarray, array: np.ndarray) -> None:
    """Set each of the `chosen` columns of `array` (M, N) to `value` (M,)."""
    for row in range(array.shape[0]):
        for index in range(chosen.size):
            array[row, np.uint64(chosen[index])] = value[row]


@kernel
def impose_labels(labels: np.ndarray, log_density: np.ndarray) -> None:
    """Rule out all other states where `labels` (1, N) holds a state rather than -1."""
    for k in range(log_density.shape[0]):
        for column in range(0, labels.shape[1], LANES):
            label = load(labels, 0, column)
            allowed = (label < 0.0) | (label == k)
            store(log_density, k, column, where(allowed, load(log_density, k, column), -np.inf))
