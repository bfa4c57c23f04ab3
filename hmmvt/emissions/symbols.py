"""Turning symbols of any type into codes, and back."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from hmmvt.data.steps import is_missing
from hmmvt.emissions.support import BadValue, Support


def _plain(symbol: Hashable) -> Hashable:
    return symbol.item() if isinstance(symbol, np.generic) else symbol


def distinct(column: np.ndarray) -> tuple[list[Hashable], np.ndarray]:
    """List the distinct values of `column` (n,), and give each step's place in that list."""
    if column.dtype.kind == "O":
        places: dict[Hashable, int] = {}
        inverse = [places.setdefault(value, len(places)) for value in column.tolist()]
        return list(places), np.array(inverse)
    if column.dtype in (np.dtype("U1"), np.dtype("S1")):
        # Single letters are small integers, and counting those is much faster than sorting text.
        points = np.ascontiguousarray(column).view(f"u{column.itemsize}")
        used = np.bincount(points) > 0
        letters = np.flatnonzero(used).astype(points.dtype).view(column.dtype)
        return letters.tolist(), (np.cumsum(used) - 1)[points]
    values, where = np.unique(column, return_inverse=True)
    return values.tolist(), where


def alphabet_of(column: np.ndarray) -> list[Hashable]:
    """List the symbols in `column` (n,), sorted if they can be."""
    symbols: list[Any] = [_plain(value) for value in distinct(column)[0] if not is_missing(value)]
    # Gaps turn a column of whole numbers into floats.
    if all(isinstance(symbol, float) and symbol.is_integer() for symbol in symbols):
        symbols = [int(symbol) for symbol in symbols]
    try:
        return sorted(symbols)
    except TypeError:
        return sorted(symbols, key=repr)


class Alphabet:
    """The symbols behind the codes 0 to M - 1."""

    def __init__(self, symbols: Iterable[object]) -> None:
        self.symbols = tuple(map(_plain, symbols))
        self.codes = {symbol: code for code, symbol in enumerate(self.symbols)}
        if len(self.codes) < len(self.symbols) or any(map(is_missing, self.symbols)):
            raise ValueError(f"symbols must be distinct, and none missing, but are {self}")
        self.is_range = all(type(s) is int and s == code for code, s in enumerate(self.symbols))

    def __str__(self) -> str:
        shown = [repr(symbol) for symbol in self.symbols[:12]]
        return ", ".join(shown + ["..."] * (len(self.symbols) > 12))

    def _unknown(self, value: object, row: int) -> BadValue:
        return BadValue(value, row, 0, f"is not among the model's symbols: {self}")

    def encode(self, X: np.ndarray) -> np.ndarray:
        """Turn symbols (n, 1) into codes, with NaN for gaps."""
        if self.is_range and X.dtype.kind in "biuf":
            try:
                return Support(0, len(self.symbols) - 1, integer=True).checked(X)
            except BadValue as bad:
                raise self._unknown(bad.value, bad.row) from None
        values, places = distinct(X[:, 0])
        table = [np.nan if is_missing(value) else self.codes.get(value, -1) for value in values]
        codes = np.array(table, np.float32 if len(self.symbols) < 2**24 else np.float64)[places]
        if -1 in table:
            row = int(np.argmax(codes == -1))
            raise self._unknown(X[row, 0], row)
        return codes[:, None]

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Turn codes back into symbols, in an array of their own type if they share one."""
        if self.is_range:
            return codes.astype(np.int64, copy=False)
        table = np.fromiter(self.symbols, object)
        if set(map(type, self.symbols)) in ({str}, {bytes}, {int}, {float}, {bool}):
            table = np.array(self.symbols)
        return table[codes.astype(np.intp)]
