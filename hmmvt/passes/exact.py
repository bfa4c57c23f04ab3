"""Exact states, such as death. They are never hidden, emit nothing, and end their sequence.

Checking the data turns all this into gaps and sets of possible states, which any pass can take.
"""

from dataclasses import replace

import numpy as np

from hmmvt.data.labels import in_states, possible_states
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Emission
from hmmvt.errors import DataError
from hmmvt.passes.intervals import row_error


def with_gaps(values: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Copy numbers or symbols (n, d), with gaps in the marked rows (n,) or entries (n, d)."""
    numeric = values.dtype.kind in "biuf"
    blanked = values.astype(np.float64 if numeric else object)
    blanked[marks] = np.nan if numeric else None
    return blanked


def without_exact_values(values: np.ndarray, data: Sequences) -> np.ndarray:
    """Make gaps of the `values` (n, d) in the rows that are labelled with an exact state."""
    if data.labels is None or not data.exact:
        return values
    rows = in_states(data.labels, data.exact_states)
    return with_gaps(values, rows) if rows.any() else values


def after_the_end(data: Sequences, step: int) -> DataError:
    """Make the error for a step that follows one in an exact state."""
    fault = "the sequence goes on after it has entered an exact state"
    remedy = "Such a state is absorbing, and its row is the time of entry, so drop the later rows"
    return row_error(data, step, fault, remedy)


def with_exact_labels(data: Sequences, emission: Emission) -> Sequences:
    """Rule out the exact states in encoded `data`, except in the rows known to be in one."""
    K, labels, states = emission.n_states, data.labels, data.exact_states
    exact = np.isin(np.arange(K), states)
    entered = np.zeros(data.n_steps, bool) if labels is None else in_states(labels, states)
    if emission.shows_states:
        entered |= np.isin(data.values[:, 0], emission.of_state[exact])
    if (further := np.setdiff1d(np.flatnonzero(entered[:-1]) + 1, data.offsets)).size:
        raise after_the_end(data, int(further[0]))
    possible = entered[:, None] == exact
    if labels is not None:
        given = possible_states(labels, K)
        for group in map(list, data.exact if labels.ndim == 1 else ()):
            given[:, group] = given[:, group].any(axis=1, keepdims=True)
        possible &= given
    return replace(data, labels=possible)
