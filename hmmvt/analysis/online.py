"""Filtering and decoding data as they arrive."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmmvt.analysis.trellis import OpenTrellis, check_markov
from hmmvt.data.frames import is_frame
from hmmvt.data.inputs import as_sequences
from hmmvt.data.predictor_reader import as_frames
from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import as_steps
from hmmvt.errors import DataWarning, warn_caller
from hmmvt.model import HMM, checked_model
from hmmvt.passes.block import run_block
from hmmvt.passes.design import check_predictors, checked_predictors, schema_of, widths_of
from hmmvt.passes.encoding import encoded
from hmmvt.passes.exact import after_the_end
from hmmvt.passes.intervals import inputs_of_all, resumed
from hmmvt.passes.job import Job, Want
from hmmvt.passes.source import Source
from hmmvt.runtime.threads import checked_jobs


class _Online:
    """Passes forwards over one sequence, piece by piece."""

    _viterbi = False
    _recent: np.ndarray = np.empty((0, 0))  # the next step's lags; released pickles have none
    _ids: list[Hashable] | None = None  # the sequence's name, once a piece has given it

    def __init__(self, model: HMM, *, n_jobs: int | None = None) -> None:
        self._model, self._n_jobs = checked_model(model), checked_jobs(n_jobs)
        self.reset()

    def reset(self) -> None:
        """Begin a new sequence."""
        self.n_steps, self._ended, self._ids = 0, False, None
        # Logarithms, so that a state whose probability has underflowed can still come back.
        self._message: np.ndarray | None = None
        self._latest: dict[str, np.ndarray] | None = None  # the last row's time and covariates
        self._recent = np.empty((0, self._model.emission.n_features))

    def _advance(
        self, X: Any, labels: object, predictors: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Give a piece's filter or Viterbi scores, the chain's inputs, and its log-probability."""
        model, seen = self._model, self.n_steps
        if hasattr(X, "__len__") and getattr(X, "ndim", None) != 0 and not len(X):
            return np.empty((0, model.n_states)), np.empty((0, 0)), 0.0
        if seen:
            predictors.pop("start_covariates", None)
        data = as_sequences(X, labels=labels, schema=schema_of(model, seen > 0), **predictors)
        if model.conditional or data.predictors is not None:
            check_predictors(data, widths_of(model, seen > 0))
        if len(data.offsets) > 2:
            raise ValueError(
                f"an {type(self).__name__} follows one sequence, but X holds several; stack the "
                "rows of one sequence into one array, or call reset() between sequences"
            )
        n = data.n_steps
        # The sequence reaches beyond this piece at both ends, so messages go in and come out.
        data.offsets, data.origin = np.array([-seen, n + 1]), (seen, 0)
        data.values = as_steps(data.values[:])
        given = data.predictors and data.predictors.take(slice(0, n))
        data = replace(encoded(replace(data, predictors=None), model.emission), predictors=given)
        want = Want.LOG_FILTER if self._viterbi else Want.FILTER
        job = Job(model.emission, model.operator, want, self._viterbi, n_jobs=self._n_jobs)
        output = np.empty((n, model.n_states))
        whole, known = _after(self._recent, data), len(self._recent)
        if given is not None:  # only now is it known which steps have their lags
            whole.predictors = checked_predictors(whole, model.emission, known)
        latest = None
        if whole.timed:
            if self._ended:
                raise after_the_end(data, 0)
            latest = {role: array[-1].copy() for role, array in whole.given.items()}
            whole = resumed(whole, known, self._latest)
        outcome = run_block(job, whole, known, known + n, self._message, out=output)
        if outcome.impossible is not None:
            outcome.impossible -= seen
            Source(data).possible(outcome)
        ids = data.context.ids or self._ids
        if ids and self._ids and ids != self._ids:
            warn_caller(
                f"the column {data.context.by!r} changes from {self._ids[0]!r} to {ids[0]!r}, but "
                f"an {type(self).__name__} takes its pieces as one sequence; call "
                f"{'finish' if self._viterbi else 'reset'}() between sequences",
                DataWarning,
            )
        self._message, self.n_steps, self._latest = outcome.leaving, seen + n, latest
        self._ids = ids
        if exact := list(model.transitions.exact):
            self._ended = bool(output[-1, exact].max() > (-np.inf if self._viterbi else 0.0))
        if model.emission.needs is not None and (lags := model.emission.needs.lags):
            self._recent = np.array(whole.values[-lags:], np.float64)
        inputs = inputs_of_all(whole)[known:] if job.operator.n_covariates else np.empty((n, 0))
        return output, inputs, float(outcome.log_probability)


class OnlineFilter(_Online):
    """Filters one sequence piece by piece, in constant memory, as `HMM.filter` does the whole.

    Parameters
    ----------
    model : HMM
    n_jobs : int, optional
        Threads for long pieces.

    Attributes
    ----------
    probabilities : ndarray of shape (K,), or None before any data
        Each state's probability at the latest step.
    log_likelihood : float
        Of all the steps so far.
    n_steps : int

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> online = OnlineFilter(HMM(Gaussian([0.0, 4.0], [1.0, 1.0]), [[0.9, 0.1], [0.2, 0.8]]))
    >>> online.update([0.1, -0.3]).shape
    (2, 2)
    >>> online.step(4.2).round(2).tolist()
    [0.0, 1.0]
    """

    def reset(self) -> None:
        """Begin a new sequence."""
        super().reset()
        self.probabilities: np.ndarray | None = None
        self.log_likelihood = 0.0

    def update(self, X: Any, labels: object = None, **predictors: object) -> np.ndarray:
        """Take the next steps `X` (n, d), with any known states, and give their filter (n, K).

        `covariates`, `regressors`, `offset` and `times` are as for the methods of `HMM`.
        A piece that raises an error, such as `ImpossibleDataError`, changes nothing.
        """
        filtered, _, log_likelihood = self._advance(X, labels, predictors)
        if len(filtered):
            self.probabilities = filtered[-1].copy()
            self.log_likelihood += log_likelihood
        return filtered

    def step(self, x: Any, label: Any = None, **predictors: Any) -> np.ndarray:
        """Take one observation: a number, a symbol, d features or None. Give its filter (K,).

        `covariates` and `regressors` are one row each, (p,). If `x` is a dict or a frame's row,
        those that have names are read from it.
        """
        terms = dict(self._model.schema.terms)
        rows: dict[str, object] = {
            role: dict(x) for role, known in terms.items() if known.required and _keys(x)
        }
        for role, given in predictors.items():
            if given is not None:
                given = as_frames(given, terms.get(role))
                named = is_frame(given) and hasattr(given, "columns")
                rows[role] = given if named else np.reshape(given, (1, -1))
        d, columns = self._model.emission.n_features, self._model.columns
        if x is None:
            x = [None] * d
        elif columns is not None and set(columns) <= set(_keys(x)):
            x = [x[name] for name in columns]
        elif isinstance(x, Mapping) or (columns and any(type(k) is str for k in _keys(x))):
            raise ValueError(f"the model reads the columns {columns}, but x has {_keys(x)}")
        # Lists stay lists, since NumPy would turn the numbers next to a symbol into text.
        row = x.reshape(1, -1) if isinstance(x, np.ndarray) else [list(x) if np.ndim(x) else x]
        labels = None if label is None else np.atleast_2d(label) if np.ndim(label) else [label]
        return self.update(row, labels, **rows)[0]


class OnlineDecoder(_Online):
    """Finds the path of `HMM.decode` for one sequence, piece by piece.

    Once the best paths into all the states share a past, no later data can change that past. It
    is given out and forgotten, so memory grows only with the steps that are not yet settled. A
    chain that cannot return to a state, such as a left-right one, may settle little until the end.

    Parameters
    ----------
    model : HMM
        Its chain must have a transition matrix at each step, which a semi-Markov one has not.
    n_jobs : int, optional
        Threads for long pieces.

    Attributes
    ----------
    n_steps, n_settled : int
        How many steps have been taken, and how many of their states have been given out.
    log_probability : float
        Of the best path and all the steps so far.

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> online = OnlineDecoder(HMM(Gaussian([0.0, 4.0], [1.0, 1.0]), [[0.9, 0.1], [0.2, 0.8]]))
    >>> online.update([0.1, -0.3, 2.2]).tolist(), online.update([4.1, 3.8]).tolist()
    ([0, 0], [1, 1])
    >>> online.finish().tolist()
    [1]
    """

    _viterbi = True

    def reset(self) -> None:
        """Begin a new sequence, and drop the steps that are not settled."""
        check_markov(self._model, "OnlineDecoder")
        super().reset()
        self.n_settled, self.log_probability = 0, 0.0
        self._open = OpenTrellis(self._model.operator)

    def update(self, X: Any, labels: object = None, **predictors: object) -> np.ndarray:
        """Take the next steps `X` (n, d), and give the states (m,) that are newly settled.

        The arguments are those of `OnlineFilter.update`. A piece that raises changes nothing.
        """
        scores, inputs, log_probability = self._advance(X, labels, predictors)
        states = self._open.extend(scores, inputs)
        self.n_settled += len(states)
        self.log_probability += log_probability
        return states

    def finish(self) -> np.ndarray:
        """End the sequence, and give the states that were left. The next update begins another."""
        states = self._open.rest()
        self.reset()
        return states


def _after(recent: np.ndarray, data: Sequences) -> Sequences:
    """Put the `recent` steps before `data`. Only their values count, as lags."""
    if not (known := len(recent)):
        return data
    rows = np.maximum(np.arange(-known, data.n_steps), 0)
    return replace(
        data,
        values=np.concatenate([recent, data.values]),
        offsets=data.offsets + known,
        labels=None if data.labels is None else data.labels[rows],
        origin=(data.origin[0] - known, 0),
        gaps=bool(data.gaps or np.isnan(recent).any()),
        predictors=data.predictors and data.predictors.take(rows),
    )


def _keys(x: object) -> list[Hashable]:
    """List the names in a dict or in a data frame's row."""
    return list(x.keys()) if hasattr(x, "keys") else []
