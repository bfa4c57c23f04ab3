"""Differences of special functions over flat arrays, in forms that do not cancel."""

import math

import numpy as np

from hmmvt.kernels.compiling import kernel

ASYMPTOTIC = 30.0  # from here on, four terms of Stirling's series are exact to rounding


@kernel
def deviance(ratios: np.ndarray, excesses: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with ratio - 1 - log(ratio), given also each accurate excess, ratio - 1."""
    for i in range(out.size):
        r = excesses[i]
        if abs(r) <= 0.01:
            tail = 1 / 5 - r * (1 / 6 - r * (1 / 7 - r / 8))
            out[i] = r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * tail)))
        else:
            out[i] = r - np.log(ratios[i])


@kernel
def stirling_remainder(values: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2."""
    for i in range(out.size):
        z = values[i]
        if z < ASYMPTOTIC:
            out[i] = math.lgamma(z) - (z - 0.5) * np.log(z) + z - 0.5 * math.log(2 * math.pi)
        else:
            t = 1 / z
            out[i] = t * (1 / 12 - t * t * (1 / 360 - t * t * (1 / 1260 - t * t / 1680)))


@kernel
def digamma_gap(values: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with log z - digamma(z), for positive z."""
    for i in range(out.size):
        z, steps = values[i], 0.0
        if 0 <= z < ASYMPTOTIC:
            while z < ASYMPTOTIC:  # digamma(z + 1) = digamma(z) + 1 / z
                steps += 1 / z
                z += 1
            steps += np.log(values[i] / z)
        t = 1 / z
        series = t / 2 + t * t * (1 / 12 - t * t * (1 / 120 - t * t * (1 / 252 - t * t / 240)))
        out[i] = steps + series
