"""A re-iterable source of sequences, read like one long array."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from hmmvt.data.frames import is_frame
from hmmvt.data.reader import FrameReader
from hmmvt.data.schema import Schema
from hmmvt.data.steps import as_steps, check_same_features, is_lazy, joined


def is_stream(X: Any) -> bool:
    """Tell whether `X` gives sequences anew each time it is iterated over, or called."""
    if is_frame(X):
        return False
    if isinstance(X, list | tuple):
        return bool(X) and is_lazy(X[0])
    if is_lazy(X):
        return len(X.shape) == 3
    if isinstance(X, str | bytes | range) or hasattr(X, "__array__"):
        return False
    if isinstance(X, Iterator):
        raise ValueError(
            "X is an iterator, which can be read only once: pass list(X), or a function that "
            "makes the iterator anew"
        )
    if isinstance(X, Mapping | Set) or hasattr(X, "toarray"):
        return False
    if callable(X):
        return True
    return isinstance(X, Iterable) and hasattr(next(iter(X), None), "__len__")


def _sequences_in(given: Iterable[object]) -> Iterable[object]:
    """Refuse one array, whose rows would pass for sequences."""
    objects = getattr(getattr(given, "dtype", None), "kind", None) == "O"
    if len(shape := getattr(given, "shape", ())) in (1, 2) and not objects:
        raise ValueError(
            f"X gave one array, of shape {shape}, but it must give sequences: pass the "
            "array itself, or return a list of arrays"
        )
    return given


class Stream:
    """Rows of the sequences laid end to end. Reading forwards costs one iteration in all.

    Creating it iterates once, to learn the lengths.
    """

    dtype = np.dtype(object)  # not known before the values are read

    def __init__(self, source: Any, schema: Schema) -> None:
        self._open: Callable[[], Iterable[object]] = source if callable(source) else lambda: source
        self.reader, self.lengths = FrameReader(schema), []
        first: tuple[int, ...] = ()
        for index, item in enumerate(_sequences_in(self._open())):
            shape = self._read(item, index).shape
            shape = (shape[0], shape[1] if len(shape) > 1 else 1)
            first = first or shape
            check_same_features(shape, index, first, 0)
            self.lengths.append(shape[0])
        if not self.lengths:
            raise ValueError("X has no data: it gave no sequences")
        self.shape = (sum(self.lengths), first[1])
        self._rewind()

    def _read(self, item: object, index: int) -> Any:
        try:
            if is_frame(item):
                return self.reader.one_sequence(item)
            return item if is_lazy(item) else as_steps(item)
        except ValueError as error:
            raise ValueError(f"sequence {index}: {error}") from None

    def _rewind(self) -> None:
        self._items: Iterator[object] | None = None
        self._held: deque[tuple[int, Any]] = deque()  # (first row, sequence)
        self._n_read = self._end = 0

    def _advance(self) -> None:
        self._items = self._items or iter(self._open())
        item = next(self._items, None)
        steps = None if item is None else self._read(item, self._n_read)
        if steps is None or steps.shape[0] != self.lengths[self._n_read]:
            raise ValueError(
                f"sequence {self._n_read} is not what it was: X must give the same sequences, in "
                "the same order, every time"
            )
        # A copy, in case the source fills the same buffer again.
        self._held.append((self._end, steps if is_lazy(steps) else steps.copy()))
        self._n_read, self._end = self._n_read + 1, self._end + steps.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        low, high = rows.start, rows.stop
        if not self._held or low < self._held[0][0]:
            self._rewind()
        while True:
            while self._held and self._held[0][0] + self._held[0][1].shape[0] <= low:
                self._held.popleft()
            if self._end >= high:
                break
            self._advance()
        inside = [(row, steps) for row, steps in self._held if row < high]
        return joined([steps[max(low - row, 0) : high - row] for row, steps in inside])[0]
