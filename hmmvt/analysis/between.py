"""The states of a chain in continuous time, at times when nothing was observed."""

from functools import partial
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.analysis.durations import timed_model
from hmmvt.data.sequences import Lengths
from hmmvt.data.steps import holds_sequences
from hmmvt.data.table import Table
from hmmvt.data.times import as_days, as_times, elapsed
from hmmvt.estimation.entries import state_keys
from hmmvt.inference import Options, open_job
from hmmvt.model import HMM
from hmmvt.passes.evidence import DataEvidence, by_sequence
from hmmvt.passes.job import Want
from hmmvt.transitions.operators.base import log_of

_AT_ONCE = 1 << 12  # times, each of which takes three matrices
_N_TIMES, _FOLLOWED = 21, 0.9  # by default, until a tenth of the sequences are still followed
_CERTAIN = 1 - 1e-9


def states_at(
    model: HMM, X: Any, lengths: Lengths = None, *, at: Any, **options: Unpack[Options]
) -> np.ndarray:
    """Compute each state's probability at any times, given all the data.

    Parameters
    ----------
    model : HMM
        In continuous time.
    X, lengths, **options
        As for the methods of `HMM`. The data are held in memory.
    at : array_like of shape (m,), or a list with one for each sequence
        Times of the same kind as the data's, in any order.

    Returns
    -------
    ndarray of shape (n_sequences * m, K)
        Sequence after sequence. It is NaN before a sequence's first row, and after its last it is
        a forecast under that row's covariates.
    """
    source, job = open_job(model := timed_model(model), X, lengths, Want.STATES, **options)
    evidence, posteriors = DataEvidence(source, job), by_sequence(source, job)
    data, times = evidence.data, evidence.data.given["times"][:, 0]
    each = at if holds_sequences(at) else [at if np.ndim(at) else [at]] * len(data.lengths)
    if len(each) != len(data.lengths):
        raise ValueError(f"at lists times for {len(each)} sequences, not {len(data.lengths)}")
    found = []
    for (low, high), wanted in zip(pairwise(data.offsets), each, strict=True):
        ages = elapsed(times[low : low + 1], as_times(wanted)[:, 0])
        if not np.isfinite(ages).all():
            raise ValueError("the times in at must not be missing")
        visits = elapsed(times[low : low + 1], times[low:high])
        before = visits.searchsorted(ages, "right") - 1
        until = np.append(visits, np.inf)[before + 1] - ages
        found.append((low + before, ages - visits[before], until))
    steps, since, until = map(np.concatenate, zip(*found, strict=True))

    assert data.predictors is not None
    covariates = data.given.get("covariates", np.empty((data.n_steps, 0)))
    unknown = data.predictors.filled.get("covariates", np.zeros(data.n_steps, bool))
    probabilities, log_filter = np.full((len(steps), model.n_states), np.nan), evidence.log_filter()
    probabilities[since == 0] = posteriors[steps[since == 0]]
    emitting = ~model.transitions.is_exact
    ended = posteriors[steps] @ emitting == 0
    log_factors = partial(model.operator.matrices, logs=True)
    wanted = np.flatnonzero((since > 0) & (ended | ~unknown[steps]))
    for rows in np.array_split(wanted, len(wanted) // _AT_ONCE + 1):
        inputs = np.column_stack([covariates[steps[rows]], since[rows]])
        chances = log_of(model.operator.matrices(inputs))  # of being in an exact state by then
        moves = np.where(emitting, log_factors(inputs), chances)
        logs = _advanced(log_filter[steps[rows]], moves)
        inside = until[rows] < np.inf
        inner = rows[inside]
        first, left = steps[inner], until[inner]
        # What the steps from the next on say of the state, with so much time left.
        rest, whole = (np.column_stack([covariates[first], t]) for t in (left, since[inner] + left))
        predicted, later = _advanced(log_filter[first], log_factors(whole)), posteriors[first + 1]
        gains = log_of(later) - np.where(later > 0, predicted, 0.0)
        logs[inside] += _advanced(gains, log_factors(rest).mT) + log_of(emitting)
        probabilities[rows] = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
    return probabilities


def _advanced(logs: np.ndarray, log_matrices: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(logs[:, :, None] + log_matrices, axis=1)


def prevalence(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    at: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Table:
    """Compare the share of the sequences in each state with what the model expects, over time.

    The expected shares go on from each sequence's first state, under its first covariates. The
    observed ones take each sequence that is still followed at its nearest visit, with its state's
    posterior if that is hidden. Sequences that are absorbed stay known while others drop out, so
    the absorbed shares are Aalen and Johansen's estimates, which allow for that.

    Parameters
    ----------
    model : HMM
        In continuous time.
    X, lengths, **options
        As for the methods of `HMM`. The data are held in memory.
    at : array_like of shape (m,), optional
        Times since each sequence's first row. By default there are 21, which end when nine tenths
        of the sequences have.

    Returns
    -------
    Table
        With "time", "state", "observed", "expected" and "followed": the number of sequences that
        are neither absorbed nor lost by then.
    """
    source, job = open_job(model := timed_model(model), X, lengths, Want.STATES, **options)
    evidence, posteriors = DataEvidence(source, job), by_sequence(source, job)
    data, firsts = evidence.data, evidence.data.offsets[:-1]
    weights = source.data.weights
    weights = np.ones(len(firsts)) if weights is None else weights
    clock = data.given["times"][:, 0]
    ages = elapsed(clock[firsts].repeat(data.lengths), clock)
    absorbing = model.dwell_times == np.inf
    alive = posteriors @ absorbing < _CERTAIN
    n_alive = np.add.reduceat(alive, firsts, dtype=np.int64)
    absorbed, lasts = n_alive < data.lengths, firsts + np.minimum(n_alive, data.lengths - 1)
    grid = np.linspace(0, np.quantile(ages[lasts], _FOLLOWED), _N_TIMES) if at is None else at
    grid = np.atleast_1d(as_days(grid))
    if grid.dtype.kind not in "iuf" or grid.ndim > 1 or not ((grid >= 0) & (grid < np.inf)).all():
        raise ValueError("at must be lengths of time since each sequence began, of at least 0")
    times, incidence = _incidence(ages[lasts], posteriors[lasts] * absorbed[:, None], weights)
    inputs, rows = evidence.covariates()[firsts], []
    for time in grid.tolist():
        inputs[:, -1] = time
        ahead = np.einsum("si,sij->sj", posteriors[firsts], model.operator.matrices(inputs))
        followed = np.where(absorbed, ages[lasts] > time, ages[lasts] >= time) & (n_alive > 0)
        before = firsts + np.add.reduceat(ages <= time, firsts, dtype=np.int64) - 1
        after = np.minimum(before + 1, firsts + n_alive - 1)
        nearest = np.where(ages[after] - time < time - ages[before], after, before)[followed]
        gone = incidence[times.searchsorted(time, "right")]
        with np.errstate(invalid="ignore"):
            left = weights[followed] @ posteriors[nearest] / weights[followed].sum()
        observed = gone + (left * (1 - gone.sum()) if gone.sum() < _CERTAIN else 0.0)
        shares = zip(state_keys(model), observed, weights @ ahead / weights.sum(), strict=True)
        rows += [
            {"time": time, "state": state, "observed": float(seen), "expected": float(expected)}
            | {"followed": int(followed.sum())}
            for state, seen, expected in shares
        ]
    return Table(rows)


def _incidence(
    ends: np.ndarray, absorbed: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the `ends` (S,) in order, and the shares (S + 1, K) that are absorbed after so many."""
    order = np.lexsort([-absorbed.sum(axis=1), ends])  # one that is lost then was still at risk
    at_risk = np.cumsum(weights[order][::-1])[::-1]
    hazards = absorbed[order] * (weights[order] / np.maximum(at_risk, 1e-300))[:, None]
    surviving = np.cumprod(np.append(1.0, 1 - hazards.sum(axis=1)))[:-1, None]
    return ends[order], np.pad(np.cumsum(surviving * hazards, axis=0), ((1, 0), (0, 0)))
