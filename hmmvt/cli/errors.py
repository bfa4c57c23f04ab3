"""Errors that a command shows as one line, with their place in a file."""

from dataclasses import dataclass


@dataclass(eq=False)
class CommandError(Exception):
    """Bad input or usage. Its text is one line: ``file, row R, column C: cause``."""

    cause: str
    file: str | None = None
    row: int | None = None
    column: str | None = None

    def __str__(self) -> str:
        place = describe_place(self.file, self.row, self.column)
        return one_line(f"{place}: {self.cause}" if place else self.cause)


def describe_place(file: str | None, row: int | None, column: str | None) -> str:
    """Return ``file, row R, column C``, without the parts that are unknown."""
    parts = [file, row and f"row {row}", column and f"column {column}"]
    return ", ".join(part for part in parts if part)


def one_line(text: str) -> str:
    """Escape line breaks and terminal codes, which text from a file may hold."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def quote(text: str) -> str:
    """Quote a cell for a message, shortened if it is long."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
