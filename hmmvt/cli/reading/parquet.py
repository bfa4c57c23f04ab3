"""Parquet files, read a batch at a time however large their row groups are."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hmmvt.cli.reading.request import Request
from hmmvt.cli.reading.source import Source
from hmmvt.cli.reading.typed_table import BLOCK_ROWS
from hmmvt.runtime.extras import require

_PURPOSE = "Reading a Parquet file"
_BUFFER_BYTES = 1 << 20


class ParquetFile:
    """Columns of a Parquet file. Reading forwards carries on from the last batch."""

    def __init__(self, source: Source, request: Request) -> None:
        self._source = source
        self._request = request
        self._rewind()
        arrow = require("pyarrow", "parquet", _PURPOSE)
        try:
            file = self._open()
            schema = file.schema_arrow
        except (arrow.ArrowException, OSError) as error:
            raise request.error(f"this is not a readable Parquet file ({error})") from error
        self._fields: list[str] = schema.names
        self._nested = [arrow.types.is_nested(field.type) for field in schema]
        self.names: list[str] | None = self._fields
        self.numeric = [_is_numeric(field.type, arrow.types) for field in schema]
        sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        self._group_starts = np.cumsum([0, *sizes])
        self.n_rows = int(self._group_starts[-1])

    def _rewind(self) -> None:
        self._lock = threading.Lock()
        self._positions: list[int] = []
        self._batches: Iterator[list[np.ndarray]] = iter(())
        self._batch: list[np.ndarray] = []
        self._batch_start = self._batch_stop = 0

    def read(self, positions: Sequence[int], start: int, stop: int) -> list[np.ndarray]:
        parts = []
        with self._lock:
            group = int(np.searchsorted(self._group_starts, start, side="right")) - 1
            behind = self._batch_stop < self._group_starts[group]
            if list(positions) != self._positions or start < self._batch_start or behind:
                self._positions = list(positions)
                self._batches = self._batches_from(group, self._positions)
                self._batch_start = self._batch_stop = int(self._group_starts[group])
            while start < stop:
                while self._batch_stop <= start:
                    self._batch = next(self._batches)
                    self._batch_start = self._batch_stop
                    self._batch_stop += len(self._batch[0])
                rows = slice(start - self._batch_start, stop - self._batch_start)
                parts.append([column[rows] for column in self._batch])
                start = self._batch_stop
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def _open(self) -> Any:
        parquet = require("pyarrow.parquet", "parquet", _PURPOSE)
        content = self._source.path_or_stream()
        return parquet.ParquetFile(content, buffer_size=_BUFFER_BYTES, pre_buffer=False)

    def _batches_from(self, first_group: int, positions: list[int]) -> Iterator[list[np.ndarray]]:
        arrow = require("pyarrow", "parquet", _PURPOSE)
        names = [self._fields[position] for position in positions]
        for position, name in zip(positions, names, strict=True):
            if self._nested[position] or self._fields.count(name) > 1:
                self._positions = []
                raise self._request.error(
                    "the column holds lists or records, or shares its name", column=name
                )
        try:
            file = self._open()
            for group in range(first_group, file.num_row_groups):
                for batch in file.iter_batches(BLOCK_ROWS, [group], names, use_threads=False):
                    yield [_as_numpy(batch.column(name), arrow) for name in names]
        except (arrow.ArrowException, OSError) as error:
            self._positions = []
            raise self._request.error(f"the Parquet file is damaged ({error})") from error

    # Another process opens the file itself.
    def __getstate__(self) -> dict[str, Any]:
        own = ("_lock", "_batches", "_batch")
        return {name: value for name, value in vars(self).items() if name not in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._rewind()


def _is_numeric(kind: Any, types: Any) -> bool:
    if types.is_dictionary(kind):
        kind = kind.value_type
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(kind) for test in tests)


def _as_numpy(column: Any, arrow: Any) -> np.ndarray:
    """Convert a column; a null becomes NaN among numbers, and None among text."""
    if arrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if arrow.types.is_decimal(column.type):
        column = column.cast(arrow.string()).cast(arrow.float64())  # Correctly rounded.
    return column.to_numpy(zero_copy_only=False)
