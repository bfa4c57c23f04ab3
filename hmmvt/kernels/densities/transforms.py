"""Functions of one feature `x` (1, N) that make other families Gaussian in form."""

import math

import numpy as np

from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.simd.elementary import log
from hmmvt.kernels.simd.vector import LANES, broadcast, load, maximum, store

_ROUNDER = 1.5 * 2.0**52  # adding and subtracting it rounds to a whole number
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))


@kernel
def logarithms(x: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (1, N) with log x, for positive x."""
    for column in range(0, x.shape[1], LANES):
        store(out, 0, column, log(maximum(load(x, 0, column), 2.3e-308)))


@kernel
def on_circle(x: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (2, N) with cos x and sin x, from Taylor's series for the half angle."""
    for column in range(0, x.shape[1], LANES):
        angle = load(x, 0, column)
        turns = (angle * (0.5 / math.pi) + _ROUNDER) - _ROUNDER
        half = angle * 0.5 - turns * math.pi
        square = half * half
        sine = cosine = broadcast(0.0)
        for power in range(len(_SINE)):
            sine, cosine = sine * square + _SINE[power], cosine * square + _COSINE[power]
        sine = sine * half
        store(out, 0, column, (cosine - sine) * (cosine + sine))
        store(out, 1, column, 2.0 * sine * cosine)
