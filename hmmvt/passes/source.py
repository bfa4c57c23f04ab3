"""Data as a series of blocks, and a whole pass over them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import as_steps, is_lazy
from hmmvt.emissions.base import Emission
from hmmvt.errors import ImpossibleDataError
from hmmvt.passes.block import cuts_for, fits_one_tile, run_block, tile_steps
from hmmvt.passes.encoding import check_features, encoded
from hmmvt.passes.job import Job, Outcome, joined
from hmmvt.passes.seams import Request, settle
from hmmvt.passes.tile import run_tile
from hmmvt.runtime.threads import Item, Result, thread_map

BLOCK_VALUES = 1 << 22
MARGIN = 4096  # steps read beyond a block's ends, from which the messages there are guessed
_LONG_DATA = 1 << 14
_TILES_IN_BLOCK = 256  # each keeps its own statistics until the block's seams have settled


class Block(NamedTuple):
    """The steps [start, stop) of `window`, which is in memory and may hold a margin too."""

    window: Sequences
    start: int
    stop: int


def output_of(job: Job, block: Block, request: Request) -> np.ndarray:
    """Give a block's output per step."""
    out = np.empty(*job.output(block.stop - block.start))
    run_block(job, *block, request.entering, request.closing, out)
    return out


def _work_into(job: Job, out: Any, block: Block, request: Request) -> Outcome:
    """Do a job on one block. `out` is for the whole data, and may be an array on disk."""
    if out is None:
        return run_block(job, *block, request.entering, request.closing)
    first = block.window.origin[0]
    rows = slice(first + block.start, first + block.stop)
    form = job.output(block.stop - block.start)
    direct = type(out) is np.ndarray and out.dtype == form[1] and out.flags.c_contiguous
    part = out[rows] if direct else np.empty(*form)
    outcome = run_block(job, *block, request.entering, request.closing, part)
    if not direct:
        out[rows] = part
    return outcome


class Source:
    """An array in memory or on disk. Subclasses keep their blocks elsewhere."""

    def __init__(self, data: Sequences) -> None:
        self.data, self.in_memory = data, not is_lazy(data.values)

    @property
    def n_features(self) -> int:
        shape = self.data.values.shape
        return shape[1] if len(shape) > 1 else 1

    def checked(
        self, emission: Emission, n_jobs: int | None = None, once: bool = False
    ) -> "Source":
        """Check and encode data in memory now. Other data are checked tile by tile, in cache.

        So are long data that will be read only `once`, since a check of its own would cost a read.
        """
        check_features((self.data.n_steps, self.n_features), emission)
        if not self.in_memory or (once and self.data.n_steps > _LONG_DATA):
            return self
        return Source(encoded(self.data, emission, n_jobs))

    def bounds(self, n_states: int = 1) -> list[int]:
        """Give the bounds of the blocks."""
        return cuts_for(self.data.offsets, 0, self.data.n_steps, self._block_steps(n_states))[0]

    def _block_steps(self, n_states: int) -> int:
        size = _TILES_IN_BLOCK * tile_steps(n_states, self.n_features)
        return size if self.in_memory else min(size, max(BLOCK_VALUES // self.n_features, 1))

    def blocks(self, bounds: list[int], pieces: Sequence[int]) -> Iterator[Block]:
        """Read some of the blocks, in ascending order."""
        for piece in pieces:
            start, stop = bounds[piece : piece + 2]
            low, high = max(start - MARGIN, 0), min(stop + MARGIN, self.data.n_steps)
            window = self.data.window(low, high, as_steps(self.data.values[low:high]))
            window.predictors = window.predictors and window.predictors.in_memory()
            yield Block(window, start - low, stop - low)

    def map(
        self,
        function: Callable[[Block, Request], Result],
        bounds: list[int],
        requests: Sequence[Request],
    ) -> list[Result]:
        """Apply `function` to the block of each request, wherever that block lies."""
        blocks = self.blocks(bounds, [request.piece for request in requests])
        return [function(next(blocks), request) for request in requests]

    def spread(
        self, function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
    ) -> list[Result]:
        """Share work that needs no data among the same workers."""
        return thread_map(function, items, n_jobs)

    def survey(self, function: Callable[[Block, Request], Result]) -> list[Result]:
        """Apply `function` to every block."""
        bounds = self.bounds()
        return self.map(function, bounds, [Request(i, None, None) for i in range(len(bounds) - 1)])

    def rows(self, ranges: Sequence[tuple[int, int]]) -> list[np.ndarray]:
        """Read a few short ranges of steps."""
        return [as_steps(self.data.values[low:high]) for low, high in ranges]

    def settled(self, job: Job, out: Any = None) -> tuple[Outcome, list[Request]]:
        """Pass over the data; also give the requests with which each block is exact."""
        bounds, offsets = self.bounds(job.operator.n_inner), self.data.offsets
        inner = np.array(bounds[1:-1], np.int64)
        cut = (
            (offsets[offsets.searchsorted(inner)] != inner) & (not job.operator.independent)
        ).tolist()
        run = partial(self.map, partial(_work_into, job, out), bounds)
        outcomes, requests = settle(run, cut, not any(cut) or job.operator.forgets)
        return joined(outcomes), requests

    def run(self, job: Job, out: Any = None) -> Outcome:
        """Pass over the data, filling `out` if the job has an output per step."""
        data = self.data
        if self.in_memory and out is None and fits_one_tile(job, data, data.n_steps):
            outcome = run_tile(job, data, 0, data.n_steps)
        elif self.in_memory and data.n_steps <= self._block_steps(job.operator.n_inner):
            outcome = _work_into(job, out, Block(data, 0, data.n_steps), _WHOLE)
        else:
            outcome = self.settled(job, out)[0]
        return job.finished(outcome)

    def per_step(self, job: Job, out: Any = None) -> tuple[Outcome, Any]:
        """Pass over the data, and give the output per step, in `out` if that is given."""
        form = job.output(self.data.n_steps)
        if out is not None:
            check_output(out, *form)
            if (
                isinstance(out, np.ndarray)
                and self.in_memory
                and np.may_share_memory(out, self.data.values)
            ):
                raise ValueError("out overlaps X, which is still needed while out is written")
            if self.data.order is None:
                return self.run(job, out), out
        result = np.empty(*form)
        outcome = self.run(job, result)
        if out is None:
            return outcome, self.data.in_row_order(result)
        out[:] = self.data.in_row_order(result)
        return outcome, out

    def possible(self, outcome: Outcome) -> Outcome:
        """Return `outcome`, unless the model cannot have produced the data."""
        if outcome.impossible is None:
            return outcome
        step, fault = outcome.impossible, "the model cannot produce the data"
        why = "every state that can be reached gives the observation probability zero"
        message = f"{fault}: at {self.data.place(step)}, {why}"
        raise ImpossibleDataError(message, f"{fault}: {why}", self.data.row_of(step))


_WHOLE = Request(0, None, None)


def check_output(out: Any, shape: tuple[int, ...], kind: type) -> None:
    """Refuse an `out` that cannot hold the output."""
    if not hasattr(out, "shape"):
        raise ValueError(
            f"out must be an array of shape {shape}, not a {type(out).__name__}; "
            "np.lib.format.open_memmap makes one on disk"
        )
    if tuple(out.shape) != shape:
        raise ValueError(f"out must have shape {shape}, not {out.shape}")
    if not np.can_cast(np.uint8 if kind is np.int64 else kind, out.dtype, "same_kind"):
        raise ValueError(f"out has type {out.dtype}, which cannot hold {np.dtype(kind)}")
