"""A small table of results, which needs no pandas."""

import datetime as dt
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmvt.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS_SHOWN = 60


class Table:
    """Rows with named columns.

    Iterating gives each row as a dict, `table[3]` gives one row, and `table["name"]` gives a
    column as an array. When printed, a column "x_se" is shown with "x", as its standard error.

    Parameters
    ----------
    rows : iterable of dict
        A row that lacks a column holds None there.

    Examples
    --------
    >>> print(Table([{"method": "em", "error": 0.0171, "error_se": 0.002}]))
    method             error
    em      0.0171 +/- 0.002
    """

    def __init__(self, rows: Iterable[Mapping[str, object]]) -> None:
        rows = list(rows)
        self.columns = tuple(dict.fromkeys(name for row in rows for name in row))
        self._rows = [{name: row.get(name) for name in self.columns} for row in rows]

    @staticmethod
    def of_columns(columns: Mapping[str, Iterable[object]]) -> "Table":
        """Make a table from equally long columns."""
        rows = zip(*columns.values(), strict=True)
        return Table(dict(zip(columns, row, strict=True)) for row in rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(dict, self._rows)

    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, slice):
            return Table(self._rows[key])
        if not isinstance(key, str):
            return dict(self._rows[key])
        self._check([key])
        return np.array([row[key] for row in self._rows])

    def _check(self, names: Iterable[str]) -> None:
        if self._rows and (unknown := [name for name in names if name not in self.columns]):
            raise KeyError(f"{unknown} are not among the columns {list(self.columns)}")

    def where(self, **values: object) -> "Table":
        """Keep the rows that have these values, as in ``table.where(trainer="em")``."""
        self._check(values)
        return Table(r for r in self._rows if all(r[name] == v for name, v in values.items()))

    def to_pandas(self) -> "pd.DataFrame":
        """Copy the table into a data frame."""
        pandas = require("pandas", "pandas", "Table.to_pandas")
        return pandas.DataFrame(self._rows, columns=list(self.columns))

    def __str__(self) -> str:
        return self._text(self._rows)

    def __repr__(self) -> str:
        hidden = len(self) - _MOST_ROWS_SHOWN
        return self._text(self._rows[:_MOST_ROWS_SHOWN]) + f"\n({hidden} more rows)" * (hidden > 0)

    def _text(self, rows: list[dict[str, object]]) -> str:
        if not rows:
            return "(no rows)"
        columns = []
        for name in self.columns:
            if name.endswith("_se") and name[:-3] in self.columns:
                continue
            cells = [name, *(_cell(row[name], row.get(f"{name}_se")) for row in rows)]
            numeric = any(isinstance(row[name], numbers.Real) for row in rows)
            width = max(map(len, cells))
            columns.append([c.rjust(width) if numeric else c.ljust(width) for c in cells])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _cell(value: object, stderr: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto")).replace("T", " ")
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    text = f"{value:.1f}" if 1e3 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return text if stderr is None or np.isnan(stderr) else f"{text} +/- {stderr:.2g}"
