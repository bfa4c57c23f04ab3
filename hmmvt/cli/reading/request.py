"""What the caller asked of one file, and the notes gathered while reading it."""

from dataclasses import dataclass, field

from hmmvt.cli.errors import CommandError, one_line
from hmmvt.cli.reading.options import ReadOptions


@dataclass
class Request:
    """The arguments of `read_table`, as every format's reader takes them."""

    file: str
    options: ReadOptions
    columns: tuple[str, ...]
    sequence_column: str | None
    symbols: bool
    known_header: tuple[str, ...]
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Record a reading that was taken, for stderr."""
        self.notes.append(one_line(f"{self.file}: {text}"))

    def error(self, cause: str, row: int | None = None, column: str | None = None) -> CommandError:
        """Return an error about this file."""
        return CommandError(cause, self.file, row, column)


def describe_rows(first: int, count: int) -> str:
    """Name some rows by the first of them."""
    return f"row {first}" if count == 1 else f"row {first} and {count - 1:,} more"
