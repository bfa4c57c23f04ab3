"""CSV, TSV and their kin to a grid of cells."""

import csv
import io
import re

from hmmvt.cli.reading.grid import Grid, Row
from hmmvt.cli.reading.request import Request
from hmmvt.cli.reading.separator import find_separator, split_lines

_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_OPEN_QUOTE = "a quote opens here and swallows the rows below; close it or remove it"


def read_delimited(text: str, request: Request) -> Grid:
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


def _refuse_swallowed_rows(rows: list[Row], separator: str, request: Request) -> None:
    """Tell a line break within a cell from two stray quotes, such as ditto marks, rows apart."""
    if not separator.strip(" "):
        return
    for number, row in enumerate(rows, 1):
        for position, cell in enumerate(row):
            if "\n" in cell and len(row) > 1:
                # A swallowed row would bring its separators, and numbers, into the cell.
                first, *_, last = cell.split("\n")
                if (
                    first.count(separator) >= len(row) - 1 - position
                    and last.count(separator) >= position
                    and re.search(rf"\d{re.escape(separator)}|{re.escape(separator)}-?\d", cell)
                ):
                    raise request.error(_OPEN_QUOTE, number, str(position + 1))
