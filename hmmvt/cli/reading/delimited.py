"""CSV, TSV and their kin to a grid of cells."""

import csv
import io
import re

from hmmvt.cli.reading.cells import fold, missing_spellings, stands_for_number
from hmmvt.cli.reading.grid import Grid, Row, cell_at
from hmmvt.cli.reading.request import ReadRequest
from hmmvt.cli.reading.separator import find_separator, split_lines

_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_OPEN_QUOTE = "a quote opens here and swallows the rows below; close it or remove it"


def read_delimited(text: str, request: ReadRequest) -> Grid:
    """Split decoded text into rows of cells."""
    separator = request.options.separator
    if separator is None and request.options.format == "tsv":
        separator = "\t"
    if not text.endswith("\n"):
        text += "\n"
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() :]
        separator = hint[1] if separator is None else separator
    rows: list[Row] = []
    try:
        if separator is None:
            separator = find_separator(text, request)
        padded = bool(separator) and f'{separator} "' in text
        # A quote left open takes in this last line, which otherwise gives an empty row.
        rows.extend(split_lines(io.StringIO(text + "\n"), separator, padded))
    except csv.Error as error:
        raise request.error(
            f"a cell is over {csv.field_size_limit():,} characters long; "
            "look for a quote that is never closed, or give --separator",
            len(rows) + 1,
        ) from error
    if rows.pop():
        raise request.error(_OPEN_QUOTE, len(rows) + 1)
    if len(rows) != text.count("\n"):
        _refuse_swallowed_rows(rows, separator, request)
    return Grid(rows, separator)


def _refuse_swallowed_rows(rows: list[Row], separator: str, request: ReadRequest) -> None:
    """Tell a line break within a cell from two stray quotes, such as ditto marks, rows apart."""
    plain = [row for row in rows[:1000] if len(row) > 1 and "\n" not in "".join(row)]
    if not separator.strip(" ") or not plain:
        return
    typical, missing = plain[len(plain) // 2], missing_spellings(request.options)
    numeric = [j for j, cell in enumerate(typical) if stands_for_number(cell)]

    def fits(cells: Row) -> bool:
        values = (cell_at(cells, j) for j in numeric)
        return all(stands_for_number(value) or fold(value) in missing for value in values)

    for number, row in enumerate(rows, 1):
        for position, cell in enumerate(row):
            if "\n" in cell:
                # Without the two quotes, swallowed lines would be rows like the others.
                first, *middle, last = (line.split(separator) for line in cell.split("\n"))
                first, last = row[:position] + first, last + row[position + 1 :]
                whole = len(first) == len(last) == len(typical)
                numbers = any(map(stands_for_number, last))
                if whole and numbers and all(map(fits, [first, *middle, last])):
                    raise request.error(_OPEN_QUOTE, number, str(position + 1))
