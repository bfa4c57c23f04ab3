"""The flags that settle how a file is read."""

import argparse
from dataclasses import dataclass, fields

from hmmvt.cli.arguments import whole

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
