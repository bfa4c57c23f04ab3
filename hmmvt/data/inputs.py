"""Whatever the caller passes as data, turned into `Sequences`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from hmmvt.data.by_sequence import as_weights
from hmmvt.data.dates import date_problem
from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.labels import are_by_sequence, as_labels
from hmmvt.data.predictor_reader import read_predictors, sorted_out
from hmmvt.data.reader import FrameReader
from hmmvt.data.schema import Schema
from hmmvt.data.sequences import NO_CONTEXT, Lengths, Sequences, offsets_of
from hmmvt.data.steps import (
    agreed_lengths,
    as_steps,
    holds_sequences,
    is_lazy,
    is_numeric_array,
    joined,
)
from hmmvt.errors import DataWarning, warn_caller

NO_SCHEMA = Schema()


def as_sequences(
    X: Any,
    lengths: Lengths = None,
    *,
    by: Hashable = None,
    labels: Any = None,
    sequence_weights: Any = None,
    dates: Hashable = None,
    schema: Schema = NO_SCHEMA,
    **given: object,
) -> Sequences:
    """Check the shapes of the data. `schema` is what the model knows of them already.

    The covariates, regressors, offset and times that are `given` may be values, names or formulas.
    """
    if given:
        terms, given = sorted_out(schema.terms, given)
        schema = schema._replace(terms=terms)
    order = names = None
    context = NO_CONTEXT
    plain = is_numeric_array(X) and X.ndim < 3
    if not plain and (is_frame(X) or (isinstance(X, list | tuple) and any(map(is_frame, X)))):
        if lengths is not None and by is not None:
            raise ValueError("give either lengths or by, not both")
        column = labels if _names_a_column(labels, X) else None
        if labels is None and schema.labels is not None:
            frames = map(Frame, filter(is_frame, [X] if is_frame(X) else X))
            column = schema.labels if any(frame.has(schema.labels) for frame in frames) else None
        reader = FrameReader(
            schema if lengths is None else schema._replace(by=None), by, column, dates
        )
        values, groups, marked, context = reader.rows(X)
        names, labels = reader.columns, marked or labels
        if groups is not None:
            lengths, order = agreed_lengths(lengths, groups.lengths), groups.order
        if reader.doubt:
            warn_caller(reader.doubt, DataWarning)
    else:
        if by is not None or dates is not None or isinstance(labels, str):
            _refuse_column_names(by, labels, dates)
        values, lengths = (as_steps(X), lengths) if plain else _steps(X, lengths, labels, schema)

    n_steps = values.shape[0]
    if lengths is not None:
        offsets = offsets_of(lengths)
    elif sequence_weights is not None and schema.mixture and np.size(sequence_weights) == n_steps:
        offsets = np.arange(n_steps + 1)
    else:
        offsets = np.array((0, n_steps))
    if offsets[-1] != n_steps:
        raise ValueError(
            f"lengths, of shape {offsets[1:].shape}, add up to {offsets[-1]} steps, but X has "
            f"shape {values.shape}"
        )
    data = Sequences(values if order is None else values[order], offsets, None, None, names, order)
    if labels is not None:
        known, state_names = as_labels(labels, offsets, schema)
        data.labels, context = data.in_step_order(known), replace(context, state_names=state_names)
    if sequence_weights is not None:
        data.weights = as_weights(sequence_weights, len(offsets) - 1, context)
    data.context, data.exact = context, schema.exact
    if (given or schema.terms) and (found := read_predictors(X, data, schema, given)):
        data.context = replace(context, frames=found.frames)
        found = found if is_lazy(values) else found.take(slice(0, n_steps)).in_memory()
        data.predictors = found if order is None else found.take(order)
    if context.dates is not None and not (schema.mixture or data.timed):
        _check_dates(data, context.dates.instants)
    return data


def described(data: Sequences, reader: FrameReader) -> Sequences:
    """Give streamed data what their `reader` learned from the frames that they came in."""
    if reader.doubt:
        warn_caller(reader.doubt, DataWarning)
    context = replace(data.context, categories=reader.categories, labels=reader.label_column)
    return replace(data, columns=reader.columns, context=context)


def _steps(X: Any, lengths: Lengths, labels: object, schema: Schema) -> tuple[Any, Lengths]:
    """Give the values of what is no frame, and the lengths of its sequences."""
    if holds_sequences(X) or (lengths is None and _rows_are_sequences(X, labels, schema)):
        values, found = joined(X)
        return values, agreed_lengths(lengths, found)
    if not is_lazy(X):
        return as_steps(X), lengths
    if len(X.shape) not in (1, 2) or 0 in X.shape:
        raise ValueError(f"X must have shape (steps,) or (steps, features), not {X.shape}")
    return X, lengths


def _rows_are_sequences(X: object, labels: object, schema: Schema) -> bool:
    """Tell whether equally long lists are sentences, which the labels or the model can show."""
    if schema.n_features == 1 and isinstance(X, list | tuple) and X:
        first = X[0]
        if isinstance(first, list | tuple) and len(first) > 1 and isinstance(first[0], str):
            return True
    return schema.n_features in (None, 1) and are_by_sequence(X, labels)


def _names_a_column(labels: Any, X: Any) -> bool:
    if isinstance(labels, tuple):  # a label of several levels, or else the states themselves
        return is_frame(first := X if is_frame(X) else X[0]) and labels in Frame(first).names
    return isinstance(labels, str) or not (labels is None or hasattr(labels, "__len__"))


def _refuse_column_names(by: Any, labels: object, dates: object) -> None:
    named = {"by": by, "labels": labels if isinstance(labels, str) else None, "dates": dates}
    for argument, name in named.items():
        if name is not None and name is not False:
            shown = f"={name!r}" if np.ndim(name) == 0 else ""
            raise ValueError(
                f"{argument}{shown} must be the name of one column, so X must be a data frame, or "
                "a list of them"
            )


def _check_dates(data: Sequences, instants: np.ndarray) -> None:
    def place(step: int) -> str:
        return f"row {step if data.order is None else data.order[step]}"

    if problem := date_problem(data.in_step_order(instants), data.offsets, place):
        warn_caller(problem, DataWarning)
