"""Parquet files, read a batch at a time however large their row groups are."""

import json
import threading
from collections.abc import Iterator, Sequence
from uuid import UUID

import numpy as np
import pyarrow as arrow
from pyarrow import Array, DataType, Field, compute, parquet, types

from hmmvt.cli.reading.content import FileContent
from hmmvt.cli.reading.request import ReadRequest
from hmmvt.cli.reading.typed_table import BLOCK_ROWS
from hmmvt.runtime.extras import require

_BUFFER_BYTES = 1 << 20


class ParquetFile:
    """Columns of a Parquet file. Reading forwards carries on from the last batch."""

    def __init__(self, source: FileContent, request: ReadRequest) -> None:
        self._source = source
        self._request = request
        self._rewind()
        try:
            file = self._open()
            schema = file.schema_arrow
        except (arrow.ArrowException, OSError) as error:
            raise request.error(f"this is not a readable Parquet file ({error})") from error
        self._fields: list[str] = schema.names
        self._nested = [types.is_nested(field.type) for field in schema]
        self.names: list[str] | None = self._fields
        special = list(enumerate(map(_extension, schema)))
        uuids = {leaf.path for leaf in file.schema if leaf.logical_type.type == "UUID"}
        self._uuids = {j for j, (name, _) in special if name == "arrow.uuid"}
        self._uuids |= {j for j, name in enumerate(self._fields) if name in uuids}
        self._periods = {
            j: json.loads(data)["freq"] for j, (name, data) in special if name == "pandas.period"
        }
        self._whole_days: dict[int, bool] = {}
        self.numeric = [
            _is_numeric(f.type) and j not in self._periods for j, f in enumerate(schema)
        ]
        sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        self._group_starts = np.cumsum([0, *sizes])
        self.n_rows = int(self._group_starts[-1])

    def _rewind(self) -> None:
        self._lock = threading.Lock()
        self._positions: list[int] = []
        self._batches: Iterator[list[Array]] = iter(())
        self._batch: list[Array] = []
        self._batch_start = self._batch_stop = 0

    def read(self, positions: Sequence[int], start: int, stop: int) -> list[np.ndarray]:
        parts = self._pieces(positions, start, stop)
        return [np.concatenate(list(map(_as_numbers, pieces))) for pieces in parts]

    def written(self, positions: Sequence[int], start: int, stop: int) -> list[np.ndarray]:
        parts = zip(positions, self._pieces(positions, start, stop), strict=True)
        return [self._shown(j, arrow.concat_arrays(pieces)) for j, pieces in parts]

    def _shown(self, position: int, column: Array) -> np.ndarray:
        """Convert a column so that distinct values stay distinct, and read as their owner's."""
        kind = column.type
        if position in self._periods:
            pandas = require("pandas", "pandas", "Reading a column of periods")
            ordinals = column.fill_null(pandas.NaT.value).to_numpy()
            periods = pandas.PeriodIndex.from_ordinals(ordinals, freq=self._periods[position])
            return np.where(periods.isna(), "", periods.astype(str))
        if position in self._uuids:
            return np.array([value and str(UUID(bytes=value)) for value in column.to_pylist()])
        if types.is_timestamp(kind) or types.is_time(kind):
            column = compute.replace_substring_regex(column.cast("string"), r"\.0+(\D|$)", r"\1")
            # pandas stores a date as its midnight. The first rows that are read settle the form.
            midnight = compute.all(compute.ends_with(column, " 00:00:00")).as_py()
            if self._whole_days.setdefault(position, midnight):
                column = compute.replace_substring(column, " 00:00:00", "")
        elif types.is_decimal(kind) or (types.is_integer(kind) and column.null_count):
            column = column.cast("string")
        return column.to_numpy(zero_copy_only=False)

    def _pieces(self, positions: Sequence[int], start: int, stop: int) -> list[Sequence[Array]]:
        """Give a range of rows of each column, as Arrow arrays that follow each other."""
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
        return list(zip(*parts, strict=True))

    def _open(self) -> parquet.ParquetFile:
        content = self._source.path_or_stream()
        return parquet.ParquetFile(
            content, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )

    def _batches_from(self, first_group: int, positions: list[int]) -> Iterator[list[Array]]:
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
                    yield [_plain(batch.column(name)) for name in names]
        except (arrow.ArrowException, OSError) as error:
            self._positions = []
            raise self._request.error(f"the Parquet file is damaged ({error})") from error

    # Another process opens the file itself.
    def __getstate__(self) -> dict[str, object]:
        opened = ("_lock", "_batches", "_batch")
        return {name: value for name, value in vars(self).items() if name not in opened}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._rewind()


def _is_numeric(kind: DataType) -> bool:
    if types.is_dictionary(kind):
        kind = kind.value_type
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(kind) for test in tests)


def _extension(field: Field) -> tuple[str, bytes]:
    """Give the name and settings of a column's special type, whether Arrow knows it or not."""
    if name := getattr(field.type, "extension_name", None):
        return name, getattr(field.type, "__arrow_ext_serialize__", bytes)()
    meta = field.metadata or {}
    name = meta.get(b"ARROW:extension:name", b"").decode()
    return name, meta.get(b"ARROW:extension:metadata", b"")


def _plain(column: Array) -> Array:
    if hasattr(column, "dictionary_decode"):
        column = column.dictionary_decode()
    return getattr(column, "storage", column)


def _as_numbers(column: Array) -> np.ndarray:
    """Convert a column; a null becomes NaN among numbers, and None among text."""
    if hasattr(column.type, "precision"):  # Decimals are rounded correctly by way of text.
        column = column.cast("string").cast("float64")
    return column.to_numpy(zero_copy_only=False)
