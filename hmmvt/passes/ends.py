"""The message that leaves each sequence, in memory that does not grow with their length."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hmmvt.passes.block import run_block, tile_steps
from hmmvt.passes.job import Job, Outcome, Want, joined
from hmmvt.passes.seams import Request
from hmmvt.passes.source import Block, Source
from hmmvt.runtime.threads import Result
from hmmvt.transitions.operators.base import log_of

_TILES_AT_ONCE = 2


def last_messages(source: Source, job: Job) -> Sequence[np.ndarray]:
    """Give the forward message, over the chain's inner states, that leaves each sequence."""
    if job.operator.markov:  # then it is the last filter, which one pass gives for all sequences
        return list(log_of(last_filters(source, job)))
    read = partial(_messages_in_block, replace(job, want=Want.TOTAL))
    return [message for found in _by_block(source, job, read) for message in found]


def last_filters(source: Source, job: Job) -> np.ndarray:
    """Give the filter at the last step of each sequence, (S, K)."""
    filters = partial(_filters_in_block, replace(job, want=Want.FILTER))
    return np.concatenate(_by_block(source, job, filters))


def _by_block(
    source: Source, job: Job, read: Callable[[Block, Request], tuple[Outcome, Result]]
) -> list[Result]:
    bounds, requests = source.bounds(job.operator.n_inner), [Request(0, None, None)]
    if len(bounds) > 2:
        outcome, requests = source.settled(replace(job, want=Want.TOTAL))
        source.possible(outcome)
    results = source.map(read, bounds, requests)
    source.possible(joined([outcome for outcome, _ in results]))
    return [found for _, found in results]


def _messages_in_block(
    job: Job, block: Block, request: Request
) -> tuple[Outcome, list[np.ndarray]]:
    data, outcomes, messages = block.window, [], []
    for index in range(data.sequence_at(block.start), data.sequence_at(block.stop - 1) + 1):
        begins, ends = data.offsets[index : index + 2].tolist()
        # As if the sequence went on, so that a message comes out.
        unended = replace(data, offsets=np.array([begins, ends + 1]), weights=None)
        low, high = max(begins, block.start), min(ends, block.stop)
        outcomes.append(
            run_block(job, unended, low, high, request.entering if begins < low else None)
        )
        if ends == high and (leaving := outcomes[-1].leaving) is not None:
            messages.append(leaving)
    return joined(outcomes), messages


def _filters_in_block(job: Job, block: Block, request: Request) -> tuple[Outcome, np.ndarray]:
    data, message, n_states = block.window, request.entering, job.operator.n_states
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
