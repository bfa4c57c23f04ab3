"""Probabilities of events so rare that a sample cannot tell how they converge.

A step multiplies such a probability by a ratio whose reciprocal is nearly linear in it. So the
last two steps on all the data say where the ratio would be 1.
"""

import numpy as np

from hmmvt.kernels.updates.extrapolation import POINT, RESIDUAL, WEIGHT, WITH_ZERO, newest_secant
from hmmvt.training.extrapolation import Extrapolator

_RARE, _FAINT, _REVIVED = 100.0, 1e-5, 8.0  # expected counts in all the data
_MOST_GROWTH, _LEAST_SHARE = 30.0, 0.15


def settle_rare_events(extrapolator: Extrapolator, vector: np.ndarray) -> float:
    """Put their best guesses into `vector`, and give the log-likelihood that this should gain."""
    memory, newest = extrapolator.memory, newest_secant(extrapolator.n_secants)
    counts = memory[WEIGHT] * memory[POINT] ** 2
    rare = (
        (extrapolator.kinds == WITH_ZERO) & (counts > 0) & (counts < _RARE) & (memory[POINT] < 1e-3)
    )
    value, step, _, change, lag = memory[[POINT, RESIDUAL, WEIGHT, newest, newest + 1]][:, rare]
    with np.errstate(all="ignore"):
        count, ratio, before = counts[rare], 1 + step / value, value - change
        slope = (1 / ratio - before / (before + step + lag)) / change
        factor = np.where(slope > 0, 1 + (1 - 1 / ratio) / slope / value, ratio**10)
    rising = np.clip(factor, ratio, np.maximum(ratio, _MOST_GROWTH))
    faint = count < _REVIVED * np.minimum(ratio - 1, 1) / _MOST_GROWTH
    rising = np.where(faint, _REVIVED * np.minimum(ratio - 1, 1) / count, rising)
    falling = np.maximum(factor, np.where(count > _REVIVED, _LEAST_SHARE, _FAINT / count))
    factor = np.where(ratio > 1, rising, np.minimum(falling, ratio))
    vector[extrapolator.entries[rare]] = value * factor
    return float((count * (ratio - 1) * (factor - 1)).sum() / 2)
