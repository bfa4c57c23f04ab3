"""Passing only once over sequences that repeat, as short ones of symbols or counts often do."""

import numpy as np

from hmmvt.data.sequences import Sequences

# Looking for repeats costs about one pass, so it is done only where they are likely.
_FEWEST_SEQUENCES, _LONGEST_ON_AVERAGE, _MOST_STEPS = 256, 64, 1 << 22
_MOST_KEPT = 2 / 3  # of the steps; a pass with weights is a little slower than one without


def without_repeats(data: Sequences) -> Sequences | None:
    """Give checked data as their distinct sequences with weights, if those are much fewer."""
    lengths, n, head = data.lengths, data.n_steps, data.values[:_LONGEST_ON_AVERAGE]
    short = n <= min(_LONGEST_ON_AVERAGE * len(lengths), _MOST_STEPS)
    if len(lengths) < _FEWEST_SEQUENCES or not short or (np.floor(head) < head).any():
        return None
    by_step = data.values, data.labels, *data.given.values()
    arrays = [array.reshape(n, -1) for array in by_step if array is not None]
    positions, keys = np.arange(n) - data.offsets[:-1].repeat(lengths), np.full(n, np.e)
    for column in (column for array in arrays for column in array.T):
        keys *= np.pi / 3
        keys += np.nan_to_num(column.astype(np.float64), False, -1.0)
    keys *= np.cos(np.arange(1, lengths.max() + 1) ** 2)[positions]
    _, kept, twins = np.unique(np.add.reduceat(keys, data.offsets[:-1]), True, True)
    if lengths[kept].sum() > _MOST_KEPT * n or (lengths[kept][twins] != lengths).any():
        return None
    rows = data.offsets[kept][twins].repeat(lengths) + positions
    if not all(np.array_equal(a.take(rows, axis=0), a, a.dtype.kind == "f") for a in arrays):
        return None  # two sequences that differ had one key
    distinct = data.subset(kept)
    distinct.weights = np.bincount(twins, data.weights).astype(np.float64)
    return distinct
