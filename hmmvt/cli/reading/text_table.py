"""A grid of text cells to a `FileColumns`."""

from collections.abc import Sequence

import numpy as np

from hmmvt.cli.errors import quote
from hmmvt.cli.reading.body import read_body
from hmmvt.cli.reading.cells import fold, missing_spellings, parse_number, stands_for_number
from hmmvt.cli.reading.columns import Kind, choose_columns, kind_of_numbers
from hmmvt.cli.reading.dates import COMPACT_DATE
from hmmvt.cli.reading.file_columns import MISSING_CODE, FileColumns
from hmmvt.cli.reading.grid import Column, Grid, Row
from hmmvt.cli.reading.layout import find_layout
from hmmvt.cli.reading.numbers import BOOLEANS, note_missing, read_numbers
from hmmvt.cli.reading.request import ReadRequest
from hmmvt.cli.reading.runs import find_runs
from hmmvt.cli.reading.symbols import encode_symbols

_SAMPLE_ROWS = 200


def table_from_grid(grid: Grid, format: str, request: ReadRequest) -> FileColumns:
    """Find the table in `grid`, and convert the requested columns."""
    names, rows, numbers = read_body(grid, find_layout(grid, request), request)
    missing = missing_spellings(request.options, bool(request.symbols))
    samples = [_sample(rows, position, missing) for position in range(len(rows[0]))]
    kinds = [_kind(names[j] if names else "", sample) for j, sample in enumerate(samples)]
    if names and not names[0].strip() and kinds[0] == "numbers":
        kinds[0] = "index"  # pandas and R leave the row numbers' column unnamed.
    choice = choose_columns(names, kinds, request)

    def column_at(position: int) -> Column:
        return Column(choice.header[position], [row[position] for row in rows], numbers)

    # Only the columns that may be wanted later stay in memory.
    compact = [bool(own) and all(map(COMPACT_DATE.fullmatch, own)) for own in samples]
    maybe_dates = [j for j, kind in enumerate(kinds) if kind == "text" or compact[j]]
    wanted = {*choice.kept, *maybe_dates}
    columns = {j: [row[j] for row in rows] for j in wanted}

    def cells(positions: Sequence[int], start: int, stop: int) -> list[np.ndarray]:
        return [np.array(columns[j][start:stop], object) for j in positions]

    symbols, first = None, choice.positions[0]
    worded = [
        j for j in choice.positions if kinds[j] == "text" and fold(samples[j][0]) not in BOOLEANS
    ]
    if worded and request.symbols is False and request.flag != "--columns":
        raise request.holds_words(choice.header[worded[0]])
    if request.symbols or (request.symbols is None and first in worded):
        column = column_at(choice.positions[0])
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
    return FileColumns(
        file=request.file,
        format=format,
        columns=choice.names,
        header=choice.header,
        values=values,
        lengths=lengths,
        symbols=symbols,
        ids=ids,
        sequence_column=choice.sequence_name,
        rows=numbers,
        notes=request.notes,
        cells=cells,
        kept=choice.kept,
        worded=maybe_dates,
        values_of=cells,
    )


def _sample(rows: list[Row], position: int, missing: set[str]) -> list[str]:
    """Return a column's first cells that are not missing."""
    sample = []
    for row in rows:
        if row[position] and fold(row[position]) not in missing:
            sample.append(row[position])
            if len(sample) == _SAMPLE_ROWS:
                break
    return sample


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
