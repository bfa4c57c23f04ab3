"""Choosing the column that dates a file's rows, and warning if they are not in step."""

from typing import NamedTuple

import numpy as np

from hmmvt.cli.messages import tell
from hmmvt.cli.reading import FileColumns
from hmmvt.cli.reading.dates import date_columns
from hmmvt.data.dates import date_problem
from hmmvt.data.sequences import offsets_of

_MOST_CHECKED = 2_000_000  # rows, so that a streamed file is never held in memory


class Dates(NamedTuple):
    """A column of dates, and what is wrong with their order or spacing, if anything is."""

    name: str
    values: np.ndarray
    problem: str | None


def dates_of(table: FileColumns, stop: int) -> Dates | None:
    """Find the first column whose first `stop` dates are sound, or else the first that varies."""
    offsets = np.unique(np.minimum(offsets_of(table.lengths), stop))
    faulty = None
    for name, values in date_columns(table, stop):
        firsts = np.repeat(values[offsets[:-1]], np.diff(offsets))
        if ((values == firsts) | np.isnat(values)).all():
            continue  # such as a date of birth
        problem = date_problem(
            values, offsets, lambda step: f"row {table.row(step)}", "--sequence-column"
        )
        if problem is None:
            return Dates(name, values, None)
        faulty = faulty or Dates(name, values, problem)
    return faulty


def check_dates(table: FileColumns) -> None:
    """Warn once if the rows are dated, but not as the steps of a chain."""
    dates = dates_of(table, min(len(table.values), _MOST_CHECKED))
    if dates is not None and dates.problem is not None:
        tell("warning", f"{table.file}, column {dates.name}: {dates.problem}")
