"""A column of symbols to small integer codes and their alphabet."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from hmmvt.cli.reading.cells import (
    as_written,
    fold,
    missing_numbers,
    missing_spellings,
    parse_number,
)
from hmmvt.cli.reading.file_columns import MISSING_CODE, Symbol
from hmmvt.cli.reading.request import ReadRequest

MAX_SYMBOLS = 100_000
MAX_FRACTIONAL_SYMBOLS = 50


def encode_symbols(
    blocks: Iterable[Sequence[Hashable]], column: str, request: ReadRequest
) -> tuple[np.ndarray, tuple[Symbol, ...]]:
    """Return codes of shape (n, 1), -1 where missing, and the sorted symbols that they index."""
    seen: dict[Hashable, int] = {}
    parts = []
    for block in blocks:
        cells = [cell if cell == cell else None for cell in block]  # No two NaNs are equal.
        for cell in dict.fromkeys(cells):
            seen.setdefault(cell, len(seen))
        if len(seen) > MAX_SYMBOLS:
            raise request.error(
                f"more than {MAX_SYMBOLS:,} distinct values, the limit for symbols; "
                "measurements need another --emission",
                column=column,
            )
        parts.append(np.fromiter(map(seen.__getitem__, cells), np.int32, len(cells)))

    meanings = _meanings(list(seen), request)
    alphabet = sorted({symbol for symbol in meanings if symbol is not None})
    if not alphabet:
        raise request.error("the column has no values", column=column)
    if len(alphabet) > MAX_FRACTIONAL_SYMBOLS and any(isinstance(s, float) for s in alphabet):
        raise request.error(
            f"{len(alphabet):,} distinct real numbers, where the limit for symbols with fractions "
            f"is {MAX_FRACTIONAL_SYMBOLS}; measurements need another --emission",
            column=column,
        )
    index = {symbol: code for code, symbol in enumerate(alphabet)}
    lookup = [MISSING_CODE if symbol is None else index[symbol] for symbol in meanings]
    return np.array(lookup, dtype=np.int32)[np.concatenate(parts)][:, None], tuple(alphabet)


def _meanings(cells: list[Hashable], request: ReadRequest) -> Sequence[Symbol | None]:
    """Return each cell's symbol, or None: numbers if all are (1.0 is then 1), else text."""
    missing = missing_spellings(request.options, symbols=True)
    texts: list[str | None] = []
    for cell in cells:
        text = as_written(cell)
        absent = cell is None or fold(text) in missing
        texts.append(None if absent else unicodedata.normalize("NFC", text.strip()))
    numbers = {text: _as_number(text, request) for text in texts if text is not None}
    if None in numbers.values():
        return texts
    markers = missing_numbers(request.options)
    return [None if text is None or numbers[text] in markers else numbers[text] for text in texts]


def _as_number(text: str, request: ReadRequest) -> int | float | None:
    if re.match(r"0\d|\+", text):  # Codes such as 007 and +1 come back as given.
        return None
    if re.fullmatch(r"-?\d{1,100}", text):
        return int(text)
    for mark in request.options.decimal or ".,":
        if (number := parse_number(text, mark)) is not None:
            return int(number) if number.is_integer() else number
    return None
