"""Cells of text, as delimited files and spreadsheets both give them."""

from dataclasses import dataclass

import numpy as np

Row = list[str]


class StoredNumber(str):
    """A number that a spreadsheet stored as one, so that no decimal mark is in doubt."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """Every row of a file, blank ones too. `separator` is None for a spreadsheet."""

    rows: list[Row]
    separator: str | None


@dataclass(frozen=True)
class Column:
    """A column's cells, and the 1-based row of each in the file."""

    name: str
    cells: list[str]
    rows: np.ndarray


def filled(row: Row) -> list[str]:
    """Return the row's cells that hold anything, stripped."""
    return [text for cell in row if (text := cell.strip())]


def cell_at(row: Row, position: int) -> str:
    """Return a cell, which is empty past the row's end."""
    return row[position] if position < len(row) else ""
