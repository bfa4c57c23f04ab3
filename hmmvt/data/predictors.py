"""What is given for each step besides the observation: covariates, regressors and an offset."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmmvt.data.formulas import Formula
from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.steps import as_steps, holds_sequences, is_lazy, joined
from hmmvt.data.terms import Terms
from hmmvt.errors import DataError, DataWarning
from hmmvt.kernels.simd.bounds import all_between
from hmmvt.kernels.simd.lanes import as_row
from hmmvt.runtime.extras import require
from hmmvt.runtime.warning import warn_caller

ROLES = "covariates", "regressors", "offset"
NamedTerms = tuple[tuple[str, Terms], ...]  # each with its role
_LARGEST = 1e100  # products of larger values overflow
_ROWS_AT_ONCE = 1 << 15  # since checking may copy them


@dataclass(frozen=True, slots=True)
class Named:
    """One role's `values`, which were made from its `terms` already, out of any `frame`."""

    terms: Terms
    values: Any
    frame: Any = None


@dataclass(frozen=True, slots=True)
class Predictors:
    """An array (n, p) for each role that was given, and the `terms` of those that have names.

    Until they are `checked`, the arrays may be anything that gives an array when sliced.
    `frames` is as in `Context`, and is lost in every copy.
    """

    arrays: Mapping[str, Any]
    terms: Mapping[str, Terms]
    frames: tuple[tuple[str, list[Any]], ...] = ()

    def width(self, role: str) -> int:
        """Count the columns of a role."""
        shape = self.arrays[role].shape if role in self.arrays else (0, 0)
        return shape[1] if len(shape) > 1 else 1

    def label(self, role: str, column: int) -> str:
        """Name a column for an error message."""
        name = repr(self.terms[role].names[column]) if role in self.terms else column
        return f"column {name} of the {role}"

    def take(self, rows: Any) -> "Predictors":
        """Take some rows."""
        return Predictors({role: own[rows] for role, own in self.arrays.items()}, self.terms)

    def checked(self, row_of: Callable[[int], int] = int) -> "Predictors":
        """Read the arrays into memory, and refuse values that are missing or infinite."""
        arrays = {role: _numbers(own, role) for role, own in self.arrays.items()}
        for role, own in arrays.items():
            pieces = (own[top : top + _ROWS_AT_ONCE] for top in range(0, len(own), _ROWS_AT_ONCE))
            if not all(all_between(as_row(rows), -_LARGEST, _LARGEST, False) for rows in pieces):
                step, column = np.argwhere(~(np.abs(own, dtype=np.float64) < _LARGEST))[0].tolist()
                value, row = own[step, column], row_of(step)
                absent, remedy = (
                    "missing",
                    "only observations may have gaps, so give it a finite value",
                )
                if isinstance(self.terms.get(role), Formula):  # which has refused gaps already
                    absent, remedy = "undefined", "the formula must give finite values"
                fault = f"{self.label(role, column)} is {absent if value != value else value}"
                message, cause = f"{fault} in row {row}; {remedy}", f"{fault}; {remedy}"
                raise DataError(message, cause, row, in_terms=True)
        return Predictors(arrays, self.terms)


def end_to_end(parts: list[Any]) -> Predictors | None:
    """Join the checked predictors of some windows, which may all have none."""
    if parts[0] is None:
        return None
    arrays = {r: np.concatenate([part.arrays[r] for part in parts]) for r in parts[0].arrays}
    return replace(parts[0], arrays=arrays)


def _numbers(given: Any, role: str) -> np.ndarray:
    if type(given) is np.ndarray and given.ndim == 2 and given.dtype.kind in "biuf":
        return given
    try:
        values = joined(given)[0] if holds_sequences(given) else as_steps(given)
    except ValueError as error:
        raise ValueError(str(error).replace("X ", f"{role} ")) from None
    if values.dtype.kind not in "biuf":
        raise DataError(f"the {role} must be numbers; for categories, use a formula: '~ C(group)'")
    return values


def terms_named(given: Any, known: Terms | None = None) -> Terms | None:
    """Give the terms for a formula or for names of columns, and None for values."""
    if isinstance(given, Terms):
        return given
    if isinstance(given, str) and "~" in given:
        return known if getattr(known, "text", None) == given else Formula.parsed(given)
    names = [given] if isinstance(given, str) else given
    listed = isinstance(names, list | tuple) or type(names).__name__ == "Index"
    if listed and len(names) and all(isinstance(name, str) for name in names):
        return Terms(tuple(names), tuple(names))
    return None


def checked_terms(given: Mapping[str, Any], widths: Mapping[str, int]) -> NamedTerms:
    """Check the names and formulas that a model is given, against the `widths` that it takes."""
    named, values = sorted_out((), given)
    if values:
        raise ValueError(
            f"{next(iter(values))} must be names of columns or a formula here; pass their values "
            "along with the data"
        )
    for role, terms in named:
        if terms.names and len(terms.names) != widths[role]:
            raise ValueError(f"the model takes {widths[role]} {role}, not {list(terms.names)}")
    return named


def as_frame(given: Any) -> Any:
    """Turn a dict of columns into a data frame, repeating single values; leave all else."""
    if not isinstance(given, Mapping):
        return given
    pandas = require("pandas", "pandas", "a dict of columns")
    columns = np.broadcast_arrays(*map(np.atleast_1d, given.values()))
    return pandas.DataFrame(dict(zip(given, columns, strict=True)))


def sorted_out(known: NamedTerms, given: Mapping[str, Any]) -> tuple[NamedTerms, dict[str, Any]]:
    """Split the `given` arguments into terms, which replace the `known` ones, and values."""
    terms, values = dict(known), {}
    for role, own in given.items():
        if isinstance(own, Named):
            terms[role], values[role] = own.terms, own
        elif (named := terms_named(own, terms.get(role))) is not None:
            terms[role] = named
        elif own is not None and not (isinstance(own, list | tuple) and not own):
            values[role] = as_frame(own)
    return tuple(terms.items()), values


def read_predictors(
    X: Any, offsets: np.ndarray, named: NamedTerms, values: Mapping[str, Any]
) -> Predictors | None:
    """Take the `values`, and make the other terms from `X`, in the order of the caller's rows."""
    terms, arrays, origins, n_steps = dict(named), {}, [], int(offsets[-1])
    parts = list(X) if isinstance(X, list | tuple) else [X]
    for role in ROLES:
        own = values.get(role)
        if isinstance(own, Named):
            origins += [] if own.frame is None else [(role, [own.frame])]
            own = own.values
        elif role in terms and terms[role].in_frame and (own is None or _holds(own, terms[role])):
            frames = parts if own is None else [own]
            if not all(map(is_frame, frames)):
                raise ValueError(
                    f"the {role} are made from the columns {list(terms[role].columns)}, so pass a "
                    f"data frame that has them, or their values as {role}="
                )
            terms[role], own = terms[role].read(list(map(Frame, frames)), role)
            origins.append((role, frames))
        elif own is None:
            continue
        elif is_frame(own):
            _warn_if_reordered(X, own, role)
            own = _from_frame(Frame(own), terms, role)
        elif (lengths := _lengths_of(own)) and len(lengths) == len(offsets) - 1:
            _refuse_other_lengths(lengths, np.diff(offsets), role)
        arrays[role] = own = own if is_lazy(own) else _numbers(own, role)
        if own.shape[0] != n_steps or len(own.shape) > 2:
            raise ValueError(
                f"{role} must have one row for each of the {n_steps} steps, but has shape "
                f"{own.shape}"
            )
    if not (arrays := {role: own for role, own in arrays.items() if 0 not in own.shape}):
        return None
    found = Predictors(arrays, {})
    fitting = {r: own for r, own in terms.items() if len(own.names) == found.width(r) > 0}
    return Predictors(arrays, fitting, tuple(origins))


def _lengths_of(given: Any) -> list[int] | None:
    """Give the lengths of values that come a sequence at a time."""
    if is_lazy(given):
        return getattr(given, "lengths", None)
    return [len(own) for own in given] if holds_sequences(given) else None


def _refuse_other_lengths(lengths: list[int], expected: np.ndarray, role: str) -> None:
    if (wrong := np.flatnonzero(expected != lengths)).size:
        first = wrong[0]
        raise ValueError(
            f"sequence {first} has {expected[first]} steps, but {lengths[first]} rows of {role}"
        )


def _warn_if_reordered(X: Any, given: Any, role: str) -> None:
    if not (hasattr(X, "iloc") and hasattr(given, "iloc")) or X.index.equals(given.index):
        return
    if len(X) == len(given) and given.index.isin(X.index).all():
        message = f"the index of the {role} is that of X in another order, but rows go by position"
        warn_caller(f"{message}; align them with .loc[X.index]", DataWarning)


def _holds(given: Any, terms: Terms) -> bool:
    return is_frame(given) and set(terms.columns) <= set(Frame(given).names)


def _from_frame(frame: Frame, terms: dict[str, Terms], role: str) -> np.ndarray:
    """Read a frame of values: by name if it has those of the `terms`, or else giving them names."""
    if role in terms and set(terms[role].names) <= set(frame.names):
        return frame.values([frame.position(name) for name in terms[role].names])
    if role not in terms and all(isinstance(name, str) and name for name in frame.names):
        terms[role] = Terms(frame.names)
    return frame.values()
