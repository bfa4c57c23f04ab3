"""What is given for each step besides the observation: covariates, regressors, offset and time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hmmvt.data.formulas import Formula
from hmmvt.data.steps import as_steps, holds_sequences, is_numeric_array, joined
from hmmvt.data.terms import Terms
from hmmvt.data.times import as_times
from hmmvt.errors import DataError
from hmmvt.kernels.simd.lanes import all_between, as_row

ROLES = "covariates", "regressors", "offset", "times", "start_covariates"
NamedTerms = tuple[tuple[str, Terms], ...]  # each with its role
_LARGEST = 1e100  # products of larger values overflow
_ROWS_AT_ONCE = 1 << 15  # since checking may copy them


@dataclass(frozen=True, slots=True)
class Predictors:
    """An array (n, p) for each role that was given, and the `terms` of those that have names.

    Attributes
    ----------
    arrays : dict
        Until they are `in_memory`, anything that gives an array when sliced. Times may be dates.
    terms : dict
    frames : tuple
        As in `Context`. It is lost in every copy.
    stationary, mixture : bool
        Whether covariates set the law of a sequence's first state, and whether the steps are
        independent. These decide which rows of covariates the likelihood reads.
    filled : dict of ndarray of shape (n,)
        For each role that had gaps where nothing reads it: those rows. They hold a neighbour's
        values, so that kernels meet only finite numbers.
    """

    arrays: Mapping[str, Any]
    terms: Mapping[str, Terms]
    frames: tuple[tuple[str, list[object]], ...] = ()
    stationary: bool = True
    mixture: bool = False
    filled: Mapping[str, np.ndarray] = field(default_factory=dict)

    def width(self, role: str) -> int:
        """Count the columns of a role."""
        shape = self.arrays[role].shape if role in self.arrays else (0, 0)
        return shape[1] if len(shape) > 1 else 1

    def label(self, role: str, column: int) -> str:
        """Name a column for an error message."""
        name = repr(self.terms[role].names[column]) if role in self.terms else column
        return f"column {name} of the {role}"

    def _with(self, arrays: Mapping[str, Any], filled: Mapping[str, np.ndarray]) -> "Predictors":
        return Predictors(arrays, self.terms, (), self.stationary, self.mixture, filled)

    def take(self, rows: slice | np.ndarray) -> "Predictors":
        """Take some rows."""
        arrays = {role: array[rows] for role, array in self.arrays.items()}
        return self._with(arrays, {role: marks[rows] for role, marks in self.filled.items()})

    def without(self, role: str) -> "Predictors | None":
        """Leave out one role, which may be the only one."""
        arrays = {name: array for name, array in self.arrays.items() if name != role}
        return replace(self, arrays=arrays) if arrays else None

    def in_memory(self) -> "Predictors":
        """Read the arrays, as numbers."""
        arrays = {role: as_numbers(array, role) for role, array in self.arrays.items()}
        return self._with(arrays, self.filled)

    def checked(
        self, row_of: Callable[[int], int] = int, unread: Callable[[str], np.ndarray] | None = None
    ) -> "Predictors":
        """Refuse values that are missing or infinite, unless ``unread(role)`` marks their rows."""
        arrays, filled = dict(self.in_memory().arrays), dict(self.filled)
        for role in [role for role in arrays if role != "times"]:
            array = arrays[role]
            tops = range(0, len(array), _ROWS_AT_ONCE)
            pieces = (as_row(array[top : top + _ROWS_AT_ONCE]) for top in tops)
            if all(all_between(piece, -_LARGEST, _LARGEST, False) for piece in pieces):
                continue
            bad = ~(np.abs(array, dtype=np.float64) < _LARGEST)
            filled[role] = bad.any(axis=1)
            if (read := filled[role] if unread is None else filled[role] & ~unread(role)).any():
                column = int(bad[step := int(read.argmax())].argmax())
                raise self._error(role, column, array[step, column], row_of(step))
            arrays[role] = _from_neighbours(array, filled[role])
        return self._with(arrays, filled)

    def _error(self, role: str, column: int, value: float, row: int) -> DataError:
        state = "missing" if value != value else value
        remedy = "the likelihood needs it there, so give it a finite value"
        if isinstance(self.terms.get(role), Formula) and np.isinf(value):
            state, remedy = "undefined", "the formula must give finite values"
        fault = f"{self.label(role, column)} is {state}"
        return DataError(
            f"{fault} in row {row}; {remedy}", f"{fault}; {remedy}", row, in_terms=True
        )


def _from_neighbours(array: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Give each row that has `gaps` the values of the next complete one, or else of the last."""
    complete = np.flatnonzero(~gaps)
    if not complete.size:
        return np.zeros(array.shape)
    following = complete.searchsorted(np.arange(len(array))).clip(max=complete.size - 1)
    return array[complete[following]]


def end_to_end(parts: list[Any]) -> Predictors | None:
    """Join the checked predictors of some windows, which may all have none."""
    if parts[0] is None:
        return None
    arrays = {r: np.concatenate([part.arrays[r] for part in parts]) for r in parts[0].arrays}
    return replace(parts[0], arrays=arrays, filled={})


def as_numbers(given: Any, role: str) -> np.ndarray:
    """Turn values that have no names, whole or by sequence, into an array (n, p)."""
    if role == "times":
        return as_times(given)
    if is_numeric_array(given) and given.ndim == 2:
        return given
    try:
        values = joined(given)[0] if holds_sequences(given) else as_steps(given)
    except ValueError as error:
        raise ValueError(str(error).replace("X ", f"{role} ")) from None
    if values.dtype.kind not in "biuf":
        raise DataError(f"the {role} must be numbers; for categories, use a formula: '~ C(group)'")
    return values
