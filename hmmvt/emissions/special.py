"""Differences of special functions, in forms that do not cancel, and how to invert them."""

from collections.abc import Callable

import numpy as np

_ASYMPTOTIC = 30.0  # from here on, four terms of Stirling's series are exact to rounding


def deviance(ratio: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Compute ratio - 1 - log(ratio), given also an accurate `excess` = ratio - 1."""
    r = np.clip(excess, -0.01, 0.01)
    series = r * r * np.polyval([1 / 8, -1 / 7, 1 / 6, -1 / 5, 1 / 4, -1 / 3, 1 / 2], r)
    with np.errstate(divide="ignore"):
        return np.where(r == excess, series, excess - np.log(ratio))


def stirling_remainder(z: np.ndarray) -> np.ndarray:
    """Compute log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2."""
    from scipy.special import gammaln

    small, t = np.minimum(z, _ASYMPTOTIC), 1 / np.maximum(z, _ASYMPTOTIC)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
    series = t * (1 / 12 - t * t * (1 / 360 - t * t * (1 / 1260 - t * t / 1680)))
    return np.where(z < _ASYMPTOTIC, direct, series)


def digamma_gap(z: np.ndarray) -> np.ndarray:
    """Compute log z - digamma(z), which falls from 1 / z to 1 / (2 z)."""
    from scipy.special import digamma

    small, t = np.minimum(z, _ASYMPTOTIC), 1 / np.maximum(z, _ASYMPTOTIC)
    series = t / 2 + t * t * (1 / 12 - t * t * (1 / 120 - t * t * (1 / 252 - t * t / 240)))
    return np.where(z < _ASYMPTOTIC, np.log(small) - digamma(small), series)


def trigamma_gap(z: np.ndarray) -> np.ndarray:
    """Compute z**2 trigamma(z) - z, which falls from 1 to 1 / 2."""
    from scipy.special import zeta

    small, t = np.minimum(z, _ASYMPTOTIC), 1 / np.maximum(z, _ASYMPTOTIC)
    series = 1 / 2 + t * (1 / 6 - t * t * (1 / 30 - t * t * (1 / 42 - t * t / 30)))
    return np.where(z < _ASYMPTOTIC, 1 + small * (small * zeta(2, small + 1) - 1), series)


def inverse(
    function: Callable[[np.ndarray], np.ndarray], value: np.ndarray, guess: np.ndarray, power: float
) -> np.ndarray:
    """Solve function(x) = value in every entry, for a function roughly like x ** power.

    On logarithmic axes such a function is nearly straight, so a few secant steps are enough.
    """
    x, error, slope = guess, np.log(function(guess) / value), np.full(np.shape(guess), power)
    for _ in range(12):
        step = -error / slope
        x, previous = x * np.exp(step), error
        moving = np.abs(step) > 1e-11
        if not moving.any():
            break
        error = np.log(function(x) / value)
        slope = np.divide(error - previous, step, slope, where=moving & (error != previous))
    return x
