"""The columns that a formula reads, in one form whatever library and type they came in."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hmmvt.data.frames import Column
from hmmvt.errors import DataError
from hmmvt.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd

_MOST_LEARNED_ROWS = 1 << 18
_KINDS = {"b": "booleans", "i": "numbers", "u": "numbers", "f": "numbers"}


class Variables(NamedTuple):
    """Some columns (n,), where each is missing, and the categories that any of them declare."""

    n_rows: int
    values: dict[str, np.ndarray]
    missing: dict[str, np.ndarray]
    declared: dict[str, tuple[Hashable, ...]]

    @classmethod
    def of(cls, n_rows: int, columns: Sequence[Column]) -> "Variables":
        """Read the columns of one frame."""
        values = {str(column.name): column.values() for column in columns}
        missing = {str(column.name): column.missing() for column in columns}
        declared = {str(column.name): found for column in columns if (found := column.categories)}
        return cls(n_rows, values, missing, declared)

    @classmethod
    def stacked(cls, parts: Sequence["Variables"]) -> "Variables":
        """Put parts end to end. A column declares every category that it does in any of them."""
        if len(parts) == 1:
            return parts[0]
        values, missing, declared = {}, {}, {}
        for name in parts[0].values:
            arrays = [part.values[name] for part in parts]
            alike = len({_KINDS.get(array.dtype.kind, array.dtype) for array in arrays}) == 1
            values[name] = np.concatenate(arrays, dtype=None if alike else object)
            missing[name] = np.concatenate([part.missing[name] for part in parts])
            if lists := [part.declared[name] for part in parts if name in part.declared]:
                declared[name] = _union(lists)
        return cls(sum(part.n_rows for part in parts), values, missing, declared)

    @classmethod
    def sampled(cls, parts: Iterable["Variables"]) -> "Variables":
        """Stack a stream of parts. Of a long one, keep evenly spaced rows, extremes and levels."""
        held: list[Variables] = []
        landmarks: list[Variables] = []
        stride = n_held = n_seen = 0
        for part in parts:
            if stride:
                landmarks.append(part.landmarks())
                first, n_seen = -n_seen % stride, n_seen + part.n_rows
                part = part.take(slice(first, None, stride))
            held.append(part)
            if (n_held := n_held + part.n_rows) > _MOST_LEARNED_ROWS:
                whole = cls.stacked(held)
                landmarks = [cls.stacked([*landmarks, whole]).landmarks()]
                held, stride = [whole.take(slice(None, None, 2))], 2 * max(stride, 1)
                n_held = held[0].n_rows
        return cls.stacked(held + landmarks)

    def landmarks(self) -> "Variables":
        """Keep the rows that hold each column's extremes, and one for each of its levels."""
        pandas = require("pandas", "formula", "a formula")
        complete = self.take(~self.incomplete)
        rows = [np.zeros(0, np.intp)]
        for values in complete.values.values() if complete.n_rows else ():
            if values.dtype.kind in "iuf":
                rows.append(np.array([values.argmin(), values.argmax()]))
            firsts = np.flatnonzero(~pandas.Series(values).duplicated())
            rows.append(firsts[: _MOST_LEARNED_ROWS // 32])
        return complete.take(np.unique(np.concatenate(rows)))

    @property
    def incomplete(self) -> np.ndarray:
        """Whether each row lacks some value, (n,)."""
        return np.any([np.zeros(self.n_rows, bool), *self.missing.values()], axis=0)

    def take(self, rows: slice | np.ndarray) -> "Variables":
        """Take some rows."""
        values = {name: column[rows] for name, column in self.values.items()}
        missing = {name: column[rows] for name, column in self.missing.items()}
        return Variables(len(np.empty(self.n_rows, bool)[rows]), values, missing, self.declared)

    def series(self, kinds: Mapping[str, str], role: str) -> dict[str, "pd.Series"]:
        """Give complete columns as pandas series, of the `kinds` that a model was fitted to."""
        return {
            name: _of_kind(_series(values), kinds.get(name), name, role)
            for name, values in self.values.items()
        }


def _union(lists: list[tuple[Any, ...]]) -> tuple[Hashable, ...]:
    union = tuple(dict.fromkeys(item for categories in lists for item in categories))
    try:
        if all(list(categories) == sorted(categories) for categories in lists):
            return tuple(sorted(union))
    except TypeError:
        pass
    return union


def _series(values: np.ndarray) -> "pd.Series":
    pandas = require("pandas", "formula", "a formula")
    if values.dtype.kind == "O":
        types = set(map(type, values.tolist()))
        whole = all(issubclass(kind, numbers.Integral | np.bool_) for kind in types)
        if not whole and all(issubclass(kind, numbers.Real | Decimal) for kind in types):
            values = values.astype(np.float64)
    return pandas.Series(values).infer_objects()


def kind_of(series: "pd.Series") -> str | None:
    """Tell whether a column holds "numbers", "booleans" or "text"; or None for anything else."""
    if series.dtype.kind in _KINDS:
        return _KINDS[series.dtype.kind]
    infer_dtype = require("pandas", "formula", "a formula").api.types.infer_dtype
    return "text" if infer_dtype(series) == "string" else None


def _of_kind(series: "pd.Series", wanted: str | None, name: str, role: str) -> "pd.Series":
    if wanted is None or (found := kind_of(series)) == wanted:
        return series
    if (found, wanted) == ("booleans", "numbers"):
        return series.astype(np.int64)
    if (found, wanted) == ("numbers", "booleans"):
        return series.astype(bool) if series.isin((0, 1)).all() else series
    example = next((v for v in series if isinstance(v, str) != (wanted == "text")), series[0])
    raise DataError(
        f"the column {name!r} of the {role} holds {np.array(example, object).item()!r}, but the "
        f"model was fitted to {wanted} there",
        in_terms=True,
    )
