"""The names of a model's covariates or regressors, and making their values from a data frame."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np

from hmmvt.data.frames import Column, Frame
from hmmvt.data.times import joined_times, times_in
from hmmvt.errors import DataError


@dataclass(frozen=True)
class Terms:
    """Columns that are used as they stand.

    Attributes
    ----------
    names : tuple of str
        What each term is called. There is no intercept among them.
    columns : tuple
        The columns of `X` that the terms are made from; none, if the values came apart from it.
    features : tuple of str
        The columns to the left of a formula's ~.
    optional : tuple of str
        Until it has learned: the `columns` that mean something else if the data lack them.
    dated : bool, optional
        For a fitted model's times: whether they were dates or durations, and so counted in days.
    """

    names: tuple[str, ...]
    columns: tuple[Any, ...] = ()
    _: KW_ONLY
    features: tuple[str, ...] = field(default=(), compare=False)
    optional: tuple[str, ...] = field(default=(), compare=False)
    dated: bool | None = field(default=None, compare=False)

    @property
    def in_frame(self) -> bool:
        """Whether the values are made from the columns of `X`."""
        return bool(self.columns)

    @property
    def required(self) -> tuple[Any, ...]:
        """The `columns` that the data must have."""
        return tuple([name for name in self.columns if name not in self.optional])

    @property
    def right_side(self) -> Self:
        """These terms without their `features`."""
        return replace(self, features=()) if self.features else self

    @property
    def has_learned(self) -> bool:
        """Whether any levels and scalings are settled."""
        return True

    def learned(self, frames: Iterable[Frame], role: str) -> "Terms":
        """Give the terms with all that they learn from `frames`, which are read one at a time."""
        return self

    def read(self, frames: Sequence[Frame], role: str) -> tuple["Terms", np.ndarray]:
        """Give the terms with all that they learned from `frames`, and their values (n, p)."""
        if role == "times":
            return self, joined_times([times_in(self.found_in(frame, role)[0]) for frame in frames])
        parts = [
            np.column_stack([_numbers(column, role) for column in self.found_in(frame, role)])
            for frame in frames
        ]
        return self, parts[0] if len(parts) == 1 else np.concatenate(parts)

    def found_in(self, frame: Frame, role: str) -> list[Column]:
        """Find the `columns` in a frame, or in its index."""
        if absent := [name for name in self.columns if not frame.has(name)]:
            raise ValueError(
                f"the column {absent[0]!r} is needed for the {role}, but the data have only "
                f"{list(frame.names)}{formula_hint(absent[0])}"
            )
        return list(map(frame.named, self.columns))

    def described(self) -> dict[str, object]:
        """Give the arguments that make these terms again."""
        dated = {} if self.dated is None else {"dated": self.dated}
        return {"names": self.names, "columns": self.columns, **dated}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Terms":
        """Read what `described` gave."""
        names, columns = saved["names"], saved.get("columns", ())
        if not all(
            type(listed) is tuple and all(type(n) is str for n in listed)
            for listed in (names, columns)
        ):
            raise ValueError("the names and columns of terms must be lists of text")
        if "formula" not in saved and columns not in ((), names):
            raise ValueError("terms without a formula must be named for their columns")
        if not isinstance(dated := saved.get("dated"), bool | None):
            raise ValueError("dated must be true or false")
        return Terms(names, columns, dated=dated)


def formula_hint(name: Hashable) -> str:
    """Give the end of a message about a column that is not there, if its name is like a formula."""
    return f"; a formula begins with ~, as in '~ {name}'" * bool(set(str(name)) & set("+*(:"))


def _numbers(column: Column, role: str) -> np.ndarray:
    values = column.values()
    try:
        if column.is_temporal or column.categories or values.dtype.kind == "U":
            raise TypeError
        if values.dtype.kind == "O":
            if any(isinstance(value, str) for value in values):
                raise TypeError
            values = np.where(column.missing(), np.nan, values)
        return values.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise DataError(
            f"the column {column.name!r} of the {role} does not hold numbers. Convert it, or for "
            f"categories use a formula, such as '~ C({column.name})'"
        ) from None
