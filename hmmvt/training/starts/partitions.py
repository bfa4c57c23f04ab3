"""Rough, varied guesses at the state of each step, from which fresh starts are fitted.

None depends on the data's units, or on the order of the sequences.
"""

from itertools import count, cycle

import numpy as np

from hmmvt.data.labels import known_states
from hmmvt.data.sequences import Sequences
from hmmvt.training.starts.features import ranked, standardised
from hmmvt.training.starts.kmeans import kmeans_plus_plus, lloyd, nearest

_CLUSTERED_STEPS, _CLUSTERED_FOR_A_STATE = 1024, 64  # they place a centre well enough for a guess
# Whether each attempt clusters ranks, and over how many steps it averages. Values show states that
# lie far apart, ranks those on very different scales, and averages those that overlap but persist.
_VIEWS = (
    (False, 1),
    (True, 1),
    (False, 8),
    (True, 3),
    (False, 1),
    (True, 32),
    (True, 1),
    (False, 256),
)
_SYMBOL_VIEWS = tuple((False, width) for width in (12, 4, 48, 1, 8, 256))
_MOST_DIMENSIONS = 4  # for symbols, whose indicators are all equally far apart


class Partitions:
    """Guesses (n,) at the states behind `data`, which have these `features` (n, p)."""

    def __init__(
        self,
        data: Sequences,
        features: np.ndarray,
        n_states: int,
        persistent: bool,
        symbolic: bool,
        rng: np.random.Generator,
    ) -> None:
        self.data, self.features, self.n_states = data, features, n_states
        self.persistent, self.symbolic, self.rng = persistent, symbolic, rng
        self._attempts, self._views = count(), cycle(_SYMBOL_VIEWS if symbolic else _VIEWS)

    def by_time(self) -> np.ndarray:
        """Give each state a consecutive share of every sequence: equal shares at first."""
        data, K, lengths = self.data, self.n_states, self.data.lengths
        steps = np.arange(data.n_steps) - np.repeat(data.offsets[:-1], lengths)
        shares = self.rng.dirichlet(np.full(K, 2.0)) if next(self._attempts) else np.full(K, 1 / K)
        return shares.cumsum()[:-1].searchsorted(steps / np.repeat(lengths, lengths), "right")

    def by_value(self) -> np.ndarray:
        """Cluster the steps by k-means, in the next view of the data."""
        attempt, labels, K = next(self._attempts), self.data.labels, self.n_states
        features = self._viewed(*next(self._views))
        stride = -(-len(features) // max(_CLUSTERED_STEPS, _CLUSTERED_FOR_A_STATE * K))
        # By value, so that random choices fall on the same steps whatever their order.
        order = (
            np.einsum("ni,i->n", features, np.cos(np.arange(features.shape[1]))).round(9).argsort()
        )
        points, anchors = features[order[::stride]], {}
        if labels is not None:
            labels = known_states(labels)
            known = np.unique(labels[labels >= 0])
            anchors = {int(k): features[labels == k].mean(axis=0) for k in known}
        centres = kmeans_plus_plus(
            points, K, anchors, attempt < len(_VIEWS) or attempt % 2 == 0, self.rng
        )
        # Lloyd's steps lead to much the same place from anywhere, so some attempts do without.
        if attempt % 3 or attempt < 6:
            centres = lloyd(points, centres, list(anchors))
        return nearest(features, centres if anchors else centres[np.lexsort(centres.T[::-1])])

    def _viewed(self, by_rank: bool, width: int) -> np.ndarray:
        features = self.features
        if self.symbolic:  # each projection groups the symbols in another way
            mixing = self.rng.standard_normal((features.shape[1], _MOST_DIMENSIONS))
            features = features if width > 1 else np.einsum("ni,ij->nj", features, mixing)
        elif by_rank:
            features = standardised(ranked(features))
        if not (self.persistent and 1 < width <= len(features) // (2 * self.n_states)):
            return features
        offsets, lengths, steps = self.data.offsets, self.data.lengths, np.arange(len(features))
        low = np.maximum(steps - width // 2, offsets[:-1].repeat(lengths))
        high = np.minimum(steps + width // 2 + 1, offsets[1:].repeat(lengths))
        sums = np.vstack([np.zeros(features.shape[1]), features.cumsum(axis=0)])
        return (sums[high] - sums[low]) / (high - low)[:, None]
