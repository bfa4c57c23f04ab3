"""Forecasts of states and observations."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from hmmvt.analysis.marginals import extent, mixed_cdf, quantiles
from hmmvt.analysis.paths import by_sequence, checked_model
from hmmvt.data.table import Table
from hmmvt.emissions import Categorical, Emission
from hmmvt.emissions.circular import Circular
from hmmvt.emissions.product import leaves
from hmmvt.estimation.uncertainty import checked_level
from hmmvt.model import HMM, Options, open_job, whole_number
from hmmvt.passes.job import Want

_MOST_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What follows each sequence, 1 to `horizon` steps ahead. It prints as a table.

    There are m = n_sequences * horizon rows, sequence after sequence.

    Attributes
    ----------
    states : ndarray of shape (m, K)
        Each state's probability.
    mean, median, lower, upper : ndarray of shape (m, d)
        Of each feature. They are NaN for symbols, for a mean that does not exist, and where a
        family of your own lacks `expectations` or `cdf`. Intervals for counts hold at least
        `level`. Angles have their circular mean, and the other three lie within half a turn of it.
    symbols : dict
        For each column of symbols, by name or number: symbol -> its probability, (m,).
    level : float
    horizon : int
    columns : tuple
        The features' names or numbers.
    """

    states: np.ndarray
    mean: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    symbols: dict[Any, dict[Any, np.ndarray]]
    level: float
    horizon: int
    columns: tuple[Any, ...]

    def __repr__(self) -> str:
        sequence, ahead = np.divmod(np.arange(len(self.states)), self.horizon)
        shown = {"sequence": sequence} if sequence.any() else {}
        shown["ahead"] = ahead + 1
        shown.update((f"P(state {k})", own) for k, own in enumerate(self.states.T[:_MOST_SHOWN]))
        for j, column in enumerate(self.columns[:_MOST_SHOWN]):
            suffix = f"[{column}]" * (len(self.columns) > 1)
            if column in self.symbols:
                symbols = list(self.symbols[column].items())[:_MOST_SHOWN]
                shown.update((f"P({symbol!r}){suffix}", own) for symbol, own in symbols)
            else:
                names = "mean", "median", "lower", "upper"
                shown.update((name + suffix, getattr(self, name)[:, j]) for name in names)
        rows = zip(*(values.tolist() for values in shown.values()), strict=True)
        return repr(Table(dict(zip(shown, row, strict=True)) for row in rows))


def forecast(
    model: HMM,
    X: Any,
    lengths: Any = None,
    *,
    horizon: int = 1,
    level: float = 0.95,
    **options: Unpack[Options],
) -> Forecast:
    """Forecast the states and observations that follow each sequence.

    Parameters
    ----------
    model : HMM
        Its parameters are taken as known.
    X, lengths, **options
        The past, as for the methods of `HMM`. Its filter, (n, K), is held in memory.
    horizon : int
        How many steps to look ahead.
    level : float
        The probability in each feature's central interval.

    Examples
    --------
    >>> from hmmvt.emissions import Poisson
    >>> model = HMM(Poisson([1.0, 10.0]), [[0.9, 0.1], [0.2, 0.8]])
    >>> forecast(model, [0, 1, 14], horizon=2).mean.round(1).ravel().tolist()
    [8.2, 6.9]
    """
    horizon, level = whole_number("horizon", horizon), checked_level(level)
    source, job = open_job(checked_model(model), X, lengths, Want.FILTER, **options)
    law = by_sequence(source, job)[source.data.offsets[1:] - 1]
    ahead = np.empty((len(law), horizon, model.n_states))
    for step in range(horizon):
        ahead[:, step] = law = law @ model.transmat
    states = ahead.reshape(-1, model.n_states)

    d = model.emission.n_features
    names = model.columns or source.data.columns or tuple(range(d))
    summaries, symbols = np.full((4, len(states), d), np.nan), {}
    for _, family, columns in leaves(model.emission):
        if isinstance(family, Categorical):
            probs = (states @ family.probs).T
            symbols[names[columns[0]]] = dict(zip(family.symbols, probs, strict=True))
        else:
            summaries[:, :, columns] = _summaries(family, states, level)
    mean, median, lower, upper = summaries
    return Forecast(states, mean, median, lower, upper, symbols, level, horizon, names)


def _summaries(family: Emission, states: np.ndarray, level: float) -> list[np.ndarray]:
    """Give the mean, the median and the interval's ends, each (m, d)."""
    cdf: Any = partial(mixed_cdf, family, states)
    if isinstance(family, Circular):
        mean = np.angle(states @ family.resultants())
        low, high = mean - np.pi, mean + np.pi
        cdf = partial(_round_from, cdf, low)
    else:
        means = family.expectations()
        undefined = (states > 0) @ np.isnan(means)
        mean = np.where(undefined, np.nan, states @ np.where(np.isnan(means), 0.0, means))
        low, high = (np.full(mean.shape, end, np.float64) for end in extent(family))
    shares = 0.5, (1 - level) / 2, (1 + level) / 2
    try:
        return [mean, *(quantiles(cdf, share, low, high) for share in shares)]
    except NotImplementedError:  # the states' forecast still stands
        return [mean, *[np.full(mean.shape, np.nan)] * len(shares)]


def _round_from(cdf: Any, start: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Measure the probability from `start` up to `angles`, given a `cdf` that starts at -pi."""
    laps = np.round(angles / (2 * np.pi)) - np.round(start / (2 * np.pi))
    return cdf(angles) - cdf(start) + laps
