"""Differences of special functions, in forms that do not cancel, and how to invert them."""

from collections.abc import Callable

import numpy as np

from hmmvt.kernels.densities import special as kernels


def _by_entry(kernel: Callable[..., None], *arrays: np.ndarray) -> np.ndarray:
    """Apply a kernel to arrays of one shape. It gets fresh copies, so it is compiled only once."""
    flat = [np.array(array, np.float64, order="C").reshape(-1) for array in arrays]
    kernel(*flat, flat[0])
    return flat[0].reshape(np.shape(arrays[0]))


def deviance(ratio: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Compute ratio - 1 - log(ratio), given also an accurate `excess` = ratio - 1, of its shape."""
    return _by_entry(kernels.deviance, ratio, excess)


def stirling_remainder(z: np.ndarray) -> np.ndarray:
    """Compute log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2."""
    return _by_entry(kernels.stirling_remainder, z)


def digamma_gap(z: np.ndarray) -> np.ndarray:
    """Compute log z - digamma(z), which falls from 1 / z to 1 / (2 z)."""
    return _by_entry(kernels.digamma_gap, z)


def trigamma_gap(z: np.ndarray) -> np.ndarray:
    """Compute z**2 trigamma(z) - z, which falls from 1 to 1 / 2."""
    from scipy.special import zeta

    small, t = np.minimum(z, kernels.ASYMPTOTIC), 1 / np.maximum(z, kernels.ASYMPTOTIC)
    series = 1 / 2 + t * (1 / 6 - t * t * (1 / 30 - t * t * (1 / 42 - t * t / 30)))
    return np.where(z < kernels.ASYMPTOTIC, 1 + small * (small * zeta(2, small + 1) - 1), series)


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
