"""A column of text to float64, with its decimal mark found from the evidence."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hmmvt.cli.arguments import float_or_nan
from hmmvt.cli.errors import quote
from hmmvt.cli.reading import cells as cell_kinds
from hmmvt.cli.reading.cells import (
    Column,
    StoredNumber,
    fold,
    missing_numbers,
    missing_spellings,
    parse_number,
)
from hmmvt.cli.reading.request import ReadRequest, describe_rows

_MARK_NAMES = {".": "point", ",": "comma"}
_EITHER_WAY = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
BOOLEANS = {"true": 1.0, "false": 0.0}


def read_numbers(
    column: Column, neighbours: Sequence[Sequence[str]], separator: str | None, request: ReadRequest
) -> np.ndarray:
    """Convert a column, NaN where missing. `neighbours` samples the table's numeric columns."""
    stored = {}
    if separator is None:  # In a sheet, only numbers typed as text have a decimal mark.
        stored = {i: float(c) for i, c in enumerate(column.cells) if isinstance(c, StoredNumber)}
        typed = ["0" if step in stored else cell for step, cell in enumerate(column.cells)]
        column = replace(column, cells=typed)
        neighbours = [[c for c in cells if not isinstance(c, StoredNumber)] for cells in neighbours]
    joined = "".join(column.cells)
    decimal = request.options.decimal or "."
    if not request.options.decimal and ("." in joined or "," in joined):
        decimal = _find_decimal_mark(column, neighbours, separator, request)

    # float() takes the plain cells. "!" sends it none that it would misread, such as 1_000.
    plain = column.cells
    if decimal == "," or "_" in joined:
        plain = [cell.replace("_", "!") for cell in plain]
    if decimal == ",":
        plain = [cell.replace(".", "!").replace(",", ".") for cell in plain]
    try:
        values = np.fromiter(map(float, plain), np.float64, len(plain))
    except ValueError:
        values = np.fromiter(map(float_or_nan, plain), np.float64, len(plain))

    missing = missing_spellings(request.options)
    known: dict[str, float] = {}
    for step in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = column.cells[step]
        if cell not in known:
            value = _unusual_value(cell, decimal, missing)
            if value is None:
                raise request.error(_fault(cell, decimal), int(column.rows[step]), column.name)
            known[cell] = value
        values[step] = known[cell]
    values[list(stored)] = list(stored.values())
    values[np.isin(values, missing_numbers(request.options))] = np.nan
    for spelling in request.options.missing:
        if (marker := parse_number(spelling, decimal)) is not None:
            values[values == marker] = np.nan

    # One example shows the reading: of thousands marks if there are any, else of signs or commas.
    examples = [cell for cell, value in known.items() if not math.isnan(value)]
    if decimal == ",":
        examples.append(next((cell for cell in column.cells if "," in cell), ""))
    if not request.options.decimal and examples and (value := parse_number(examples[0], decimal)):
        request.note(f"column {column.name}: read {quote(examples[0])} as {value:.15g}")
    return values


def note_missing(absent: np.ndarray, column: Column, request: ReadRequest) -> None:
    """Say how many of a column's values are missing, or refuse it if all are."""
    if absent.all():
        raise request.error("the column has no values", column=column.name)
    if absent.any():
        steps = np.flatnonzero(absent)
        spellings = sorted({column.cells[step].strip() for step in steps.tolist()})
        spelled = ", ".join(quote(text) if text else "empty" for text in spellings[:5])
        where = describe_rows(int(column.rows[steps[0]]), len(steps))
        request.note(f"column {column.name} is missing ({spelled}) in {where}")


def _unusual_value(cell: str, decimal: str, missing: set[str]) -> float | None:
    if fold(cell) in missing:
        return math.nan
    value = BOOLEANS.get(fold(cell), parse_number(cell, decimal))
    return value if value is not None and math.isfinite(value) else None


def _evident_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and not _EITHER_WAY.fullmatch(cell):
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def _find_decimal_mark(
    column: Column, neighbours: Sequence[Sequence[str]], separator: str | None, request: ReadRequest
) -> str:
    if mark := _evident_mark(column.cells):
        return mark
    doubtful = (
        step
        for step, cell in enumerate(column.cells)
        if ("." in cell or "," in cell) and cell_kinds.is_number(cell)
    )
    step = next(doubtful, None)
    if step is None:
        return "."
    marks = {mark for cells in neighbours if (mark := _evident_mark(cells))}
    if len(marks) == 1:
        return marks.pop()
    cell = column.cells[step]
    as_point, as_comma = (f"{parse_number(cell, mark):.15g}" for mark in ".,")
    # Semicolons are the mark of a locale in which 1.234 may be a whole number.
    if "." in cell and separator != ";" and not marks:
        if separator != ",":
            request.note(
                f"column {column.name}: read {quote(cell)} as {as_point}; "
                f"--decimal comma reads it as {as_comma}"
            )
        return "."
    raise request.error(
        f"{quote(cell)} is ambiguous: --decimal point reads it as {as_point}, "
        f"--decimal comma as {as_comma}",
        int(column.rows[step]),
        column.name,
    )


def _fault(cell: str, decimal: str) -> str:
    shown = quote(cell)
    remedy = f"correct it, or give --missing={shown} to read it as missing"
    if cell_kinds.is_infinite(cell) or parse_number(cell, decimal) is not None:
        return f"{shown} is not finite; {remedy}"
    if cell_kinds.is_spreadsheet_error(cell):
        return f"{shown} is a spreadsheet error; {remedy}"
    if cell_kinds.is_number(cell):
        return (
            f"{shown} is not a number with a decimal {_MARK_NAMES[decimal]}; "
            "write the column in one way, or set the mark with --decimal"
        )
    if cell_kinds.has_unit(cell):
        return f"{shown} has a unit beside the number; remove the unit from the cells"
    return (
        f"{shown} is not a number; {remedy} "
        "(--skip-rows and --skip-footer drop text above and below the table)"
    )
