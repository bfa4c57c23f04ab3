"""A sheet of an xlsx workbook to a grid of cells."""

import io
import warnings
from datetime import datetime, time
from typing import TYPE_CHECKING

from hmmvt.cli.errors import CommandError
from hmmvt.cli.reading.cells import Grid, Row, StoredNumber
from hmmvt.cli.reading.columns import list_names, normal_name
from hmmvt.cli.reading.request import ReadRequest
from hmmvt.runtime.extras import require

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet


def read_sheet(data: bytes, request: ReadRequest) -> Grid:
    """Read the sheet that ``--sheet`` names, or else the one that holds the data."""
    openpyxl = require("openpyxl", "excel", "Reading an xlsx file")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other unread parts
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            title = _choose_sheet(workbook, request)
            values = _values(workbook[title])
            formulas = [
                (row, position)
                for row, cells in enumerate(values)
                for position, value in enumerate(cells)
                if _is_formula(value)
            ]
            if formulas:
                workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                values = _values(workbook[title])
    except (CommandError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in zip, XML or openpyxl.
        raise request.error(f"this is not a readable xlsx workbook ({error})") from error
    # A sheet stores a date as its midnight, so only some columns have times of day to show.
    timed = {
        j
        for cells in values
        for j, value in enumerate(cells)
        if isinstance(value, datetime) and value.time() != time()
    }
    rows: list[Row] = [[_as_text(v, j in timed) for j, v in enumerate(cells)] for cells in values]
    if formulas and all(values[row][position] is None for row, position in formulas):
        request.note(
            f"the formulas, from row {formulas[0][0] + 1} on, have no saved results and read as "
            "empty; open and save the workbook in a spreadsheet to compute them"
        )
    # Rows of one width: an empty row is then never taken for an empty cell in one column.
    width = max(map(len, rows), default=0)
    return Grid([row + [""] * (width - len(row)) if any(row) else [] for row in rows], None)


def _values(sheet: "Worksheet", max_row: int | None = None) -> list[tuple[object, ...]]:
    sheet.reset_dimensions()  # Some writers record a wrong size, which would cut the table.
    return list(sheet.iter_rows(min_row=1, min_col=1, max_row=max_row, values_only=True))


def _is_formula(value: object) -> bool:
    if isinstance(value, str):
        return value.startswith("=")
    return type(value).__name__.endswith("Formula")


def _choose_sheet(workbook: "Workbook", request: ReadRequest) -> str:
    titles = [sheet.title for sheet in workbook.worksheets]
    if (wanted := request.options.sheet) is not None:
        for title in sorted(titles, key=lambda title: title != wanted):
            if normal_name(title) == normal_name(wanted):
                return title
        if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        raise request.error(f"no sheet {wanted!r}; --sheet takes one of {list_names(titles)}")
    tops = {
        sheet.title: {
            normal_name(str(value))
            for cells in _values(sheet, 200)
            for value in cells
            if value is not None
        }
        for sheet in workbook.worksheets
        if sheet.sheet_state == "visible"
    }
    used = [title for title, cells in tops.items() if cells] or titles[:1]
    names = set(map(normal_name, request.columns))
    title = next((title for title in used if names <= tops.get(title, set())), used[0])
    if len(used) > 1:
        request.note(f"read sheet {title!r} of {list_names(used)}; --sheet picks another")
    return title


def _as_text(value: object, timed: bool) -> str:
    if isinstance(value, datetime) and not timed:
        value = value.date()
    return StoredNumber(value) if isinstance(value, float) else "" if value is None else str(value)
