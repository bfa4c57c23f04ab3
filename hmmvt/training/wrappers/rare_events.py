"""Probabilities of events so rare that a sample cannot tell how they converge.

A step multiplies such a probability by a ratio whose reciprocal is nearly linear in it. So the
secant method, on the last two steps over all the data, says where the ratio would be 1.
"""

import numpy as np

from hmmvt.kernels.updates.extrapolation import POINT, RESIDUAL, WEIGHT, WITH_ZERO, newest_secant
from hmmvt.training.wrappers.extrapolation import Extrapolator

# Expected counts in all the data. A sample of a sixteenth sees a rare event only a few times. A
# negligible count costs no likelihood, yet can grow back. A visible one shows in the likelihood.
_RARE, _NEGLIGIBLE, _VISIBLE = 100.0, 1e-5, 8.0
_MOST_GROWTH, _MOST_SHRINKAGE = 30.0, 0.15  # factors: two points cannot be trusted further


def extrapolate_rare_events(extrapolator: Extrapolator, vector: np.ndarray) -> float:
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
    invisible = count < _VISIBLE * np.minimum(ratio - 1, 1) / _MOST_GROWTH
    rising = np.where(invisible, _VISIBLE * np.minimum(ratio - 1, 1) / count, rising)
    falling = np.maximum(factor, np.where(count > _VISIBLE, _MOST_SHRINKAGE, _NEGLIGIBLE / count))
    factor = np.where(ratio > 1, rising, np.minimum(falling, ratio))
    vector[extrapolator.entries[rare]] = value * factor
    return float((count * (ratio - 1) * (factor - 1)).sum() / 2)
