"""Rough, varied guesses at the state of each step, from which default starts are fitted.

None depends on the data's units, or on the order of the sequences.
"""

import numpy as np

from hmmvt.data.sequences import Sequences

_LLOYD_STEPS = 10
_CLUSTERED_STEPS = 4096
_SYMBOL_DIMENSIONS = 4
# The steps to average over at each attempt, which shows states that overlap but persist; and the
# attempts that look at spread instead of level, which shows states that share a mean.
_WIDTHS = (1, 1, 8, 1, 8, 64, 1, 1, 512, 1)
_BY_SPREAD = (4, 7)


def by_time(data: Sequences, n_states: int, attempt: int, rng: np.random.Generator) -> np.ndarray:
    """Give each state a consecutive share of every sequence: equal shares at the first attempt."""
    lengths = data.lengths
    steps = np.arange(data.n_steps) - np.repeat(data.offsets[:-1], lengths)
    shares = rng.dirichlet(np.full(n_states, 2.0)) if attempt else np.full(n_states, 1 / n_states)
    return shares.cumsum()[:-1].searchsorted(steps / np.repeat(lengths, lengths), "right")


def by_value(
    data: Sequences,
    symbol_columns: tuple[int, ...],
    n_states: int,
    persistent: bool,
    attempt: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Cluster the steps by k-means, in a view of the data that depends on the attempt."""
    features = _standardised(_numeric(data.values, symbol_columns, rng))
    width = _WIDTHS[attempt % len(_WIDTHS)]
    if attempt % len(_WIDTHS) in _BY_SPREAD:
        features = np.abs(features)
    if persistent and 1 < width <= data.n_steps // (2 * n_states):
        features = _moving_average(features, data.offsets, width)
    # Sorted, so that the random choices fall on the same values in any order of the steps.
    points = features[np.lexsort(features.T.round(9))][:: -(-len(features) // _CLUSTERED_STEPS)]
    anchors = {}
    if data.labels is not None:
        known = np.unique(data.labels[data.labels >= 0])
        anchors = {int(k): features[data.labels == k].mean(axis=0) for k in known}
    centres = _seeds(points, n_states, anchors, attempt % 2 == 0, rng)
    # Lloyd's steps lead to much the same place from anywhere, so some attempts do without.
    for _ in range(_LLOYD_STEPS if attempt % 3 != 1 else 0):
        members = _nearest(points, centres)
        for k in np.setdiff1d(members, list(anchors)):
            centres[k] = points[members == k].mean(axis=0)
    if not anchors:
        centres = centres[np.lexsort(centres.T[::-1])]
    return _nearest(features, centres)


def _numeric(
    values: np.ndarray, symbol_columns: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Give each symbol a random position, since its code means nothing."""
    parts = [np.delete(values, symbol_columns, axis=1)]
    for column in symbol_columns:
        symbols, places = np.unique(values[:, column], return_inverse=True)
        positions = rng.standard_normal((len(symbols), _SYMBOL_DIMENSIONS))
        parts.append(np.where(np.isnan(symbols)[:, None], np.nan, positions)[places])
    return np.hstack(parts)


def _standardised(values: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(values)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, values - np.nansum(values, axis=0) / counts, 0.0)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    return centred / np.where(varies, np.sqrt(np.square(centred).sum(axis=0) / counts), np.inf)


def _moving_average(features: np.ndarray, offsets: np.ndarray, width: int) -> np.ndarray:
    steps, lengths = np.arange(len(features)), np.diff(offsets)
    low = np.maximum(steps - width // 2, np.repeat(offsets[:-1], lengths))
    high = np.minimum(steps + width // 2 + 1, np.repeat(offsets[1:], lengths))
    sums = np.vstack([np.zeros(features.shape[1]), features.cumsum(axis=0)])
    return (sums[high] - sums[low]) / (high - low)[:, None]


def _seeds(
    points: np.ndarray,
    n_states: int,
    anchors: dict[int, np.ndarray],
    greedy: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose centres far from each other (k-means++); `greedy` takes the best of a few draws."""
    centres = np.zeros((n_states, points.shape[1]))
    distances = np.full(len(points), np.inf)
    for k in sorted(range(n_states), key=lambda k: k not in anchors):
        if k in anchors:
            options = anchors[k][None]
        else:
            odds = distances if 0 < distances.sum() < np.inf else np.ones(len(points))
            options = points[rng.choice(len(points), 4 if greedy else 1, p=odds / odds.sum())]
        after = np.minimum(np.square(points - options[:, None]).sum(axis=2), distances)
        best = after.sum(axis=1).round(6).argmin()
        centres[k], distances = options[best], after[best]
    return centres


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    # einsum, unlike a matrix product, wakes no BLAS threads to compete with the kernels.
    distances = np.square(centres).sum(axis=1) - 2 * np.einsum("nd,kd->nk", points, centres)
    return distances.round(9).argmin(axis=1)
