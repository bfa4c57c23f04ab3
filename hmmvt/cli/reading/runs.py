"""A column of sequence ids to the sequences' ids and lengths."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from hmmvt.cli.errors import quote
from hmmvt.cli.reading.cells import as_written
from hmmvt.cli.reading.request import ReadRequest


def find_runs(
    blocks: Iterable[np.ndarray], row_of: Callable[[int], int], column: str, request: ReadRequest
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return each sequence's id and length, from the id column in consecutive blocks."""
    starts: dict[str, int] = {}
    ids: list[str] = []
    lookalikes: dict[str, str] = {}
    current, twins, offset = None, "", 0
    for block in blocks:
        changes = np.flatnonzero(block[1:] != block[:-1]) + 1
        for change in [0, *changes.tolist()]:
            value, step = block[change], offset + change
            if isinstance(value, float | np.floating) and float(value).is_integer():
                value = int(value)
            written = unicodedata.normalize("NFC", as_written(value).strip())
            name = written if written.isascii() else re.sub(r"\s", " ", written)
            if not name:
                raise request.error(
                    "the sequence id is empty; give every row one", row_of(step), column
                )
            if name == current:
                continue
            if name in starts:
                raise request.error(
                    f"sequence {quote(name)} began at row {row_of(starts[name])} and returns "
                    f"after another; {twins or 'sort the rows by sequence, then by time'}",
                    row_of(step),
                    column,
                )
            twin = lookalikes.setdefault("".join(name.casefold().split()), name)
            if twin != name and not twins:
                twins = (
                    f"the ids {quote(twin)} and {quote(name)} (row {row_of(step)}) differ only in "
                    "case or spacing, and are read as two sequences"
                )
                request.note(twins)
            starts[name], current = step, name
            ids.append(written)
        offset += len(block)
    return tuple(ids), np.diff([*starts.values(), offset])
