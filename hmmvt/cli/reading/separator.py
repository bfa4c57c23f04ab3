"""Finding the separator of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from hmmvt.cli.errors import quote
from hmmvt.cli.reading.cells import fold, is_number, missing_spellings, stands_for_number
from hmmvt.cli.reading.grid import Row
from hmmvt.cli.reading.request import ReadRequest

_SAMPLE_LINES = 400
_LONGEST_SAMPLE = 400_000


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
    if separator in ("", ",", " ") and (own := _if_lines_are_numbers(sample, request)) is not None:
        return own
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
