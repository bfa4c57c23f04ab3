"""A grid of text cells to a `FileColumns`."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice

import numpy as np

from hmmvt.cli.errors import quote
from hmmvt.cli.reading.cells import (
    Column,
    Grid,
    Row,
    filled,
    fold,
    missing_spellings,
    parse_number,
    stands_for_number,
)
from hmmvt.cli.reading.columns import Kind, choose_columns, kind_of_numbers
from hmmvt.cli.reading.dates import COMPACT_DATE
from hmmvt.cli.reading.file_columns import MISSING_CODE, FileColumns
from hmmvt.cli.reading.layout import Survey
from hmmvt.cli.reading.numbers import BOOLEANS, note_missing, read_numbers
from hmmvt.cli.reading.request import ReadRequest, describe_rows
from hmmvt.cli.reading.runs import find_runs
from hmmvt.cli.reading.symbols import encode_symbols

_SAMPLE_ROWS = 200


def table_from_grid(grid: Grid, format: str, request: ReadRequest) -> FileColumns:
    """Find the table in `grid`, and convert the requested columns."""
    names, rows, numbers = _read_body(grid, request)
    missing = missing_spellings(request.options, bool(request.symbols))
    samples = [_sample(rows, position, missing) for position in range(len(rows[0]))]
    kinds = [_kind(names[j] if names else "", sample) for j, sample in enumerate(samples)]
    if names and not names[0].strip() and kinds[0] == "numbers":
        kinds[0] = "index"  # pandas and R leave the row numbers' column unnamed.
    choice = choose_columns(names, kinds, request)

    def column_at(position: int) -> Column:
        return Column(choice.header[position], [row[position] for row in rows], numbers)

    # Only the columns that may be wanted later stay in memory.
    compact = [bool(sample) and all(map(COMPACT_DATE.fullmatch, sample)) for sample in samples]
    dated = [j for j, kind in enumerate(kinds) if kind == "text" or compact[j]]
    columns = {j: [row[j] for row in rows] for j in {*choice.kept, *dated}}

    def cells(positions: Sequence[int], start: int, stop: int) -> list[np.ndarray]:
        return [np.array(columns[j][start:stop], object) for j in positions]

    symbols, first = None, choice.positions[0]
    worded = [
        j for j in choice.positions if kinds[j] == "text" and fold(samples[j][0]) not in BOOLEANS
    ]
    if request.flag == "--times" and first in dated:  # they are read from the cells
        values = np.zeros((len(rows), 1))
    elif worded and request.symbols is False and request.flag != "--columns":
        raise request.holds_words(choice.header[worded[0]])
    elif request.symbols or (request.symbols is None and first in worded):
        column = column_at(first)
        if names is not None and request.options.header is None:
            _refuse_second_header(column, request)
        values, symbols = encode_symbols([column.cells], column.name, request)
        note_missing(values[:, 0] == MISSING_CODE, column, request)
    else:
        neighbours = [sample for sample, kind in zip(samples, kinds, strict=True) if kind != "text"]
        values = np.empty((len(rows), len(choice.positions)))
        for index, position in enumerate(choice.positions):
            column = column_at(position)
            values[:, index] = read_numbers(column, neighbours, grid.separator, request)
            note_missing(np.isnan(values[:, index]), column, request)
        if request.options.skip_footer is None and _ends_with_sums(values):
            raise request.error(
                "the last row is the sum of the rows above; --skip-footer 1 drops it, "
                "--skip-footer 0 keeps it",
                int(numbers[-1]),
            )

    ids, lengths = None, np.array([len(rows)])
    if choice.sequence is not None:
        column = column_at(choice.sequence)
        blocks = [np.array(column.cells, dtype=object)]
        ids, lengths = find_runs(blocks, lambda step: int(numbers[step]), column.name, request)
    return choice.columns(request, format)(
        values, lengths, symbols, ids, rows=numbers, worded=dated, cells=cells, values_of=cells
    )


def _sample(rows: list[Row], position: int, missing: set[str]) -> list[str]:
    """Return a column's first cells that are not missing."""
    present = (cell for row in rows if (cell := row[position]) and fold(cell) not in missing)
    return list(islice(present, _SAMPLE_ROWS))


def _kind(name: str, sample: list[str]) -> Kind:
    if not sample:
        return "empty"
    first = sample[:30]
    if 2 * sum(map(stands_for_number, first)) < len(first):
        return "text"
    return kind_of_numbers(name, np.array([parse_number(cell, ".") for cell in first], dtype=float))


def _refuse_second_header(column: Column, request: ReadRequest) -> None:
    """Stop a header that recurs, as in joined files, from being read as a symbol."""
    if column.name in column.cells and not column.name.isdecimal():
        raise request.error(
            f"{quote(column.name)} is also the column's name; remove a repeated header, "
            "or give --header or --no-header if it is a symbol",
            int(column.rows[column.cells.index(column.name)]),
            column.name,
        )


def _ends_with_sums(values: np.ndarray) -> bool:
    """Whether the last row is a row of totals with no label."""
    above, last = values[:-1], values[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.allclose(np.nansum(above, axis=0), last, rtol=1e-7, atol=0):
            return False
    # Small whole numbers add up to the last one by chance.
    sizes = np.abs(np.nan_to_num(above))
    unlikely = (np.abs(last) > sizes.max(axis=0, initial=0)) | (last != np.round(last))
    return bool((unlikely & (np.count_nonzero(sizes, axis=0) >= 5)).any())


def _read_body(grid: Grid, request: ReadRequest) -> tuple[Row | None, list[Row], np.ndarray]:
    """Return the header and the rows of data, all of one width, and each row's number."""
    header, body = Survey(grid, request).layout()
    rows, numbers = _without_blanks(grid, body, request)
    if not any(rows):
        raise request.error("there are no rows of data")
    sizes = np.fromiter(map(len, rows), np.int64, len(rows))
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


def _without_blanks(grid: Grid, body: slice, request: ReadRequest) -> tuple[list[Row], np.ndarray]:
    rows = grid.rows[body]
    one_column = all(len(row) <= 1 for row in rows)
    # In one column, "" is how a writer marks an empty cell apart from an empty line.
    blank = [
        step
        for step, row in enumerate(rows)
        if not (row and row[0].strip()) and not filled(row) and not (one_column and row == [""])
    ]
    while blank and blank[-1] == len(rows) - 1 and len(rows[-1]) <= 1:
        del blank[-1], rows[-1]
    numbers = np.arange(len(rows)) + body.start + 1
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
