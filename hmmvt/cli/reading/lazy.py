"""Rows that stay on disk until they are sliced."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hmmvt.cli.errors import CommandError


class LazyRows:
    """A read-only float64 array of shape (n, d). ``rows[a:b]`` reads those rows and no others."""

    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(
        self,
        read: Callable[[int, int], Sequence[np.ndarray]],
        n_rows: int,
        file: str,
        columns: Sequence[str],
        missing: Sequence[float],
    ) -> None:
        self._read = read
        self._file = file
        self._columns = columns
        self._missing = missing
        self.shape = (n_rows, len(columns))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | tuple[Any, ...]) -> np.ndarray:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("rows on disk are read by slices, as in values[a:b]")
        start, stop, _ = rows.indices(len(self))
        block = np.empty((max(stop - start, 0), self.shape[1]))
        if len(block):
            for position, column in enumerate(self._read(start, stop)):
                block[:, position] = column
                for marker in self._missing:
                    # Compared in the file's own precision: float32(-99.9) is not -99.9.
                    block[column == marker, position] = np.nan
        if np.isinf(block).any():
            row, position = np.argwhere(np.isinf(block))[0]
            raise CommandError(
                f"the value is infinite; --missing={block[row, position]} reads it as missing",
                self._file,
                start + int(row) + 1,
                self._columns[position],
            )
        return block[:, *rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)
