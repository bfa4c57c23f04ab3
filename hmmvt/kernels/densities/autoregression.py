"""Simulating observations that depend on their own past."""

import math

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel

# How a predictor and noise make a value. Counts take the noise as a factor of their rate.
ADDED, MULTIPLIED, COUNTED, TRIED = range(4)
_LARGEST_RATE, _LARGEST_VALUE = 1e9, 1e100


@inlined
def _count(mean: float, trials: float, uniform: float) -> float:
    """Draw a binomial count, or with no `trials` a Poisson one, by a search from the mode."""
    if mean <= 0.0 or (trials and mean >= trials):
        return max(min(mean, trials), 0.0)
    mode = np.floor(mean)
    log_mass = mode * math.log(mean) - math.lgamma(mode + 1)
    odds = mean / (trials - mean) if trials else mean
    if trials:
        log_mass += math.lgamma(trials + 1) - math.lgamma(trials - mode + 1)
        log_mass += (trials - mode) * math.log(trials - mean) - trials * math.log(trials)
    else:
        log_mass -= mean
    high = low = mode
    above = below = math.exp(log_mass)
    uniform -= above
    while uniform > 0.0 and above + below > 1e-18:
        above *= odds * (trials - high if trials else 1.0) / (high + 1)
        high += 1
        if uniform <= above:
            return high
        below *= low / (odds * (trials - low + 1 if trials else 1.0))
        low = max(low - 1, 0.0)
        uniform -= above + below
        if uniform <= 0.0:
            return low
    return mode


@kernel
def feed_back(
    kind: int,
    states: np.ndarray,
    offsets: np.ndarray,
    slopes: np.ndarray,
    predictors: np.ndarray,
    noise: np.ndarray,
    uniforms: np.ndarray,
    before: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill `out` (n, d), adding `slopes` (K, d, lags * d) times its past to `predictors` (n, d).

    `before` (n_sequences, lags * d) precedes each sequence. With `TRIED`, `noise` holds the
    trials. Gives the step at which the values overflow, or -1.
    """
    d = out.shape[1]
    for sequence in range(offsets.size - 1):
        first = offsets[sequence]
        for step in range(first, offsets[sequence + 1]):
            for j in range(d):
                eta = predictors[step, j]
                for lag in range(slopes.shape[2] // d):
                    back = step - lag - 1
                    for i in range(d):
                        early = (first - back - 1) * d + i
                        past = out[back, i] if back >= first else before[sequence, early]
                        eta += slopes[states[step], j, lag * d + i] * past
                shock = noise[step, j]
                if kind == TRIED:
                    value = _count(shock / (1 + math.exp(-eta)), shock, uniforms[step, j])
                else:
                    value = eta + shock if kind == ADDED else max(math.exp(eta) * shock, 1e-300)
                if not abs(value) < (_LARGEST_RATE if kind == COUNTED else _LARGEST_VALUE):
                    return step
                out[step, j] = _count(value, 0.0, uniforms[step, j]) if kind == COUNTED else value
    return -1


@kernel
def log_growth(states: np.ndarray, slopes: np.ndarray, shock: np.ndarray) -> float:
    """Follow a `shock` ((lags + 1) * d,) along a path, and give the logarithm of its growth."""
    d, size, total = slopes.shape[1], slopes.shape[2], 0.0
    for state in states:
        for i in range(size - 1, -1, -1):
            shock[i + d] = shock[i]
        length = 1e-300
        for j in range(d):
            shock[j] = 0.0
            for i in range(size):
                shock[j] += slopes[state, j, i] * shock[d + i]
        for i in range(size):
            length += abs(shock[i])
        for i in range(size):
            shock[i] /= length
        total += math.log(length)
    return total
