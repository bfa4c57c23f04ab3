"""Dask arrays and bags. Blocks stay on the workers; models, statistics and margins move."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed

from hmmvt.data.frames import is_frame
from hmmvt.data.inputs import NO_SCHEMA, as_sequences, described
from hmmvt.data.reader import FrameReader
from hmmvt.data.schema import Schema
from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import agreed_lengths, as_steps, check_same_features, joined
from hmmvt.passes import source
from hmmvt.passes.job import Job, Outcome
from hmmvt.passes.seams import Request
from hmmvt.passes.source import Block, Source
from hmmvt.runtime.threads import Item, Result

if TYPE_CHECKING:
    from dask.bag import Bag
    from distributed import Client

_BLOCKS_FETCHED = 4


class DaskSource(Source):
    """Blocks that are Dask tasks, each giving an (n, d) array."""

    def __init__(
        self, data: Sequences, parts: list[Delayed], bounds: list[int], client: "Client | None"
    ) -> None:
        super().__init__(data)
        self._parts, self._bounds, self._client = parts, bounds, client

    def _compute(self, tasks: Sequence[Delayed | list[Delayed]]) -> list[Any]:
        return list(dask.compute(*tasks, scheduler=self._client))

    def bounds(self, n_states: int = 1) -> list[int]:
        return self._bounds

    def _slices(self, low: int, high: int) -> list[Delayed]:
        """Make the tasks that together give the steps [low, high)."""
        bounds, tasks = self._bounds, []
        for piece in range(int(np.searchsorted(bounds, low, "right")) - 1, len(self._parts)):
            start, stop = bounds[piece : piece + 2]
            if start >= high:
                break
            part, rows = self._parts[piece], (max(low - start, 0), high - start)
            whole = low <= start and stop <= high
            tasks.append(part if whole else dask.delayed(_copy_of_rows)(part, *rows))
        return tasks

    def _task(self, function: Callable[[Block, Request], object], request: Request) -> Delayed:
        start, stop = self._bounds[request.piece : request.piece + 2]
        offsets = self.data.offsets
        low = max(start - source.MARGIN, int(offsets[self.data.sequence_at(start)]))
        high = min(stop + source.MARGIN, int(offsets[self.data.sequence_at(stop - 1) + 1]))
        window, lazy = self.data.window(low, high, values=()), {}
        if (given := window.predictors) is not None:  # as arguments, they join Dask's graph
            lazy = {role: a for role, a in given.arrays.items() if dask.is_dask_collection(a)}
            window.predictors = replace(given, arrays={**given.arrays, **dict.fromkeys(lazy)})
        frame = Block(window, start - low, stop - low)
        work = dask.delayed(partial(_on_block, function, frame, request), name=None, pure=False)
        return work(*self._slices(low, high), **lazy)

    def map(
        self,
        function: Callable[[Block, Request], Result],
        bounds: list[int],
        requests: Sequence[Request],
    ) -> list[Result]:
        return self._compute([self._task(function, request) for request in requests])

    def spread(
        self, function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
    ) -> list[Result]:
        return self._compute(
            [dask.delayed(partial(function, item), pure=False)() for item in items]
        )

    def rows(self, ranges: Sequence[tuple[int, int]]) -> list[np.ndarray]:
        groups = self._compute([self._slices(low, high) for low, high in ranges])
        return [joined(group)[0] for group in groups]

    def settled(self, job: Job, out: object = None) -> tuple[Outcome, list[Request]]:
        return super().settled(_on_workers(job))

    def per_step(self, job: Job, out: Any = None) -> tuple[Outcome, Any]:
        """Settle the seams now, and give a lazy array that redoes each block from its messages."""
        outcome, requests = self.settled(job)
        parts = []
        for request, (start, stop) in zip(requests, pairwise(self._bounds), strict=True):
            task = self._task(partial(source.output_of, _on_workers(job)), request)
            parts.append(dask.array.from_delayed(task, *job.output(stop - start)))
        result = dask.array.concatenate(parts)
        if isinstance(self.data.values, dask.array.Array):
            result = result.rechunk({0: self.data.values.chunks[0]})
        if out is None or outcome.impossible is not None:
            return outcome, result
        source.check_output(out, result.shape, result.dtype.type)
        # Written from here, a few blocks at a time: workers might write to copies of `out`.
        for first in range(0, len(parts), _BLOCKS_FETCHED):
            fetched = self._compute(parts[first : first + _BLOCKS_FETCHED])
            for part, start in zip(fetched, self._bounds[first:], strict=False):
                out[start : start + len(part)] = part
        return outcome, out


def _on_workers(job: Job) -> Job:
    # Dask already runs a task for each core.
    return job if job.n_jobs is not None else replace(job, n_jobs=1)


def _copy_of_rows(part: np.ndarray, low: int, high: int) -> np.ndarray:
    return np.array(part[low:high])  # a view would keep the whole chunk alive


def _on_block(
    function: Callable[[Block, Request], Result],
    frame: Block,
    request: Request,
    *parts: np.ndarray,
    **read: np.ndarray,
) -> Result:
    values = as_steps(parts[0]) if len(parts) == 1 else joined(parts)[0]
    window = replace(frame.window, values=values)
    if (given := window.predictors) is not None:
        window.predictors = replace(given, arrays={**given.arrays, **read}).in_memory()
    return function(frame._replace(window=window), request)


def from_array(
    X: dask.array.Array, lengths: Any, client: "Client | None", **description: Any
) -> DaskSource:
    """Take a Dask array's chunks as blocks, joining those too short to be worth a task."""
    if np.isnan(X.shape).any():
        raise ValueError("X has chunks of unknown size: call X.compute_chunk_sizes() first")
    if X.ndim == 3:
        lengths = agreed_lengths(lengths, np.full(X.shape[0], X.shape[1]))
        X = X.reshape(-1, X.shape[2])
    data = as_sequences(X, lengths, **description)
    bounds = [0]
    for end in np.cumsum(X.chunks[0]).tolist():
        if end - bounds[-1] >= source.MARGIN or end == data.n_steps != bounds[-1]:
            bounds.append(end)
    blocks = X.rechunk((tuple(np.diff(bounds).tolist()), *X.shape[1:]))
    return DaskSource(data, list(blocks.to_delayed().ravel()), bounds, client)


class _Shape:
    """Stands for values that only the workers hold."""

    dtype = np.dtype(object)

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    def __getitem__(self, rows: slice) -> np.ndarray:
        raise TypeError("a bag is read by its workers")


class _Partition(NamedTuple):
    """A bag's sequences end to end, and the reader that knows their columns."""

    values: np.ndarray
    lengths: list[int]
    reader: FrameReader


def _read_partition(items: Iterable[object], reader: FrameReader) -> _Partition | None:
    reader, parts = deepcopy(reader), []
    for item in items:
        if getattr(item, "ndim", None) == 0:
            raise ValueError("a bag must hold sequences, not single steps")
        parts.append(reader.one_sequence(item) if is_frame(item) else item)
    return _Partition(*joined(parts), reader) if parts else None


_Outline = tuple[list[int], int, FrameReader]  # a partition with its width in place of its values


def _outline(part: _Partition | None) -> _Outline | None:
    return None if part is None else (part.lengths, part.values.shape[1], part.reader)


def _read(bag: "Bag", schema: Schema, client: "Client | None") -> list[tuple[Delayed, _Outline]]:
    """Give the task that reads each partition that is not empty, and its outline."""
    read = [dask.delayed(_read_partition)(items, FrameReader(schema)) for items in bag.to_delayed()]
    outlines = dask.compute(*map(dask.delayed(_outline), read), scheduler=client)
    return [(part, outline) for part, outline in zip(read, outlines, strict=True) if outline]


def items_of(bag: "Bag", client: "Client | None") -> Iterator[object]:
    """Fetch a bag's sequences, a partition at a time."""
    for partition in bag.to_delayed():
        yield from dask.delayed(list)(partition).compute(scheduler=client)


def bag_as_array(bag: "Bag", client: "Client | None") -> dask.array.Array:
    """Put a bag's sequences of numbers end to end, with a chunk for each partition."""
    chunks = [
        dask.array.from_delayed(part.values.astype(float), (sum(lengths), width), float)
        for part, (lengths, width, _) in _read(bag, NO_SCHEMA, client)
    ]
    return dask.array.concatenate(chunks)


def from_bag(
    X: "Bag", lengths: Any, client: "Client | None", schema: Schema = NO_SCHEMA, **description: Any
) -> DaskSource:
    """Take each partition of a bag of sequences as a block."""
    if not (filled := _read(X, schema, client)):
        raise ValueError("X has no data: the bag is empty")
    names = [reader.columns for _, (_, _, reader) in filled]
    if schema.columns is None and len(set(names)) > 1 and len(names[0] or ()) > 1:
        filled = _read(X, schema._replace(columns=names[0]), client)  # the first decides
    by_partition, widths, readers = zip(*(outline for _, outline in filled), strict=True)
    firsts = np.cumsum([0, *map(len, by_partition)])
    for first, sizes, width, reader in zip(firsts, by_partition, widths, readers, strict=False):
        check_same_features((sizes[0], width), first, (by_partition[0][0], widths[0]), 0)
        readers[0].absorb(reader)
    found = agreed_lengths(lengths, np.concatenate(by_partition))
    data = as_sequences(_Shape((int(found.sum()), widths[0])), found, schema=schema, **description)
    parts = [part.values for part, _ in filled]
    return DaskSource(described(data, readers[0]), parts, data.offsets[firsts].tolist(), client)
