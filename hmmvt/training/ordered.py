"""Viterbi passes for mixtures with one feature, which after one sort no longer read the data.

A Gaussian mixture's cells are ranges of the sorted values, whose sums take O(K log n). Whole
numbers and symbols are tallied, so that a pass sees each distinct value once.
"""

import numpy as np

from hmmvt.corrections.mixture.cells import Decoder, sums_over_points
from hmmvt.corrections.mixture.gaussian_line import gaussian_sums, is_gaussian
from hmmvt.kernels.limits.ranges import LEAF, build_tree, sum_cells
from hmmvt.parameters.parametric import added
from hmmvt.passes.job import Statistics
from hmmvt.passes.model import Model
from hmmvt.passes.source import Source
from hmmvt.transitions.operators.base import log_of

# A sort costs about four passes, and on few values a pass is as quick.
_FEWEST_PASSES, _FEWEST_STEPS = 5, 8192
_MOST_STEPS = 1 << 26  # beyond this the copy is large, and Ctrl-C would wait for the sort
_SMALL_COPY = 1 << 27  # bytes; a larger copy must not exceed the data's own size
_STEPS_PER_VALUE = 16  # with fewer observations for each distinct value, tallying saves little
_WIDEST_RANGE = 1e12  # standard deviations; further out, rounding decides between states

Sums = tuple[dict[str, np.ndarray], np.ndarray, float]  # statistics, counts, log-probability


class _Sorted:
    def __init__(self, values: np.ndarray) -> None:
        values.sort()
        self.values, self.tree = values, np.zeros((2 * (len(values) // LEAF), 4))
        self.low, self.high = float(values[0]), float(values[-1])
        build_tree(values, self.tree)

    def sums(self, decoder: Decoder) -> Sums | None:
        emission = decoder.emission
        assert is_gaussian(emission)
        means, variances = emission.means[:, 0].copy(), emission.variances[:, 0]
        factors = np.sqrt(0.5) / np.sqrt(variances)
        span = max(self.high, means.max()) - min(self.low, means.min())
        if not span * factors.max() < _WIDEST_RANGE:
            return None
        peaks = decoder.log_weights - 0.5 * (np.log(2 * np.pi) + np.log(variances))
        out = np.zeros((len(means), 4))
        out[:, 3] = means
        sum_cells(self.values, self.tree, peaks, means, factors, out)
        count, used = out[:, 0], out[:, 0] > 0
        objective = count[used] @ peaks[used] - (out[:, 2] / variances).sum() / 2
        return gaussian_sums(emission, count, out[:, 1:2], out[:, 2:3, None]), count, objective


class _Tallied:
    def __init__(self, values: np.ndarray) -> None:
        low = int(values.min())
        counts = np.bincount(np.subtract(values, low, dtype=np.int64, casting="unsafe"))
        seen = np.flatnonzero(counts)
        self.values, self.counts = (seen + float(low))[:, None], counts[seen].astype(np.float64)

    def sums(self, decoder: Decoder) -> Sums | None:
        cells, objective = sums_over_points(decoder, self.values, self.counts)
        return (cells.sums, cells.mass, objective) if np.isfinite(objective) else None


class Ordered:
    """The first steps of the sequences and the later ones, each in a form that is quick to sum."""

    def __init__(self, first: _Sorted | _Tallied, later: _Sorted | _Tallied) -> None:
        self.first, self.later = first, later

    def statistics(self, model: Model) -> tuple[Statistics, float] | None:
        """Give what a Viterbi pass gives, or None where only a real pass can."""
        weights = log_of(model.transmat[0])
        first = self.first.sums(
            Decoder(model.emission, weights if model.stationary else log_of(model.startprob))
        )
        later = self.later.sums(Decoder(model.emission, weights))
        if first is None or later is None:
            return None
        sums = added(first[0], later[0])
        chain, visits = model.transitions.statistics(later[1][None]), first[1] + later[1]
        return Statistics(sums, chain, first[1], visits, visits), first[2] + later[2]


def ordered_if_useful(source: Source, model: Model, n_passes: int) -> Ordered | None:
    """Order the data, if they and `model` allow it and up to `n_passes` passes would repay it."""
    data, emission = source.data, model.emission
    suits = (
        model.transitions.independent and emission.n_features == 1 and n_passes >= _FEWEST_PASSES
    )
    plain = data.gaps is False and data.labels is None and data.weights is None
    plain = plain and not model.conditional
    if not (suits and plain and source.in_memory):
        return None
    values, starts = data.values[:, 0], data.offsets[:-1]
    if not _FEWEST_STEPS <= len(values) - len(starts) <= _MOST_STEPS:
        return None
    whole = emission.support is not None and emission.support.integer
    kind = np.dtype(np.float32 if values.dtype == np.float32 and not whole else np.float64)
    if kind.itemsize * len(values) > (_SMALL_COPY if whole else max(_SMALL_COPY, values.nbytes)):
        return None
    widest = len(values) / _STEPS_PER_VALUE
    few = whole and float(values.max()) < min(float(values.min()) + widest, 2**53)
    if not (few or is_gaussian(emission)):
        return None
    form = _Tallied if few else _Sorted
    try:
        later = values[1:].copy() if len(starts) == 1 else np.delete(values, starts)
        return Ordered(form(values[starts].astype(kind)), form(later.astype(kind, copy=False)))
    except MemoryError:
        return None
