"""Paths other than Viterbi's, and a path as segments."""

from typing import Any, Unpack

import numpy as np

from hmmvt.data.inputs import as_sequences
from hmmvt.data.sequences import offsets_of
from hmmvt.data.table import Table
from hmmvt.kernels.recursions.walk import walk_back
from hmmvt.model import HMM, Options, RandomState, generator_for, open_job, whole_number
from hmmvt.passes.job import Job, Want
from hmmvt.passes.source import Source
from hmmvt.transitions.operators.base import log_of


def checked_model(model: Any) -> HMM:
    """Refuse what is not a model; most often that is the result of a fit."""
    if not isinstance(model, HMM):
        raise TypeError(f"model must be an HMM (such as result.model), not {type(model).__name__}")
    return model


def by_sequence(source: Source, job: Job) -> np.ndarray:
    """Give a pass's output in memory, sequence after sequence, whatever the order of the rows."""
    outcome, output = source.per_step(job)
    source.possible(outcome)
    order = source.data.order
    return np.ascontiguousarray(output if order is None else output[order])


def posterior_path(model: HMM, X: Any, lengths: Any = None, **options: Unpack[Options]) -> Any:
    """Find the likeliest state at each step by itself, (n,). Ties go to the lowest state.

    This makes the fewest errors on average. Unlike the Viterbi path, it can take a transition
    that the model forbids. The arguments are those of `HMM.smooth`.
    """
    return checked_model(model).smooth(X, lengths, **options).argmax(axis=1)


def sample_paths(
    model: HMM,
    X: Any,
    lengths: Any = None,
    *,
    n_paths: int = 1,
    random_state: RandomState = None,
    **options: Unpack[Options],
) -> np.ndarray:
    """Draw whole paths from their posterior, by filtering forwards and sampling backwards.

    Parameters
    ----------
    model : HMM
    X, lengths, **options
        As for the methods of `HMM`. The filter, (n, K), is held in memory.
    n_paths : int
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of shape (n_paths, n)
    """
    n_paths, rng = whole_number("n_paths", n_paths), generator_for(random_state)
    source, job = open_job(checked_model(model), X, lengths, Want.LOG_FILTER, **options)
    job.log_space = True
    data, log_filtered = source.data, by_sequence(source, job)
    paths, scratch = np.empty((n_paths, data.n_steps), np.int64), np.empty((1, model.n_states))
    log_into = log_of(model.transmat.T)
    for path in paths:
        uniforms = rng.random(data.n_steps)
        walk_back(log_into, log_filtered, data.offsets, uniforms, scratch, path)
    return np.ascontiguousarray(data.in_row_order(paths.T).T)


def segments(states: Any, lengths: Any = None, *, by: Any = None) -> Table:
    """Cut a path into runs of one state. No run joins two sequences.

    Parameters
    ----------
    states : array_like of shape (n,), or a list of arrays (one per sequence)
    lengths : array_like of int, optional
    by : array_like of shape (n,), optional
        Instead of `lengths`: each step's sequence, such as a data frame's column.

    Returns
    -------
    Table
        With the columns "sequence", "start", "stop", "length" and "state". Steps are counted
        from 0 within their sequence, and "stop" is one past the last.

    Examples
    --------
    >>> print(segments([0, 0, 1, 1, 1], [4, 1]))
    sequence  start  stop  length  state
           0      0     2       2      0
           0      2     4       2      1
           1      0     1       1      1
    """
    if isinstance(states, tuple) and len(states) == 2 and isinstance(states[0], float):
        raise ValueError("decode gives (log_probability, states); pass only the states")
    data = as_sequences(states, lengths)
    path, offsets = np.asarray(data.values).reshape(data.n_steps, -1), data.offsets
    if path.shape[1] != 1 or (path != path).any():
        raise ValueError(f"states must be one path, (n,), with no gaps, but has shape {path.shape}")
    path, names = path[:, 0], np.arange(len(offsets) - 1)
    if by is not None:
        if len(offsets) > 2:
            raise ValueError("give either lengths or by, not both")
        if np.shape(by) != path.shape:
            raise ValueError(f"by must name a sequence for each step, with shape {path.shape}")
        keys = np.asarray(by)
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        order = first[group].argsort(kind="stable")
        first, counts = np.unique(first[group], return_counts=True)
        path, names, offsets = path[order], keys[first], offsets_of(counts)
    bounds = np.union1d(np.flatnonzero(path[1:] != path[:-1]) + 1, offsets)
    sequence = offsets.searchsorted(bounds[:-1], "right") - 1
    columns = {
        "sequence": names[sequence],
        "start": bounds[:-1] - offsets[sequence],
        "stop": bounds[1:] - offsets[sequence],
        "length": np.diff(bounds),
        "state": path[bounds[:-1]],
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return Table(dict(zip(columns, row, strict=True)) for row in rows)
