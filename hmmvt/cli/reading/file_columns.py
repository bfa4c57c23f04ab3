"""What was read from a file, whose rows may stay on disk until they are sliced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from hmmvt.cli.errors import CommandError, describe_place, one_line

Symbol = str | int | float
MISSING_CODE = -1
ColumnReader = Callable[[Sequence[int], int, int], list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class LazyRows:
    """A read-only float64 array of shape (n, d). ``rows[a:b]`` reads those rows and no others."""

    _read: Callable[[int, int], Sequence[np.ndarray]]
    shape: tuple[int, int]
    _file: str
    _columns: Sequence[str]
    _missing: Sequence[float]
    dtype, ndim = np.dtype(np.float64), 2

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | tuple[slice | int, ...]) -> np.ndarray:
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

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)


@dataclass(frozen=True, eq=False)
class FileColumns:
    """The chosen columns of a file.

    Attributes
    ----------
    file : str
        The file's name for messages.
    format : str
        "csv" (any separator), "xlsx", "parquet", "npy" or "fasta".
    columns : tuple of str
        The chosen columns' names; 1-based positions where the file names none.
    header : tuple of str
        The same for all the file's columns. A model keeps it, for `known_header`.
    values : ndarray or LazyRows, shape (n, d)
        float64, NaN where missing. With `symbols`, integer indices into it, -1 where missing.
    symbols : tuple or None
        The distinct symbols, sorted.
    lengths : ndarray, shape (n_sequences,)
    ids : tuple of str or None
        One for each sequence, if the file names them.
    sequence_column : str or None
        The column that `ids` came from.
    rows : ndarray, shape (n,), or None
        Each step's 1-based row in the file, where that is not simply step + 1.
    notes : list of str
        The readings that were taken, one line each, for stderr.
    kept, worded : list of int
        The positions in `header` of the columns to hand on, and of those that hold no numbers.
    cells, values_of : callable
        Given such positions, a first step and a stop, these read each column: as its owner wrote
        it, and in the file's own type.
    """

    file: str
    format: str
    columns: tuple[str, ...]
    header: tuple[str, ...]
    values: np.ndarray | LazyRows
    lengths: np.ndarray
    symbols: tuple[Symbol, ...] | None = None
    ids: tuple[str, ...] | None = None
    sequence_column: str | None = None
    rows: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    kept: Sequence[int] = ()
    worded: Sequence[int] = ()
    cells: ColumnReader = lambda *_: []
    values_of: ColumnReader = lambda *_: []

    def row(self, step: int) -> int:
        """Give the 1-based row of the file in which a 0-based step lies."""
        return step + 1 if self.rows is None else int(self.rows[step])

    def place(self, step: int | None, column: int | None = None) -> str:
        """Say where a 0-based step, and a 0-based column of `values`, lie in the file."""
        if self.format == "fasta" and self.ids and step is not None:
            ends = np.cumsum(self.lengths)
            record = int(np.searchsorted(ends, step, side="right"))
            letter = step - (ends[record] - self.lengths[record]) + 1
            return one_line(f"{self.file}, record {self.ids[record]}, letter {letter}")
        name = None if column is None else self.columns[column]
        return one_line(describe_place(self.file, None if step is None else self.row(step), name))

    def codes_for(self, alphabet: Sequence[Symbol]) -> np.ndarray:
        """Return `values` as (n, 1) indices into a model's alphabet, -1 where missing."""
        assert self.symbols is not None
        # Compared as text: a file that happens to hold only the digits among a model's
        # symbols is read as numbers.
        index = {str(symbol): code for code, symbol in enumerate(alphabet)}
        # `hmmvt sample` puts an apostrophe before a symbol that looks like a formula.
        index = {**{f"'{text}": code for text, code in index.items()}, **index}
        unknown = MISSING_CODE - 1
        lookup = [index.get(str(symbol), unknown) for symbol in self.symbols]
        own_codes = self.values[:]
        codes = np.array([*lookup, MISSING_CODE], dtype=np.int32)[own_codes]
        if (codes == unknown).any():
            step = int(np.argmax(codes == unknown))
            raise CommandError(
                f"the model has no symbol {self.symbols[own_codes[step, 0]]!r}; "
                "name it with --missing to read it as a missing value",
                self.place(step, 0),
            )
        return codes
