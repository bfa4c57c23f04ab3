"""A path as a table of its stays."""

from typing import Any

import numpy as np

from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.inputs import as_sequences
from hmmvt.data.reader import groups_of
from hmmvt.data.schema import Schema
from hmmvt.data.sequences import Lengths, offsets_of
from hmmvt.data.table import Table


def segments(
    states: np.ndarray,
    lengths: Lengths = None,
    *,
    by: Any = None,
    dates: Any = None,
    prefix: str = "",
) -> Table:
    """Cut a path into runs of one state. No run joins two sequences.

    Parameters
    ----------
    states : array_like of shape (n,), a list of arrays (one per sequence), or a data frame
        A frame, such as one from `HMM.annotate`, has the path in its column "state".
    lengths : array_like of int, optional
    by : array_like of shape (n,), or a column's name, optional
        Instead of `lengths`: each step's sequence.
    dates : array_like of shape (n,), or a column's name, optional
        By default a frame's own dates, as for the methods of `HMM`.
    prefix : str
        What was given to `annotate`.

    Returns
    -------
    Table
        With the columns "sequence", "start", "stop", "length" and "state". Steps are counted
        from 0 within their sequence, and "stop" is one past the last. With dates, "first_date"
        and "last_date" are those of the run's first and last step.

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
    first = states[0] if isinstance(states, list | tuple) and states else states
    annotated = is_frame(first) and prefix + "state" in Frame(first)
    by_name, dates_name = (given if _is_name(given) else None for given in (by, dates))
    # In a frame, dates that repeat show that `by` was forgotten.
    schema = Schema((prefix + "state",) if annotated else None, mixture=not annotated)
    data = as_sequences(states, lengths, by=by_name, dates=dates_name, schema=schema)
    path = np.asarray(data.values).reshape(data.n_steps, -1)
    if path.shape[1] != 1 or (path != path).any():
        raise ValueError(f"states must be one path, (n,), with no gaps, but has shape {path.shape}")
    path, ids = path[:, 0], data.context.ids or range(len(data.offsets) - 1)
    rows, offsets = data.in_step_order(np.arange(len(path))), data.offsets
    if not _is_name(by):
        keys = _per_step("by", by, len(path))
        if len(offsets) > 2:
            raise ValueError("give either lengths or by, not both")
        sizes, order, firsts = groups_of(keys)
        rows = np.arange(len(keys)) if order is None else order
        path, offsets, ids = path[rows], offsets_of(sizes), keys[firsts].tolist()

    bounds = np.union1d(np.flatnonzero(path[1:] != path[:-1]) + 1, offsets)
    sequence = offsets.searchsorted(bounds[:-1], "right") - 1
    columns = {
        "sequence": [ids[index] for index in sequence.tolist()],
        "start": (bounds[:-1] - offsets[sequence]).tolist(),
        "stop": (bounds[1:] - offsets[sequence]).tolist(),
        "length": np.diff(bounds).tolist(),
        "state": path[bounds[:-1]].tolist(),
    }
    for name, steps in ("first_date", bounds[:-1]), ("last_date", bounds[1:] - 1):
        if not _is_name(dates):
            columns[name] = list(_per_step("dates", dates, len(path))[rows[steps]])
        elif data.context.dates is not None:
            columns[name] = data.context.dates.items(rows[steps])
    return Table.of_columns(columns)


def _is_name(argument: object) -> bool:
    return isinstance(argument, str) or not hasattr(argument, "__len__")


def _per_step(name: str, given: object, n_steps: int) -> np.ndarray:
    values = Frame(given).column(0).exact_values() if is_frame(given) else np.asarray(given)
    if values.shape != (n_steps,):
        raise ValueError(f"{name} must have one value for each step, with shape {(n_steps,)}")
    return values
