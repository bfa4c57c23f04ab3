"""How widely one state's observations spread, judged before any state is known.

The variance of all the data is no guide to that, since a far state or one outlier inflates it
without bound. The densest stretch of the data is, since it lies within one state.
"""

import numpy as np

# A state of share p makes the densest stretch look 1 / p times as wide as it is. Allowing for that
# leaves the data's own scale in force wherever the states are only a few deviations apart.
_ALLOWANCE = 2.0
_FEWEST_IN_STRETCH = 8  # fewer would measure chance


def _stretch(n_values: int, n_states: int) -> int:
    """Count the values in a stretch: half of an average state's, and at most a tenth of all."""
    return max(n_values // max(2 * n_states, 10), _FEWEST_IN_STRETCH)


def local_deviation(values: np.ndarray, n_states: int) -> float:
    """Bound a Gaussian state's standard deviation from `values` (m,); inf if they cannot."""
    ordered = np.sort(values[~np.isnan(values)])
    size = _stretch(len(ordered), n_states)
    widths = ordered[size:] - ordered[:-size] if len(ordered) >= 2 * size else np.zeros(0)
    # Tied values say nothing of the spread. Rounding may have parted them slightly.
    width = widths[widths > 1e-12 * np.abs(ordered).max(initial=0)].min(initial=np.inf)
    return float(_ALLOWANCE * width * len(ordered) / size / np.sqrt(2 * np.pi))


def local_wait(values: np.ndarray, n_states: int) -> float:
    """Bound the fastest exponential state's mean from `values` (m,); inf if they cannot."""
    ordered = np.sort(values[values > 0])
    size = _stretch(len(ordered), n_states)
    if len(ordered) < 2 * size:
        return np.inf
    return float(_ALLOWANCE**2 * ordered[size] * len(ordered) / size)
