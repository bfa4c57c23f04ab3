"""CSV, TSV and their kin to a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from hmmvt.cli.errors import quote
from hmmvt.cli.reading.cells import (
    Grid,
    Row,
    cell_at,
    fold,
    is_number,
    missing_spellings,
    stands_for_number,
)
from hmmvt.cli.reading.request import ReadRequest

_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_OPEN_QUOTE = "a quote opens here and swallows the rows below; close it or remove it"
_SAMPLE_LINES = 400
_LONGEST_SAMPLE = 400_000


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


def split_lines(lines: Iterable[str], separator: str, padded: bool = False) -> Iterator[Row]:
    """Split lines into cells. `padded` allows spaces between a separator and a quote."""
    if separator == " ":
        lines, padded = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines), True
    # Decoded text has no NUL, so that delimiter leaves one column and still removes quotes.
    return csv.reader(lines, delimiter=separator or "\0", skipinitialspace=padded)


def find_separator(text: str, request: ReadRequest) -> str:
    """Return the separator that makes the most regular, numeric table; "" for one column."""
    head = text[: text.find("\n", _LONGEST_SAMPLE) + 1 or None]
    numbered = list(enumerate(head.split("\n")[:-1] or [head], 1))
    sample = [
        (number, line)
        for number, line in numbered[request.options.skip_rows or 0 :][:_SAMPLE_LINES]
        if line.strip() and not line.startswith("```")
    ]
    lines = [line for _, line in sample]
    if not lines:
        return ""
    shares = {sep: share for sep in "\t;|, " if (share := _numeric_share(lines, sep)) is not None}
    if " " in shares and not _spaces_separate(lines, shares, bool(request.symbols)):
        del shares[" "]
    separator = max(shares, key=shares.__getitem__, default="")
    if separator in ("", ",", " ") and (mark := _if_lines_are_numbers(sample, request)) is not None:
        return mark
    return separator


def _cells(line: str, separator: str) -> Row:
    return next(split_lines([line], separator, padded=True), [])


def _numeric_share(lines: list[str], separator: str) -> float | None:
    """Return the share of cells that are numbers, or None if few lines split at all."""
    body = [_cells(line, separator) for line in lines[len(lines) // 2 :]]
    split = [row for row in body if len(row) > 1]
    # Half would do, but for cells with line breaks in them.
    if len(split) * 3 < len(body):
        return None
    cells = [cell for row in split[:30] for cell in row[:50] if cell.strip()]
    return sum(map(stands_for_number, cells)) / max(len(cells), 1) * len(split) / len(body)


def _spaces_separate(lines: list[str], shares: dict[str, float], symbols: bool) -> bool:
    """Tell columns from the spaces within dates, labels and ``5 km``."""
    if len(shares) > 1:
        return (
            shares[" "] == 1 and not any(sep in shares for sep in "\t;|") and ", " not in lines[-1]
        )
    rows = [_cells(line.lstrip("# "), " ") for line in lines]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    wordy = [row for row in rows if not any(map(stands_for_number, row))]
    if (
        width == 1
        or shares[" "] == 0
        or (stands_for_number(lines[-1]) and not is_number(lines[-1]))
    ):
        return False
    if wordy:
        return shares[" "] > 0.5 or any(len(row) == width for row in wordy)
    return shares[" "] > 0.5 or not symbols


def _if_lines_are_numbers(sample: list[tuple[int, str]], request: ReadRequest) -> str | None:
    """Settle files such as ``3,14`` or ``100 200``, where each whole line is also one number."""
    missing = missing_spellings(request.options)
    start = next((i for i, (_, line) in enumerate(sample) if is_number(line)), len(sample))
    body = [(row, line.strip()) for row, line in sample[start:] if fold(line) not in missing]
    numbers = [line for _, line in body if is_number(line)]
    if not numbers or len(numbers) < 0.9 * len(body) - 1:
        return None
    mark = next((mark for mark in ", " if any(mark in line for line in numbers)), None)
    above = sample[start - 1][1].strip() if start else ""
    if mark is None:
        return None
    others = [line for _, line in sample[max(start - 1, 0) :] if not is_number(line)]
    # A line such as "3,-1" or "2.5,1" is two cells and nothing else.
    if any(mark in line and all(map(is_number, _cells(line, mark))) for line in others):
        return mark
    if len(request.columns) + bool(request.sequence_column) > 1:
        return mark
    if mark == "," and all(line.endswith(",") for line in numbers):
        return mark
    if mark == "," and request.options.decimal == ",":
        return ""

    all_split = all(mark in line for line in numbers)
    tails = [line.rpartition(mark)[2] for line in numbers]
    like_fractions = len(set(map(len, tails))) > 1 and any(re.match(r"0\d", t) for t in tails)
    if above and not above.startswith("#") and fold(above) not in missing:
        if len(_cells(above, mark)) == 1:
            return ""
        if all_split and not like_fractions:
            return mark
    elif not all_split or like_fractions:
        return ""
    elif mark == " " or request.options.decimal == "." or len(request.known_header) > 1:
        return mark
    elif len(request.known_header) == 1:
        return ""
    row, line = next((row, line) for row, line in body if mark in line)
    raise request.error(
        f"{quote(line)} may be one number or several: give --separator none for one column, "
        f"or --separator {'comma' if mark == ',' else 'space'} for several",
        row,
    )
