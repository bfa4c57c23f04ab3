"""The rows of data under a header: blank ones set aside, the rest of one width."""

from collections import Counter

import numpy as np

from hmmvt.cli.reading.grid import Grid, Row, filled
from hmmvt.cli.reading.layout import TableBounds
from hmmvt.cli.reading.request import ReadRequest, describe_rows


def read_body(
    grid: Grid, layout: TableBounds, request: ReadRequest
) -> tuple[Row | None, list[Row], np.ndarray]:
    """Return the header and the rows of data, all of one width, and each row's number."""
    rows, numbers = _without_blanks(grid, layout, request)
    if not any(rows):
        raise request.error("there are no rows of data")
    sizes = np.fromiter(map(len, rows), np.int64, len(rows))
    header = layout.header
    width = Counter(sizes[sizes > 0][:1000].tolist()).most_common(1)[0][0]
    if header is not None:
        # With commas, the extra cell may as well come from a decimal comma.
        if width == len(header) + 1 and grid.separator != "," and _has_row_names(rows):
            request.note("the header is one name short: the first column is read as row numbers")
            header = ["", *header]
        width = len(header)

    short = []
    for step in np.flatnonzero(sizes != width).tolist():
        row = rows[step]
        spaced = grid.separator == " "
        if filled(row[width:]) or (spaced and row):
            raise request.error(
                f"the row has {len(row)} cells where the table has {width} columns; quote cells "
                "that hold the separator, or check --separator and --skip-rows",
                int(numbers[step]),
            )
        if row and len(row) < width and (header is None or filled(header[len(row) :])):
            short.append(int(numbers[step]))
        rows[step] = row[:width] + [""] * (width - len(row))
    if short:
        request.note(
            f"fewer than {width} cells in {describe_rows(short[0], len(short))}: "
            "the last columns are read as empty there"
        )
    return header, rows, numbers


def _without_blanks(
    grid: Grid, layout: TableBounds, request: ReadRequest
) -> tuple[list[Row], np.ndarray]:
    rows = grid.rows[layout.start : layout.stop]
    one_column = all(len(row) <= 1 for row in rows)
    # In one column, "" is how a writer marks an empty cell apart from an empty line.
    blank = [
        step
        for step, row in enumerate(rows)
        if not (row and row[0].strip()) and not filled(row) and not (one_column and row == [""])
    ]
    while blank and blank[-1] == len(rows) - 1 and len(rows[-1]) <= 1:
        del blank[-1], rows[-1]
    numbers = np.arange(len(rows)) + layout.start + 1
    if not blank:
        return rows, numbers
    if request.options.blank_lines == "missing":
        for step in blank:
            rows[step] = []
        return rows, numbers
    if request.options.blank_lines is None:
        request.note(
            f"skipped empty {describe_rows(int(numbers[blank[0]]), len(blank))}; "
            "--blank-lines missing reads an empty row as a missing step"
        )
    kept = np.delete(np.arange(len(rows)), blank)
    return [rows[step] for step in kept.tolist()], numbers[kept]


def _has_row_names(rows: list[Row]) -> bool:
    """Whether rows begin with the rising row numbers for which R writes no column name."""
    names = [row[0].strip() for row in rows[:1000] if row]
    if len(names) < 3 or not all(name.isdecimal() and len(name) < 19 for name in names):
        return False
    return bool((np.diff([int(name) for name in names]) > 0).all())
