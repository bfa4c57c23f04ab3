"""Scaled forward-backward for many states, some of which are always too unlikely for a float.

Each filtered probability is raised to `FLOOR`, which can only overstate the likelihood. What a
raise adds to it is at most `FLOOR` times that state's `future`. So if no future reaches `DOUBTFUL`,
and no step's total falls to `SAFE_PREDICTION`, the result is exact to rounding.
`scaled` runs the recursions, and takes these parts of a step from here.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.recursions.serial import SAFE_PREDICTION
from hmmvt.kernels.simd.vector import Vector, broadcast, load, maximum, prefetch, store, where

FLOOR, DOUBTFUL = 1e-140, 1e110
# Smaller values add nothing to `FLOOR` or to a posterior, and their products would be denormals.
_LEAST_GAIN, _LEAST_FUTURE = 1e-160, 1e-100


@inlined
def _or_zero(value: Vector, least: float) -> Vector:
    return where(value > least, value, 0.0)


@inlined
def normalise(state: np.ndarray, ahead: np.ndarray, column: int, gains: np.ndarray) -> Vector:
    """Turn the densities in `state` into the filter after `ahead`, and give the step's total."""
    total = broadcast(0.0)
    for k in range(len(state)):
        total += load(ahead, k, 0) * _or_zero(load(state, k, 0), _LEAST_GAIN)
    total = maximum(total, SAFE_PREDICTION)
    scale = 1.0 / total
    for k in range(len(state)):
        gain = _or_zero(load(state, k, 0) * scale, _LEAST_GAIN)
        store(gains, k, column, gain)
        prefetch(gains, k, column, 2)
        store(state, k, 0, maximum(load(ahead, k, 0) * gain, FLOOR))
    return total


@inlined
def bounded(future: Vector) -> Vector:
    """Keep a `future` from overflowing or underflowing."""
    return _or_zero(where(future < DOUBTFUL, future, DOUBTFUL), _LEAST_FUTURE)
