"""Rough, varied guesses at the state of each step, from which default starts are fitted.

None depends on the data's units, or on the order of the sequences.
"""

from itertools import count, cycle

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.parameters.parametric import cached
from hmmvt.training.starts.clusters import nearest, seeds, settled

_CLUSTERED_STEPS, _CLUSTERED_FOR_A_STATE = 1024, 64
_SYMBOL_DIMENSIONS = 4
# What each attempt looks at, and over how many steps it averages. Averages show states that
# overlap but persist, the spread shows those that share a mean, and the narrowest direction of
# several features shows long clusters that lie side by side.
_VIEWS = (
    ("level", 1),
    ("narrowest", 1),
    ("level", 8),
    ("spread", 8),
    ("whitened", 1),
    ("level", 64),
    ("level", 1),
    ("spread", 1),
    ("level", 512),
    ("whitened", 4),
)


class Partitions:
    """Guesses (n,) at the states behind `data`. Each call gives another."""

    def __init__(
        self,
        data: Sequences,
        symbol_columns: tuple[int, ...],
        n_states: int,
        persistent: bool,
        rng: np.random.Generator,
    ) -> None:
        self.data, self.symbol_columns, self.n_states = data, symbol_columns, n_states
        self.persistent, self.rng = persistent, rng
        self._attempts, self._views = count(), cycle(_VIEWS)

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
        points = features[self._order[::stride]]
        anchors = {}
        if labels is not None:
            known = np.unique(labels[labels >= 0])
            anchors = {int(k): features[labels == k].mean(axis=0) for k in known}
        centres = seeds(points, K, anchors, attempt < len(_VIEWS) or attempt % 2 == 0, self.rng)
        # Lloyd's steps lead to much the same place from anywhere, so some attempts do without.
        if attempt % 3 or attempt < 6:
            centres = settled(points, centres, list(anchors))
        return nearest(features, centres if anchors else centres[np.lexsort(centres.T[::-1])])

    def rearranged(self, posterior: np.ndarray) -> np.ndarray:
        """Merge one state of this `posterior` (n, K) into the rest, and split another."""
        rng, K = self.rng, self.n_states
        freed = int(rng.integers(K))
        odds = posterior + 1e-9 * (posterior[:, freed] @ posterior) / len(posterior)
        odds[:, freed] = 0.0
        # Drawn rather than decoded, since a best path loses the states that overlap.
        cumulative, luck = odds.cumsum(axis=1), np.empty(len(odds))
        luck[self._order] = rng.random(len(odds))
        states = (cumulative[:, :-1] <= (luck * cumulative[:, -1])[:, None]).sum(axis=1)
        states[self._part_of(states)] = freed
        return states

    def _part_of(self, states: np.ndarray) -> np.ndarray:
        """Choose the steps of a new state: an end of an old one, or those like one step."""
        rng, order = self.rng, self._order
        width = int(rng.choice([1, 1, 1, 3, 8, 24]))
        features = self._viewed("spread" if rng.random() < 0.2 else "level", width)
        kind = rng.integers(4 if self.persistent else 2)
        if kind == 0:
            centre = order[rng.integers(len(order))]
            keys = np.square(features - features[centre]).sum(axis=1)
            size = int(3 * (len(order) / 9) ** rng.random())
            return order[keys[order].round(9).argsort(kind="stable")[:size]]
        own = order[states[order] == rng.choice(np.unique(states))]
        steps = own if kind < 3 else self._within_sequence(own + rng.choice([-1, 1]), own)
        keys = np.einsum("nd,d->n", features[steps], rng.standard_normal(features.shape[1]))
        size = 2 + int(len(own) * 0.6 * rng.random() ** 2)
        return own[keys.round(9).argsort(kind="stable")[:size]]

    def _within_sequence(self, steps: np.ndarray, origins: np.ndarray) -> np.ndarray:
        low, high = self._bounds
        return np.clip(steps, low[origins], high[origins] - 1)

    @cached
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each step's sequence starts and stops."""
        offsets, lengths = self.data.offsets, self.data.lengths
        return np.repeat(offsets[:-1], lengths), np.repeat(offsets[1:], lengths)

    @cached
    def _order(self) -> np.ndarray:
        """The steps by value, so that random choices fall on the same ones in any order."""
        keys = np.vstack([self._averaged(self._features[:, :1], 4).T, self._features.T])
        return np.lexsort(keys.round(9))

    @cached
    def _features(self) -> np.ndarray:
        return _standardised(_numeric(self.data.values, self.symbol_columns, self.rng))

    @cached
    def _whitened(self) -> np.ndarray:
        """The principal components that vary, with unit variance, the narrowest first."""
        features = self._features
        spectrum, axes = np.linalg.eigh(np.einsum("ni,nj->ij", features, features) / len(features))
        if (varying := spectrum > 1e-9).sum() < 2:
            return features
        axes *= np.sign(axes[np.abs(axes).round(6).argmax(axis=0), np.arange(len(axes))])
        return np.einsum("ni,ij->nj", features, axes[:, varying] / np.sqrt(spectrum[varying]))

    def _viewed(self, view: str, width: int) -> np.ndarray:
        if self.symbol_columns:  # fresh positions for the symbols group them in other ways
            features = _standardised(_numeric(self.data.values, self.symbol_columns, self.rng))
        elif view in ("whitened", "narrowest") and self._features.shape[1] > 1:
            features = self._whitened[:, : 1 if view == "narrowest" else None]
        else:
            features = self._features
        features = np.abs(features) if view == "spread" else features
        averaged = self.persistent and 1 < width <= len(features) // (2 * self.n_states)
        return self._averaged(features, width) if averaged else features

    def _averaged(self, features: np.ndarray, width: int) -> np.ndarray:
        steps, (first, last) = np.arange(len(features)), self._bounds
        low, high = np.maximum(steps - width // 2, first), np.minimum(steps + width // 2 + 1, last)
        sums = np.vstack([np.zeros(features.shape[1]), features.cumsum(axis=0)])
        return (sums[high] - sums[low]) / (high - low)[:, None]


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
