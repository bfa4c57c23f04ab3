"""Each feature's own distribution, when the state is uncertain."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hmmvt.emissions import Categorical, Emission, Multinomial, ZeroInflated
from hmmvt.emissions.circular import Circular
from hmmvt.emissions.support import Support
from hmmvt.model import HMM

Cdf = Callable[[np.ndarray], np.ndarray]

_LARGEST = 1e150  # as for data
_CHUNK_VALUES = 1 << 20


def among_emitting(model: HMM, probs: np.ndarray) -> np.ndarray:
    """Condition the states' `probs` (..., K) on there being an observation, or give NaN."""
    if not model.transitions.exact or model.emission.shows_states:
        return probs
    probs = probs * ~model.transitions.is_exact
    with np.errstate(invalid="ignore"):
        return probs / probs.sum(axis=-1, keepdims=True)


def mixed_means(family: Emission, probs: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Average the means at some `steps` over the states (n, K), as (n, d). Angles are circular."""
    if isinstance(family, Circular):
        return np.angle(probs @ family.resultants())
    weights = probs[..., None]
    with np.errstate(invalid="ignore"):  # a state that has no weight needs no mean
        return np.where(weights > 0, weights * family.expectations_at(steps), 0).sum(axis=1)


def mixed_cdf(
    family: Emission, probs: np.ndarray, X: np.ndarray, terms: np.ndarray | None = None
) -> np.ndarray:
    """Compute P(feature <= X) as (n, d), for a family that is no product and states (n, K).

    Symbols are in the family's order. A regression is given the `terms` (n, columns) that follow
    the features in its steps, and a multinomial its rows' totals (n, 1), if they are known.
    """
    if isinstance(family, Multinomial) and terms is None:
        if family.trials is None:
            raise NotImplementedError("a Multinomial without trials has no distribution of counts")
        sizes, counts = np.unique(family.trials, return_counts=True)
        each = [mixed_cdf(family, probs, X, np.full((len(X), 1), size)) for size in sizes]
        return np.average(each, axis=0, weights=counts)
    result, size = np.empty(X.shape), max(_CHUNK_VALUES // (X.shape[1] * family.n_states), 1)
    for top in range(0, len(X), size):
        rows = slice(top, top + size)
        with np.errstate(over="ignore", under="ignore"):
            by_state = _cdf(family, X[rows], None if terms is None else terms[rows])
        result[rows] = np.einsum("nk,nkd->nd", probs[rows], by_state)
    return result


def _cdf(family: Emission, X: np.ndarray, terms: np.ndarray | None) -> np.ndarray:
    if isinstance(family, Categorical):
        table = np.pad(family.probs.cumsum(axis=1), ((0, 0), (1, 0))).T
        return table[np.clip(np.floor(X[:, 0]) + 1, 0, len(table) - 1).astype(np.intp), :, None]
    if isinstance(family, Multinomial) and terms is not None:
        from scipy.stats import binom

        return binom.cdf(X[:, None, :], terms[..., None], family.probs)
    support = family.support
    if support is None or isinstance(family, Circular):  # angles wrap round
        return family.cdf(X)
    # A family need answer only inside its support.
    X = np.floor(X) if support.integer else X
    clipped = np.clip(X, support.low, support.high)
    inside = family.cdf(clipped if terms is None else np.hstack([clipped, terms]))
    return np.where(X[:, None, :] < support.low, 0.0, inside)


def _extent(family: Emission) -> tuple[float, float]:
    """Give the least and the greatest value that any feature can take."""
    if isinstance(family, ZeroInflated):
        low, high = _extent(family.inner)
        return min(low, 0.0), max(high, 0.0)
    support = family.support or Support()
    return support.low, support.high


def _ranks(values: np.ndarray) -> np.ndarray:
    """Number the floats in their order."""
    return np.sign(values).astype(np.int64) * np.abs(values).view(np.int64)


def _floats(ranks: np.ndarray) -> np.ndarray:
    return np.sign(ranks) * np.abs(ranks).view(np.float64)


def _quantiles(cdf: Cdf, share: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Find the least values between `low` and `high` at which `cdf` reaches `share`.

    Bisecting the floats' ranks needs no scale, and lands exactly on a count or an atom at zero.
    """
    below, above = (_ranks(np.clip(end, -_LARGEST, _LARGEST)) for end in (low, high))
    below -= 1
    while (below + 1 < above).any():
        middle = np.maximum((below >> 1) + (above >> 1), below + 1)
        points = _floats(middle)
        values = cdf(points)
        reached = np.where(np.isnan(values), points > 0, values >= share)
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    return _floats(above)


def summaries(
    family: Emission, probs: np.ndarray, steps: np.ndarray, shares: tuple[float, ...]
) -> np.ndarray:
    """Give the mean and the quantiles at `shares`, each (n, d), or NaN if there is no cdf."""
    mean = mixed_means(family, probs, steps)
    terms = np.nan_to_num(steps[:, family.n_features :]) if family.needs else None
    cdf: Cdf = partial(mixed_cdf, family, probs, terms=terms)
    low, high = (np.full(mean.shape, end, np.float64) for end in _extent(family))
    if isinstance(family, Circular):
        low, high = mean - np.pi, mean + np.pi
        cdf = partial(_round_from, cdf, low)
    try:
        return np.array([mean, *(_quantiles(cdf, share, low, high) for share in shares)])
    except NotImplementedError:  # the states' forecast still stands
        return np.array([mean, *[np.full(mean.shape, np.nan)] * len(shares)])


def _round_from(cdf: Cdf, start: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Measure the probability from `start` up to `angles`, given a `cdf` that starts at -pi."""
    laps = np.round(angles / (2 * np.pi)) - np.round(start / (2 * np.pi))
    return cdf(angles) - cdf(start) + laps
