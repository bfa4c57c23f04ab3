"""Simulating sequences that can end in an exact state, at the times of the data's own."""

import numpy as np

from hmmvt.data.labels import possible_states
from hmmvt.data.predictors import Predictors
from hmmvt.data.sequences import Sequences
from hmmvt.passes.intervals import INTERVALS
from hmmvt.passes.model import Model
from hmmvt.transitions.operators.base import Operator

_HALVINGS = 24  # of an interval; they place a jump far more closely than any data could tell


def continued_visits(
    intervals: np.ndarray, offsets: np.ndarray, ended: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the sequences that `ended` (S,) in an exact state the visits that they would have had.

    Stopping a simulated patient when the real one died would shorten the follow-up twice over. So
    each goes on with the later visits of one who was followed for longer. This gives, for each
    visit, its sequence, the row that it copies, and the interval before it.
    """
    rng, lengths, lasts = np.random.default_rng(0), np.diff(offsets), offsets[1:] - 1
    ended, owners = ended & (lengths > 1), np.repeat(np.arange(len(lengths)), lengths)
    clock = np.cumsum(intervals)
    ages = clock - clock[offsets[:-1]][owners]
    order = np.argsort(ages[lasts], kind="stable")
    rows = np.delete(np.arange(len(intervals)), lasts[ended])
    pieces, n_own = [(owners[rows], rows)], len(rows)
    waiting = latest = np.flatnonzero(ended)
    while waiting.size:
        reached = ages[lasts[latest]]
        longer = ages[lasts[order]].searchsorted(reached, "right")
        found = longer < len(order)
        pieces.append((waiting[~found], lasts[latest[~found]]))
        waiting, latest = waiting[found], order[rng.integers(longer[found], len(order))]
        begins = clock.searchsorted(clock[offsets[latest]] + reached[found], "right")
        begins = np.minimum(begins, lasts[latest])
        counts = lasts[latest] + ~ended[latest] - begins
        copied = np.repeat(begins + counts - counts.cumsum(), counts) + np.arange(counts.sum())
        pieces.append((waiting.repeat(counts), copied))
        waiting, latest = waiting[ended[latest]], latest[ended[latest]]
    sequences, rows = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(sequences, kind="stable")
    sequences, rows = sequences[order], rows[order]
    joints = np.maximum(np.diff(ages[rows], prepend=0.0), 0.0)
    return sequences, rows, np.where(order < n_own, intervals[rows], joints)


def end_at_exact_states(
    data: Sequences, states: np.ndarray, truth: Model, rng: np.random.Generator, after: int | None
) -> None:
    """End each simulated sequence when it enters an exact state, and label its steps to say so.

    The first sequence may go on `after` a state.
    """
    exact = truth.transitions.is_exact
    before = np.append(states[0] if after is None else after, states[:-1])
    opens = np.isin(np.arange(len(states)), data.offsets)
    inside, kept = exact[states], opens | ~exact[before]
    kept[0] = True  # it takes the message from the steps before, and otherwise counts for nothing
    inputs = data.given[INTERVALS].copy()
    rows = np.flatnonzero(inside & ~(opens | exact[before]))
    inputs[rows, -1] = _entry_times(truth.operator, inputs[rows], before[rows], states[rows], rng)
    living = ~exact if data.labels is None else ~exact & possible_states(data.labels, len(exact))
    labels = living & ~inside[:, None]
    for group in truth.transitions.exact_kinds:
        labels[np.ix_(np.isin(states, group), np.array(group))] = True
    if not truth.emission.shows_states:
        data.values, data.gaps = np.where(inside[:, None], np.nan, data.values), True
    within = data.offsets.clip(0, len(states))
    data.offsets = data.offsets - within + np.append(0, kept.cumsum())[within]
    data.values, data.labels = data.values[kept], labels[kept]
    data.predictors = Predictors({**data.given, INTERVALS: inputs}, {}).take(kept)


def _entry_times(
    chain: Operator,
    inputs: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw how far into some intervals the absorbing `targets` were entered, by bisection."""
    rows, trial, width = np.arange(len(inputs)), inputs.copy(), inputs[:, -1].copy()
    level = chain.matrices(inputs)[rows, sources, targets] * (1 - rng.random(len(rows)))
    for _ in range(_HALVINGS if len(rows) else 0):
        width /= 2
        trial[:, -1] -= width
        trial[:, -1] += width * (chain.matrices(trial)[rows, sources, targets] < level)
    return trial[:, -1]
