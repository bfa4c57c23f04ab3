"""Known states, given by number or by name, and sets of possible states."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np

from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.schema import Schema
from hmmvt.data.spelling import warn_of_respellings
from hmmvt.data.steps import as_steps, holds_sequences, is_missing, joined
from hmmvt.errors import DataError


def known_states(labels: np.ndarray) -> np.ndarray:
    """Give each step's state (n,), or -1 where the labels leave more than one possible."""
    if labels.ndim == 1:
        return labels
    return np.where(labels.sum(axis=1) == 1, labels.argmax(axis=1), -1)


def possible_states(labels: np.ndarray, n_states: int) -> np.ndarray:
    """Mark the states (n, K) that each step can be in."""
    if labels.ndim == 2:
        return labels
    return (labels[:, None] < 0) | (labels[:, None] == np.arange(n_states))


def in_states(labels: np.ndarray, states: tuple[int, ...]) -> np.ndarray:
    """Mark the steps (n,) that can be in none but these `states`."""
    if labels.ndim == 1:
        return np.isin(labels, states)
    return ~(labels @ ~np.isin(np.arange(labels.shape[1]), states))


def labelled_steps(labels: np.ndarray) -> np.ndarray:
    """Mark the steps (n,) at which some state is ruled out."""
    return labels >= 0 if labels.ndim == 1 else labels.sum(axis=1) < labels.shape[1]


def unknown_label(labels: np.ndarray) -> int | bool:
    """Give the entry that rules out no state."""
    return -1 if labels.ndim == 1 else True


def are_by_sequence(X: Any, labels: object) -> bool:
    """Tell whether the labels show that the equally long rows of `X` are sequences, not steps."""
    symbols = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind not in "biuf"
    if not (symbols or isinstance(X, list | tuple)) or not len(X) or np.ndim(X[0]) != 1:
        return False
    if not isinstance(labels, list | tuple | np.ndarray) or len(labels) != len(X):
        return False
    shapes = {np.shape(part) for part in labels if part is not None}
    return len(X[0]) > 1 and shapes == {(len(X[0]),)}


def _by_step(labels: Any, lengths: np.ndarray) -> np.ndarray:
    """Join labels that come by sequence, in which None is a sequence without any."""
    if isinstance(labels, list | tuple) and labels:
        first = next((part for part in labels if part is not None), -1)
        if (is_frame(first) or np.ndim(first) > 0) and len(labels) == len(lengths):
            parts = zip(labels, lengths, strict=True)
            sets = (head := as_steps(first)).dtype == bool and head.shape[1] > 1
            unknown = np.ones(head.shape[1], bool) if sets else -1
            return joined([np.tile(unknown, (n, 1)) if p is None else p for p, n in parts])[0]
    given = as_steps(labels) if not holds_sequences(labels) else joined(labels)[0]
    by_row = len(given) == len(lengths) and (lengths == given.shape[1]).all()
    return given.reshape(-1, 1) if by_row else given


def as_labels(
    labels: object, offsets: np.ndarray, schema: Schema
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Give each row's state (n,), with -1 where it is unknown, and the names if labels are text.

    Sets of possible states stay as they are, (n, K).
    """
    n_steps = int(offsets[-1])
    try:
        given = _by_step(labels, np.diff(offsets))
    except ValueError as error:
        raise ValueError(re.sub(r"\bX\b", "labels", str(error))) from None
    if given.dtype == bool and len(given) == n_steps and given.shape[1] > 1:
        if not (some := given.any(axis=1)).all():
            raise ValueError(
                f"labels[{some.argmin()}] allows no state; where nothing is known, allow them all"
            )
        columns, names = Frame(labels).names if is_frame(labels) else (), schema.state_names or ()
        if (columns := tuple(map(str, columns))) != names and set(columns) == set(names):
            raise ValueError(
                f"the columns of labels go by position, so order them as {list(names)}"
            )
        return given, None
    if given.shape != (n_steps, 1):
        raise ValueError(
            f"labels must be one state number or name per step, shape ({n_steps},), but they have "
            f"shape {given.shape}. Sets of possible states are booleans, of shape ({n_steps}, K)"
        )
    if given.dtype.kind not in "biuf":
        return _from_names(given[:, 0].tolist(), _declared(labels), schema)
    known = np.nan_to_num(given[:, 0], nan=-1)
    bad = (known < -1) | (known >= 2**31) | (known != np.floor(known))
    if bad.any():
        rule = ": a label is a state's number, or -1, None or NaN where the state is unknown"
        label = given[(row := int(bad.argmax())), 0].item()
        raise _bad_label(row, int(label) if label % 1 == 0 else label, rule)
    return known.astype(np.int32), None


def _bad_label(row: int, label: object, rule: str) -> DataError:
    fault = f"is {label!r}{rule}"
    return DataError(f"labels[{row}] {fault}", f"the label {fault}", row, in_labels=True)


def _declared(labels: object) -> tuple[Hashable, ...]:
    first = labels[0] if isinstance(labels, list | tuple) else labels
    return (Frame(first).column(0).categories or ()) if is_frame(first) else ()


def _from_names(
    given: list[Any], declared: tuple[Hashable, ...], schema: Schema
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    if not {set, frozenset, list}.isdisjoint(map(type, given)):
        raise ValueError("sets of possible states must be booleans, with a column for each state")
    found = [name for name in dict.fromkeys(given) if not (is_missing(name) or name in (-1, ""))]
    if others := [name for name in found if not isinstance(name, str)]:
        rule = ": labels must be all numbers or all text, with None where the state is unknown"
        raise _bad_label(given.index(others[0]), others[0], rule)
    names = schema.state_names
    if not found:
        return np.full(len(given), -1, np.int32), None
    if names is None and schema.n_features is not None:
        raise ValueError(
            f"the labels are text, such as {found[0]!r}, but the model's states have no names; "
            "give them some with model.replace(state_names=[...])"
        )
    if names is None:
        warn_of_respellings(Counter(given), "the column of labels", "state")
        ordered = [name for name in declared if name in found]
        names = tuple(map(str, dict.fromkeys([*ordered, *sorted(found)])))
    codes = {name: code for code, name in enumerate(names)}
    # "dead" stands for "0:dead", and so for every cluster's.
    for first, *_ in schema.exact if schema.state_names else ():
        codes.setdefault(names[first].removeprefix("0:"), first)
    if unknown := [name for name in found if name not in codes]:
        rule = f", but the model's states are {list(names)}"
        raise _bad_label(given.index(unknown[0]), unknown[0], rule)
    return np.array([codes.get(name, -1) for name in given], np.int32), names
