"""Differences of special functions of numbers and of flat arrays, in forms that do not cancel."""

import math
from typing import TypeVar

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel

ASYMPTOTIC = 30.0  # from here on, four terms of Stirling's series are exact to rounding
Real = TypeVar("Real", float, np.ndarray)


@inlined
def stirling_series(z: Real) -> Real:
    """Compute log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, for z of at least 12."""
    t = 1.0 / z
    s = t * t
    return t * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))


@inlined
def digamma_series(z: Real) -> Real:
    """Compute log z - digamma(z), for z of at least 12."""
    t = 1.0 / z
    s = t * t
    return t * 0.5 + s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132)))))


@inlined
def deviance_of(ratio: float, r: float) -> float:
    """Compute ratio - 1 - log(ratio), given also the accurate excess `r` = ratio - 1."""
    if abs(r) <= 0.01:
        tail = 1 / 5 - r * (1 / 6 - r * (1 / 7 - r / 8))
        return r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * tail)))
    return r - np.log(ratio)


@inlined
def stirling_remainder_of(z: float) -> float:
    """Compute log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2."""
    if z < ASYMPTOTIC:
        return math.lgamma(z) - (z - 0.5) * np.log(z) + z - 0.5 * math.log(2 * math.pi)
    return stirling_series(z)


@inlined
def digamma_gap_of(value: float) -> float:
    """Compute log z - digamma(z), for a positive `value` z."""
    z, steps = value, 0.0
    if 0 <= z < ASYMPTOTIC:
        while z < ASYMPTOTIC:  # digamma(z + 1) = digamma(z) + 1 / z
            steps += 1 / z
            z += 1
        steps += np.log(value / z)
    return steps + digamma_series(z)


@kernel
def deviance(ratios: np.ndarray, excesses: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with each entry's `deviance_of`."""
    for i in range(out.size):
        out[i] = deviance_of(ratios[i], excesses[i])


@kernel
def stirling_remainder(values: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with each entry's `stirling_remainder_of`."""
    for i in range(out.size):
        out[i] = stirling_remainder_of(values[i])


@kernel
def digamma_gap(values: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with each entry's `digamma_gap_of`."""
    for i in range(out.size):
        out[i] = digamma_gap_of(values[i])
