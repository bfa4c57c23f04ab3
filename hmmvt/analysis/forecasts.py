"""Forecasts of states and observations."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Unpack

import numpy as np

from hmmvt.analysis.future import read_future
from hmmvt.analysis.marginals import among_emitting, summaries
from hmmvt.analysis.regression_forecasts import ChainAhead, beyond_the_first_step
from hmmvt.data.sequences import Lengths
from hmmvt.data.table import Table
from hmmvt.emissions import Categorical, CategoricalRegression, Emission, Regression
from hmmvt.emissions.base import Needs
from hmmvt.emissions.product import leaves
from hmmvt.estimation.uncertainty import checked_level
from hmmvt.inference import Options, open_job
from hmmvt.model import HMM, checked_model
from hmmvt.passes.ends import last_messages
from hmmvt.passes.job import Want
from hmmvt.passes.source import Source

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
        They are given that no exact state has been entered.
    symbols : dict
        For each column of symbols, by name or number: symbol -> its probability, (m,).
    level : float
    horizon : int
    columns : tuple
        The features' names or numbers.
    ids : ndarray of shape (m,)
        Each row's sequence: its value in the column `by`, or else its number.
    dates : ndarray of datetime64, shape (m,), or None if the data have no dates
        In local time. They are NaT after a sequence whose steps are uneven.
    state_names : tuple of str, or None
    times : ndarray of shape (m,), or None if the model takes none
    """

    states: np.ndarray
    mean: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    symbols: dict[Hashable, dict[Hashable, np.ndarray]]
    level: float
    horizon: int
    columns: tuple[Hashable, ...]
    ids: np.ndarray | None = None
    dates: np.ndarray | None = None
    state_names: tuple[str, ...] | None = None
    times: np.ndarray | None = None

    @property
    def table(self) -> Table:
        """The whole forecast, with a row for each sequence and step ahead."""
        return self._table(None)

    def _table(self, most: int | None) -> Table:
        sequence, ahead = np.divmod(np.arange(len(self.states)), self.horizon)
        ids = sequence if self.ids is None else self.ids
        shown = {"sequence": ids} if sequence.any() or ids.dtype == object else {}
        shown["ahead"] = ahead + 1
        names = self.state_names or [f"state {k}" for k in range(self.states.shape[1])]
        if self.dates is not None:
            shown["date"] = self.dates
        elif self.times is not None:
            shown["time"] = self.times
        shown.update((f"P({name})", self.states[:, k]) for k, name in enumerate(names[:most]))
        for j, column in enumerate(self.columns[:most]):
            suffix = f"[{column}]" * (len(self.columns) > 1)
            if column in self.symbols:
                symbols = list(self.symbols[column].items())[:most]
                shown.update((f"P({symbol!r}){suffix}", probs) for symbol, probs in symbols)
            else:
                titles = "mean", "median", "lower", "upper"
                shown.update((name + suffix, getattr(self, name)[:, j]) for name in titles)
        return Table.of_columns(
            {name: list(v) if v is self.dates else v.tolist() for name, v in shown.items()}
        )

    def __repr__(self) -> str:
        return repr(self._table(_MOST_SHOWN))


def forecast(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    horizon: int | None = None,
    level: float = 0.95,
    future: object = None,
    **options: Unpack[Options],
) -> Forecast:
    """Forecast the states and observations that follow each sequence.

    Parameters
    ----------
    model : HMM
        Its parameters are taken as known.
    X, lengths, **options
        The past, as for the methods of `HMM`.
    horizon : int, optional
        How many steps to look ahead: by default 1, or as many as `future` has.
    level : float
        The probability in each feature's central interval.
    future : data frame, dict, array, or a list of those, optional
        The covariates, regressors and offset of the steps ahead: a data frame or dict of the
        columns, or arrays by role, as in ``{"covariates": W, "regressors": Z}``. A model with one
        role takes its array alone. There are `horizon` rows for each sequence in turn, or for all
        alike; a frame that has the `by` column is matched by it, and a list has a part for each
        sequence. Any dates must go on from the data's. With lags, quantiles beyond the first
        step come from 20,000 simulated paths. In continuous time it holds the "times" to forecast
        for, and if it lacks the covariates, each sequence keeps its last ones.

    Examples
    --------
    >>> from hmmvt.emissions import Poisson
    >>> model = HMM(Poisson([1.0, 10.0]), [[0.9, 0.1], [0.2, 0.8]])
    >>> forecast(model, [0, 1, 14], horizon=2).mean.round(1).ravel().tolist()
    [8.2, 6.9]
    """
    level = checked_level(level)
    source, job = open_job(checked_model(model), X, lengths, Want.FILTER, True, **options)
    operator, n_sequences = job.operator, len(source.data.offsets) - 1
    horizon, given, ids, dates, times = read_future(model, future, horizon, source.data)
    covariates = given.get("covariates", np.empty(0)).reshape(
        n_sequences, horizon, operator.n_covariates
    )
    messages = last_messages(source, job)
    ahead = operator.predict(messages, covariates)
    all_states = ahead.reshape(-1, model.n_states)
    ahead = among_emitting(model, ahead)
    states = ahead.reshape(-1, model.n_states)

    d = model.emission.n_features
    names = model.columns or source.data.columns or tuple(range(d))
    found, symbols = np.full((4, len(states), d), np.nan), {}
    shares = 0.5, (1 - level) / 2, (1 + level) / 2
    for _, family, columns in leaves(model.emission):
        needs = family.needs or Needs()
        roles = ["offset"] * needs.offset + ["regressors"] * bool(needs.n_regressors)
        terms = {role: given[role] for role in roles}
        recent = _recent(source, model.emission, needs.lags)[..., columns]
        lags = recent.reshape(n_sequences, -1).repeat(horizon, axis=0)
        steps = np.column_stack([np.zeros((len(states), len(columns))), *terms.values(), lags])
        if isinstance(family, Categorical):
            probs = (states @ family.probs).T
        elif isinstance(family, CategoricalRegression):
            probs = np.einsum("mk,mks->sm", states, family.probabilities_at(steps))
        else:
            part = summaries(family, states, steps, shares)
            if isinstance(family, Regression) and family.lags:
                chain = ChainAhead(operator, messages, covariates, ahead, model.transitions.exact)
                beyond_the_first_step(part, family, chain, terms, recent, steps, shares)
            found[:, :, columns] = part
            continue
        symbols[names[columns[0]]] = dict(zip(family.symbols, probs, strict=True))
    found[:, np.isnan(states[:, 0])] = np.nan
    mean, median, lower, upper = found
    keys = ids, dates, model.state_names, times
    return Forecast(all_states, mean, median, lower, upper, symbols, level, horizon, names, *keys)


def _recent(source: Source, emission: Emission, lags: int) -> np.ndarray:
    """Give each sequence's last steps (S, lags, d), the latest first; NaN where it has none."""
    if not lags:
        return np.empty((len(source.data.lengths), 0, emission.n_features))
    ranges = [(max(low, high - lags), high) for low, high in pairwise(source.data.offsets.tolist())]
    recent = np.full((len(ranges), lags, emission.n_features), np.nan)
    for past, rows in zip(recent, source.rows(ranges), strict=True):
        past[: len(rows)] = (rows if source.data.gaps is not None else emission.encode(rows))[::-1]
    return recent
