"""Finding the table among a grid's rows: titles, header, units, data and footer."""

import re
from collections import Counter
from itertools import islice

from hmmvt.cli.errors import quote
from hmmvt.cli.reading.cells import (
    DASHES,
    Grid,
    Row,
    cell_at,
    filled,
    fold,
    is_unit,
    missing_spellings,
    stands_for_number,
)
from hmmvt.cli.reading.columns import normal_name
from hmmvt.cli.reading.request import ReadRequest, describe_rows

_HEAD_ROWS = 200
_LONGEST_FOOTER = 30
_COMMENT = re.compile(r"#+ |#+$|```|//")
_LOOSE_NUMBER = re.compile(r"(?<!\w)\d")
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|median|count|min|max|sd):?",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(
    r"#+ |```|//|\*+ ?\w|©|[^\W\d][\w ]*: |\(?\d+ (rows|records)"
    r"|(sources?|notes?|totals?|end of|generated|exported)[ :]",
    re.IGNORECASE,
)


class Survey:
    """Judges rows by what they hold in the columns that are mostly numbers."""

    def __init__(self, grid: Grid, request: ReadRequest) -> None:
        self.rows = rows = grid.rows
        self.request = request
        self.options = request.options
        self.missing = missing_spellings(request.options)
        unskipped = range(self.options.skip_rows or 0, len(rows))
        written = (i for i in unskipped if filled(rows[i]) and not rows[i][0].startswith("```"))
        self.head = list(islice(written, _HEAD_ROWS))
        if not self.head:
            raise request.error(
                "--skip-rows leaves no data" if self.options.skip_rows else "the file is empty"
            )
        lower = [rows[index] for index in self.head[len(self.head) // 2 :]]
        self.width = Counter(map(len, lower)).most_common(1)[0][0]
        self.numeric = [j for j in range(self.width) if self._mostly_numbers(lower, j)]

    def layout(self) -> tuple[Row | None, slice]:
        """Give any header's cells and the rows of data. Note every filled row that is left out."""
        header = self._header_index()
        if header is None:
            start = self._headerless_start()
            if self.options.header is None:
                self.request.note(
                    f"no header: row {start + 1} is read as data; --header reads it as names"
                )
        else:
            start = self._start_below(header)
        top = start if header is None else header
        self._note_skipped([i for i in self.head if i < top], "above the table", "--skip-rows")
        names = None if header is None else self._names(self.rows[header])
        return names, slice(start, self._stop(start))

    def _mostly_numbers(self, rows: list[Row], position: int) -> bool:
        cells = [cell for row in rows if fold(cell := cell_at(row, position)) not in self.missing]
        cells = cells[:: len(cells) // 20 + 1]
        return bool(cells) and 2 * sum(map(stands_for_number, cells)) >= len(cells)

    def _is_word(self, cell: str) -> bool:
        return fold(cell) not in self.missing and not stands_for_number(cell)

    def _words(self, row: Row) -> int:
        return sum(self._is_word(cell_at(row, j)) for j in self.numeric)

    def _has_numbers(self, row: Row) -> bool:
        return not _is_comment(row) and any(
            stands_for_number(cell_at(row, j)) for j in self.numeric
        )

    def _is_prose(self, row: Row) -> bool:
        """Tell a title or footnote from a symbol, or from an id whose values are missing."""
        in_numbers = bool(self._words(row)) and not self.request.symbols
        return in_numbers or len(row) < self.width or " " in filled(row)[0]

    def _names(self, row: Row) -> Row:
        """Return a header's names, without the comment sign that NumPy writes before them."""
        if row[0].strip() == "#" and len(row) > self.width:
            return row[1:]
        return [re.sub(r"^#+ +(?=\S)", "", row[0]), *row[1:]]

    def _header_index(self) -> int | None:
        if self.options.header is False:
            return None
        if self.options.header and self.options.skip_rows is not None:
            return self.head[0]
        index = self._row_with_wanted_names()
        if index is None:
            index = self._header_over_numbers() if self.numeric else self._header_over_text()
        if self.options.skip_rows is not None and index is not None:
            return self.head[0]
        if index is None and self.options.header:
            return next((i for i in self.head if i >= self._headerless_start()), self.head[0])
        return index

    def _row_with_wanted_names(self) -> int | None:
        wanted = [*self.request.columns, self.request.sequence_column or ""]
        names = {normal_name(name) for name in wanted if self._is_word(name)}
        if not names:
            return None
        matches = []
        for index in self.head:
            row = self.rows[index]
            if names <= set(map(normal_name, self._names(row))):
                matches.append(index)
            elif matches and (not self.numeric or self._has_numbers(row)):
                break
        # A title may repeat a column's name; the header is the fuller, then the lower, row.
        return max(matches, key=lambda i: (len(filled(self.rows[i])), i), default=None)

    def _first_numbers(self) -> int:
        """Return the first row of numbers, passing over settings such as ``Rate:,100``."""
        first = None
        for index in self.head:
            row = self.rows[index]
            if self._has_numbers(row):
                first = index if first is None else first
                cells = filled(row)
                setting = len(cells) <= 2 and self._is_word(cells[0])
                if not setting or not (self.width > 2 or self._words(row) or ":" in cells[0]):
                    break
            elif len(filled(row)) >= max(self.width, 2) and self._words(row) == len(self.numeric):
                below = (i for i in self.head if i > index and self._has_numbers(self.rows[i]))
                return next(below, len(self.rows))
        return self.head[-1] if first is None else first

    def _header_over_numbers(self) -> int | None:
        first = self._first_numbers()
        above = [i for i in self.head if i < first and self._could_be_header(self.rows[i])]
        if not above:
            return first if first < len(self.rows) and self._is_numbered_header(first) else None

        def merit(index: int) -> tuple[bool, int, bool, int]:
            row = self.rows[index]
            cells = filled(row)
            # A row of units, or a spoilt value such as "about 3", lies under the real header.
            spoilt = all(map(is_unit, cells)) or any(map(_LOOSE_NUMBER.search, cells))
            under = (spoilt or (self.request.symbols and self.width == 1)) and index - 1 in above
            return not _is_comment(row), min(len(cells), self.width), not under, index

        return max(above, key=merit)

    def _could_be_header(self, row: Row) -> bool:
        names = self._names(row)
        if _is_comment(row) and (len(names) != self.width or ": " in row[0]):
            return False
        lone_title = len(filled(names)) == 1 and names[0].strip() and self.numeric[-1] > 0
        return bool(self._words(names)) and not lone_title

    def _is_numbered_header(self, index: int) -> bool:
        """Recognise names that are numbers: ``time,1,2``, or the ``,0,1`` that pandas writes."""
        row = [cell.strip() for cell in self.rows[index]]
        if self.options.header or len(row) < 2:
            return bool(self.options.header)
        below = [self.rows[i] for i in self.head if i > index]
        counted = [str(position) for position in range(len(row))]
        if row == ["", *counted[:-1]] and below and cell_at(below[0], 0) == "0":
            return True
        fractions = any("." in cell for cells in below for cell in cells[:2])
        if (row == counted and fractions) or self._words(row):
            raise self.request.error(
                f"{quote(','.join(row))} may be column names or data: give --header or --no-header",
                index + 1,
            )
        return False

    def _header_over_text(self) -> int | None:
        """With no numbers to go by, the first row is a header unless its cells recur below."""
        index = self._headerless_start()
        names = filled(self.rows[index])
        later = [self.rows[i] for i in self.head if i > index]
        if all(fold(name) in self.missing or stands_for_number(name) for name in names) or any(
            cell.strip() and cell.strip() == cell_at(row, j).strip()
            for row in later
            for j, cell in enumerate(self.rows[index])
        ):
            return None
        if self.options.header is None and later:
            self.request.note(
                f"row {index + 1} ({quote(', '.join(names))}) is read as the header; "
                "--no-header reads it as data"
            )
        return index

    def _headerless_start(self) -> int:
        if self.options.skip_rows is not None:
            return self.options.skip_rows
        first = self._first_numbers() if self.numeric else 0
        for index in self.head:
            row = self.rows[index]
            cells = filled(row)
            lone = len(cells) == 1 and bool(row[0].strip()) and self._is_word(cells[0])
            title = lone and sum(self.rows[i][0] == row[0] for i in self.head) == 1
            if self.numeric:
                forced = self.width == 1 and self.options.header is not None
                title = title and index < first and not forced and self._is_prose(row)
            elif self.width == 1:
                below = self.rows[index + 1 : index + 2]
                title = title and index == self.head[0] and bool(below) and not filled(below[0])
            if not title and not _is_comment(row):
                # Empty rows at the very top of a headerless file may be missing steps.
                top = self.numeric and not any(map(filled, self.rows[:index]))
                return 0 if top and not self.options.header else index
        return self.head[-1]

    def _start_below(self, header: int) -> int:
        """Return the first row of data, which may lie under a row of units or a rule."""
        start = header + 1
        cells = filled(self.rows[start]) if start < len(self.rows) else []
        if not cells or not self.numeric or self._has_numbers(self.rows[start]):
            return start
        if any(fold(cell) in map(fold, self.options.missing) for cell in cells):
            return start
        if set(cells) <= DASHES:
            if any(cell.strip() in DASHES for row in self.rows[start + 1 :] for cell in row):
                return start
            self.request.note(
                f"skipped row {start + 1}, which holds only dashes, as a row of units; "
                f"--missing={cells[0]} reads it as a missing step"
            )
            return start + 1
        words = self._words(self.rows[start])
        known = all(map(is_unit, cells))
        if words and not self.request.symbols and (known or words > 1):
            self.request.note(f"skipped row {start + 1} ({quote(', '.join(cells))}) as units")
            return start + 1
        return start

    def _stop(self, start: int) -> int:
        """Return the end of the data, above any totals and footnotes."""
        upwards = (i for i in reversed(range(start, len(self.rows))) if filled(self.rows[i]))
        if (count := self.options.skip_footer) is not None:
            return min(islice(upwards, min(count, len(self.rows))), default=len(self.rows))
        tail = list(islice(upwards, _LONGEST_FOOTER))
        stop = len(self.rows)
        for index in tail:
            row = self.rows[index]
            cells = filled(row)
            recurs = any(filled(self.rows[i])[0] == cells[0] for i in self.head if i < index)
            summary = _SUMMARY.fullmatch(cells[0]) and self.numeric and not recurs
            if summary or cells[0].startswith("```"):
                stop = index
            elif self._has_numbers(row) or not self._is_word(cells[0]) or recurs:
                break
            elif _FOOTNOTE.match(cells[0]) or (
                self.numeric and self._is_prose(row) and not filled(self.rows[index - 1])
            ):
                stop = index
            elif not self.numeric:
                break
        skipped = sorted(i for i in tail if i >= stop and not self.rows[i][0].startswith("```"))
        self._note_skipped(skipped, "below the table", "--skip-footer")
        return stop

    def _note_skipped(self, indices: list[int], where: str, flag: str) -> None:
        if indices:
            text = quote(", ".join(filled(self.rows[indices[0]])))
            rows = describe_rows(indices[0] + 1, len(indices))
            self.request.note(f"skipped {rows} {where} ({text}); {flag} sets how many")


def _is_comment(row: Row) -> bool:
    # A lone "#" before other names is a column's name.
    return bool(row and _COMMENT.match(row[0])) and not (row[0] == "#" and len(filled(row)) > 1)
