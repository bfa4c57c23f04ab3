"""The filter at the last step of each sequence, in memory that does not grow with their length."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmmvt.passes.block import run_block, tile_steps
from hmmvt.passes.job import Job, Outcome, Want, joined
from hmmvt.passes.seams import Request
from hmmvt.passes.source import Block, Source

_TILES_AT_ONCE = 2


def last_filtered(source: Source, job: Job, n_states: int) -> np.ndarray:
    """Do a job that wants the filter, and keep only each sequence's last row, (n_sequences, K)."""
    bounds, requests = source.bounds(n_states), [Request(0, None, None)]
    if len(bounds) > 2:
        outcome, requests = source.settled(replace(job, want=Want.TOTAL))
        source.possible(outcome)
    results = source.map(partial(_in_block, job, n_states), bounds, requests)
    source.possible(joined([outcome for outcome, _ in results]))
    return np.concatenate([rows for _, rows in results])


def _in_block(
    job: Job, n_states: int, block: Block, request: Request
) -> tuple[Outcome, np.ndarray]:
    data, message = block.window, request.entering
    size = _TILES_AT_ONCE * tile_steps(n_states, data.values.shape[1])
    outcomes, rows = [], [np.empty((0, n_states))]
    for low in range(block.start, block.stop, size):
        high = min(low + size, block.stop)
        filtered = np.empty((high - low, n_states))
        outcomes.append(run_block(job, data, low, high, message, out=filtered))
        if outcomes[-1].impossible is not None:
            break
        first, last = data.offsets.searchsorted([low, high], "right")
        rows.append(filtered[data.offsets[first:last] - 1 - low])
        message = outcomes[-1].leaving
    return joined(outcomes), np.concatenate(rows)
