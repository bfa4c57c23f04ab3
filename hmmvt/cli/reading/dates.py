"""The columns of a file that hold dates, and their order. Only spellings with one meaning count."""

import re
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hmmvt.cli.errors import CommandError
from hmmvt.cli.messages import tell
from hmmvt.cli.reading.cells import as_written, fold, missing_spellings
from hmmvt.cli.reading.file_columns import FileColumns, LazyRows
from hmmvt.cli.reading.request import ReadOptions
from hmmvt.cli.reading.typed_table import BLOCK_ROWS
from hmmvt.data.dates import date_problem
from hmmvt.data.sequences import offsets_of

_TIME = re.compile(r"\d\d?:\d\d(:[\d.]+)?")
_YEAR_FIRST = re.compile(r"(?m)^(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)")
_DAY_FIRST = re.compile(r"(?m)^(?P<d>\d\d?)[-/.](?P<m>\d\d?)[-/.](?P<y>\d{4})")
_MONTH_FIRST = re.compile(r"(?m)^(?P<m>\d\d?)[-/](?P<d>\d\d?)[-/](?P<y>\d{4})")
COMPACT_DATE = re.compile(r"(?m)^(?P<y>(19|20)\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>[0-3]\d)$")
_ISO = re.compile(r"\d{4}-\d\d($|-\d\d($|[ T]\d\d))")
_MISSING = missing_spellings(ReadOptions())
_MOST_CHECKED = 2_000_000  # rows, so that a streamed file is never held in memory


def _texts(table: FileColumns, position: int, start: int, stop: int) -> list[str]:
    texts = (as_written(cell).strip() for cell in table.cells([position], start, stop)[0])
    return ["" if fold(text) in _MISSING else text for text in texts]


def _dates(table: FileColumns, position: int, stop: int) -> np.ndarray:
    """Read a column's first `stop` dates, joined to any times beside them."""

    def first(j: int) -> str:
        return next(filter(None, _texts(table, j, 0, min(stop, 100))), "")

    example = first(position)
    spellings = _YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST, COMPACT_DATE
    forms = [form for form in spellings if form.match(example)]
    iso, timed = _ISO.match(example), position + 1 in table.worded
    if not (iso or forms):
        raise ValueError("no dates")
    timed = timed and ":" not in example and bool(_TIME.fullmatch(first(position + 1)))
    if not timed and table.values_of([position], 0, 1)[0].dtype.kind == "M":
        return table.values_of([position], 0, stop)[0]

    def parsed(form: re.Pattern[str] | None, start: int) -> np.ndarray:
        end = min(start + BLOCK_ROWS, stop)
        texts = _texts(table, position, start, end)
        if timed:
            times = _texts(table, position + 1, start, end)
            texts = [
                day and f"{day} {time}".strip() for day, time in zip(texts, times, strict=True)
            ]
        if form is not None:
            text = form.sub(r"\g<y>-\g<m>-\g<d>", "\n".join(texts))
            texts = re.sub(r"(?<=[- ])(?=\d\b)", "0", text).split("\n")
        with warnings.catch_warnings(action="ignore"):  # that a time zone is turned into UTC
            return np.array(texts, "datetime64[us]").reshape(end - start)

    readings = []
    for form in [None, _YEAR_FIRST] if iso else forms:
        with suppress(ValueError):
            readings.append(np.concatenate([parsed(form, i) for i in range(0, stop, BLOCK_ROWS)]))
            if iso:
                break
    [dates] = readings  # none may fit, or both day first and month first
    return dates


def times_of(table: FileColumns) -> np.ndarray | LazyRows:
    """Give the times (n, 1) of a `table` of one column: its numbers, or else its dates."""
    if (position := table.header.index(table.columns[0])) not in table.worded:
        return table.values
    try:
        return _dates(table, position, len(table.values))[:, None]
    except ValueError:
        raise CommandError(
            "--times needs numbers, or dates that are all spelled alike and can be read in only "
            "one way, such as 2024-03-01 or 2024-03-01 14:30",
            table.place(None, 0),
        ) from None


class Dates(NamedTuple):
    """A column of dates, and what is wrong with their order or spacing, if anything is."""

    name: str
    values: np.ndarray
    problem: str | None


def dates_of(table: FileColumns, stop: int) -> Dates | None:
    """Find the first column whose first `stop` dates are sound, or else the first that varies."""
    offsets = np.unique(np.minimum(offsets_of(table.lengths), stop))
    faulty = None
    for position in (j for j in table.worded if j < len(table.header)):
        if (name := table.header[position]) == table.sequence_column:
            continue
        try:
            values = _dates(table, position, stop)
        except (ValueError, CommandError):  # it holds something else
            continue
        firsts = np.repeat(values[offsets[:-1]], np.diff(offsets))
        if ((values == firsts) | np.isnat(values)).all():
            continue  # such as a date of birth
        problem = date_problem(
            values, offsets, lambda step: f"row {table.row(step)}", "--sequence-column", "--times"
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
