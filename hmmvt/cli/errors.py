"""The error that a command prints as one line, with no traceback."""


class CommandError(Exception):
    """Bad input or usage. Its text is one line: ``file, row R, column C: cause``."""

    def __init__(
        self,
        cause: str,
        file: str | None = None,
        row: int | None = None,
        column: str | None = None,
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.file = file
        self.row = row
        self.column = column

    def __str__(self) -> str:
        place = describe_place(self.file, self.row, self.column)
        return one_line(f"{place}: {self.cause}" if place else self.cause)


class NoSuchColumnError(CommandError):
    """The file has no column of the name that `flag` asks for."""

    def __init__(self, cause: str, file: str | None = None, flag: str = "") -> None:
        super().__init__(cause, file)
        self.flag = flag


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
