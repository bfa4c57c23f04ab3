"""Negative binomial log-probabilities and scores, over the distinct `values` (M,) of a feature."""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.densities.special import deviance_of, digamma_gap_of, stirling_remainder_of


@inlined
def _deviance(x: float, mean: float, size: float) -> float:
    return deviance_of((size + x) / (size + mean), (x - mean) / (size + mean))


@kernel
def log_pmf(values: np.ndarray, means: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (M, K) by the saddle-point form (Loader, 2000), in which nothing large cancels."""
    for i in range(len(values)):
        n = values[i]
        out[i, 0] = stirling_remainder_of(n) + 0.5 * np.log(2 * np.pi * n) if n > 0 else 0.0
    for k in range(len(means) - 1, -1, -1):  # column 0 holds what all states share until the last
        mean, size = means[k], sizes[k]
        of_size = stirling_remainder_of(size)
        for i in range(len(values)):
            n = values[i]
            if n > 0:
                excess = (mean - n) / (size + mean) * size / n
                exponent = size * _deviance(n, mean, size)
                exponent += n * deviance_of(mean / n * (size + n) / (size + mean), excess)
                remainders = stirling_remainder_of(size + n) - of_size
                out[i, k] = remainders - exponent - 0.5 * np.log1p(n / size) - out[i, 0]
            else:
                out[i, k] = -size * np.log1p(mean / size)


@kernel
def scores(
    values: np.ndarray, counts: np.ndarray, means: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the size's negated score at `sizes` (K, S), summed by `counts` (K, M)."""
    for k in range(sizes.shape[0]):
        for node in range(sizes.shape[1]):
            size, total = sizes[k, node], 0.0
            of_size = digamma_gap_of(size)
            for i in range(len(values)):
                if counts[k, i] != 0:  # along a path, most large values go to a single state
                    gap = digamma_gap_of(size + values[i]) - of_size
                    total += counts[k, i] * (_deviance(values[i], means[k], size) + gap)
            out[k, node] = total
