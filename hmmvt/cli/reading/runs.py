"""A column of sequence ids to the sequences' ids and lengths."""

import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from hmmvt.cli.errors import quote
from hmmvt.cli.reading.request import Request


def find_runs(
    blocks: Iterable[np.ndarray], row_of: Callable[[int], int], column: str, request: Request
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return each sequence's id and length, from the id column in consecutive blocks."""
    starts: dict[str, int] = {}
    current = None
    offset = 0
    for block in blocks:
        changes = np.flatnonzero(block[1:] != block[:-1]) + 1
        for change in [0, *changes.tolist()]:
            value, step = block[change], offset + change
            absent = value is None or value != value
            name = "" if absent else unicodedata.normalize("NFC", _as_text(value).strip())
            if not name:
                raise request.error(
                    "the sequence id is empty; give every row one", row_of(step), column
                )
            if name != current and name in starts:
                raise request.error(
                    f"sequence {quote(name)} began at row {row_of(starts[name])} and returns "
                    "after another; sort the rows by sequence, then by time",
                    row_of(step),
                    column,
                )
            starts.setdefault(name, step)
            current = name
        offset += len(block)
    return tuple(starts), np.diff([*starts.values(), offset])


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)
