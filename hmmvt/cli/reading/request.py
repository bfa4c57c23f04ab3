"""What the caller asked of one file, the flags for how to read it, and the notes gathered."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple

from hmmvt.cli.arguments import whole
from hmmvt.cli.errors import CommandError, one_line

_SEPARATORS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "pipe": "|",
    "none": "",
}
_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. `None` means that the file decides; separator "" means one column."""

    format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    blank_lines: str | None = None

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> "ReadOptions":
        """Collect the flags that `add_read_arguments` declared."""
        given = {field.name: getattr(args, field.name) for field in fields(cls)}
        for name in ("missing", "not_missing"):
            given[name] = tuple(given[name] or ())
        return cls(**given)


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare one flag for each field of `ReadOptions`."""
    add = parser.add_argument_group(
        "reading the data", "Seldom needed: a message names the flag when a file is ambiguous."
    ).add_argument
    add(
        "--format",
        choices=["csv", "tsv", "xlsx", "parquet", "npy", "fasta"],
        help="the file's format (default: from its content)",
    )
    add(
        "--separator",
        type=_separator,
        metavar="SEP",
        help="comma, semicolon, tab, space, pipe, any one character, or none for one column",
    )
    add("--decimal", type=_decimal_mark, metavar="{point,comma}", help="the decimal mark")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251 or shift_jis")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the table's first row holds column names",
    )
    add("--skip-rows", type=whole(0), metavar="N", help="the number of rows above the table")
    add("--skip-footer", type=whole(0), metavar="N", help="the number of filled rows below it")
    add("--sheet", metavar="NAME", help="the workbook's sheet, by name or number")
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="one more spelling of a missing value, such as --missing=-999 (repeatable)",
    )
    add(
        "--not-missing",
        action="append",
        metavar="TEXT",
        help="a usual spelling of missing, such as NA, that is a real symbol here (repeatable)",
    )
    add(
        "--blank-lines",
        choices=["skip", "missing"],
        help="skip empty rows inside the data (default), or read each as a missing step",
    )


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text.lower(), text)
    if len(separator) > 1 or separator in ('"', "\n", "\r"):
        raise argparse.ArgumentTypeError(
            "give comma, semicolon, tab, space, pipe, none, or one character other than a quote"
        )
    return separator


def _decimal_mark(text: str) -> str:
    if text.lower() not in _DECIMAL_MARKS:
        raise argparse.ArgumentTypeError("give point or comma")
    return _DECIMAL_MARKS[text.lower()]


class Part(NamedTuple):
    """Some `columns` of a file, as in `ReadRequest`."""

    columns: Sequence[str]
    symbols: bool | None
    flag: str = "--columns"


@dataclass
class ReadRequest:
    """What to read from a file.

    Attributes
    ----------
    file : str
        The file's name for messages.
    columns : sequence of str
        Names or 1-based positions. With none, the obvious columns are taken, if there are any.
    sequence_column : str or None
        The column whose runs of equal ids are the sequences.
    symbols : bool or None
        Whether to read one column as symbols; None does so if it holds words. FASTA is always
        read so, and ignores the columns.
    known_header : sequence of str
        The header of the file that `columns` were first chosen from. It matches them up when
        only one of the two files has a header.
    keep : sequence of str
        Columns to hand on as they were written.
    flag : str
        The flag that named `columns`.
    others : sequence of Part
        Columns that serve another purpose, and so are never the obvious ones.
    remembered : bool
        Whether `sequence_column` comes from a saved model, and not from a flag.
    """

    file: str
    options: ReadOptions
    columns: Sequence[str] = ()
    sequence_column: str | None = None
    symbols: bool | None = False
    known_header: Sequence[str] = ()
    keep: Sequence[str] = ()
    flag: str = "--columns"
    others: Sequence[Part] = ()
    remembered: bool = False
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
