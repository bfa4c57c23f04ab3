"""What the caller asked of one file, and the notes gathered while reading it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hmmvt.cli.errors import CommandError, one_line
from hmmvt.cli.reading.options import ReadOptions


class Part(NamedTuple):
    """Some `columns` of a file, as in `ReadRequest`."""

    columns: Sequence[str] | None
    symbols: bool | None
    flag: str = "--columns"


@dataclass
class ReadRequest:
    """What to read from a file.

    Attributes
    ----------
    file : str
        The file's name for messages.
    columns : tuple of str
        Names or 1-based positions. With none, the obvious columns are taken, if there are any.
    sequence_column : str or None
        The column whose runs of equal ids are the sequences.
    symbols : bool or None
        Whether to read one column as symbols; None does so if it holds words. FASTA is always
        read so, and ignores the columns.
    known_header : tuple of str
        The header of the file that `columns` were first chosen from. It matches them up when
        only one of the two files has a header.
    keep : tuple of str
        Columns to hand on as they were written.
    flag : str
        The flag that named `columns`.
    others : tuple of Part
        Columns that serve another purpose, and so are never the obvious ones.
    """

    file: str
    options: ReadOptions
    columns: tuple[str, ...] = ()
    sequence_column: str | None = None
    symbols: bool | None = False
    known_header: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    flag: str = "--columns"
    others: tuple[Part, ...] = ()
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Record a reading that was taken, for stderr."""
        self.notes.append(one_line(f"{self.file}: {text}"))

    def error(self, cause: str, row: int | None = None, column: str | None = None) -> CommandError:
        """Return an error about this file."""
        return CommandError(cause, self.file, row, column)

    def holds_words(self, column: str) -> CommandError:
        """Return the error for a column that should hold numbers, and holds none."""
        cause = f"the column's type is not a real number; choose another with {self.flag}"
        if self.flag == "--columns":
            cause += ", or read it as symbols with --emission categorical"
        elif self.flag != "--offset":
            cause += f", or read it as categories with {self.flag} '~ C({column})'"
        return self.error(cause, column=column)


def describe_rows(first: int, count: int) -> str:
    """Name some rows by the first of them."""
    return f"row {first}" if count == 1 else f"row {first} and {count - 1:,} more"
