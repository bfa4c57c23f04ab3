"""Checking data against a model's family."""

from dataclasses import replace

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import as_steps
from hmmvt.emissions.base import Emission
from hmmvt.emissions.support import BadValue
from hmmvt.errors import DataError
from hmmvt.passes.design import checked_predictors
from hmmvt.passes.exact import with_exact_labels, with_gaps, without_exact_values
from hmmvt.runtime.threads import thread_map

_VALUES_FOR_A_THREAD = 1 << 17


def check_features(shape: tuple[int, ...], emission: Emission) -> None:
    """Refuse data of `shape` (n, d) if the family takes another number of features."""
    if shape[1] != emission.n_features:
        hint = "; pass several sequences as a list of arrays" if emission.n_features == 1 else ""
        raise ValueError(
            f"the model takes data of shape (steps, {emission.n_features}), but X has shape "
            f"{shape}{hint}"
        )


def encoded(data: Sequences, emission: Emission, n_jobs: int | None = 1) -> Sequences:
    """Check data that are in memory, and put them in the family's numbers."""
    if data.gaps is not None:
        return data
    values = as_steps(data.values)
    check_features(values.shape, emission)
    if data.labels is not None:
        _check_labels(data, emission.n_states)
    values, gaps = values if emission.shows_states else without_exact_values(values, data), False
    if not _taken_as_is(values, emission, n_jobs):
        try:
            values = emission.encode(values)
        except BadValue as bad:
            raise placed(bad, data, bad.row) from None
        gaps = values.dtype.kind == "f" and bool(np.isnan(values.min()))
    if gaps and not emission.marginalises:
        _refuse_partial_steps(replace(data, values=values), emission)
    kept = data.offsets, data.labels, data.weights, data.columns, data.order, data.origin
    checked = Sequences(values, *kept, gaps, data.context, data.predictors, data.exact)
    if data.predictors is not None:
        checked.predictors = checked_predictors(checked, emission)
    return with_exact_labels(checked, emission) if data.exact else checked


def _check_labels(data: Sequences, n_states: int) -> None:
    if data.labels.ndim == 2 and data.labels.shape[1] != n_states:
        raise ValueError(
            f"sets of possible states need a column for each of the model's {n_states} states, but "
            f"labels has {data.labels.shape[1]}"
        )
    if data.labels.ndim == 1 and data.labels.max() >= n_states:
        step = int(data.labels.argmax())
        fault = f"is {data.labels[step]}, but the model's states are 0 to {n_states - 1}"
        message = f"the label at {data.place(step)} {fault}"
        raise DataError(message, f"the label {fault}", data.row_of(step), in_labels=True)


def placed(bad: BadValue, data: Sequences, step: int | None) -> DataError:
    """Make the error for a value that lies at a `step` of `data`, if that is known."""
    place, row = ("some step", None) if step is None else (data.place(step), data.row_of(step))
    cause = f"the value {bad.value!r} {bad.reason}"
    return DataError(bad.at(place, data.columns), cause, row, bad.column)


def _taken_as_is(values: np.ndarray, emission: Emission, n_jobs: int | None) -> bool:
    if values.size < 2 * _VALUES_FOR_A_THREAD or not values.flags.c_contiguous:
        return emission.takes_as_is(values)
    parts = np.array_split(values, min(values.size // _VALUES_FOR_A_THREAD, len(values)))
    return all(thread_map(emission.takes_as_is, parts, n_jobs))


def _refuse_partial_steps(data: Sequences, emission: Emission) -> None:
    missing = np.isnan(data.values)
    partial = missing.any(axis=1) & ~missing.all(axis=1)
    if partial.any():
        step = int(partial.argmax())
        fault = (
            f"and {type(emission).__name__} cannot leave out single features; mark the whole step "
            "as missing"
        )
        message = f"some features are missing at {data.place(step)}, {fault}"
        raise DataError(message, f"some features are missing, {fault}", data.row_of(step))


def as_given(values: np.ndarray, emission: Emission) -> np.ndarray:
    """Copy encoded `values` in the caller's kind of data, with NaN or None for gaps."""
    values = values.astype(np.float64)
    if (gaps := np.isnan(values)).any():
        return with_gaps(emission.decode(np.where(gaps, emission.filler, values)), gaps)
    whole = emission.support is not None and emission.support.integer
    return emission.decode(values.astype(np.int64) if whole else values)
