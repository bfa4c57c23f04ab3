"""Checking a whole array in one read."""

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.vector import LANES, all_lanes, load_spaced

_TWO_52 = 2.0**52  # adding it rounds a smaller positive number to a whole one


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
            if not all_lanes(inside):
                return False
            continue
        for column in range(first, n_values):
            rest = values[0, column]
            if not low < rest < high or (whole and rest != np.floor(rest)):
                return False
    return True
