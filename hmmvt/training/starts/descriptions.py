"""Each sequence as one point, so that k-means can guess at the clusters of sequences."""

import numpy as np

from hmmvt.training.starts.features import ranked, standardised
from hmmvt.training.starts.kmeans import kmeans_plus_plus, lloyd, nearest

_CLUSTERED_STEPS = 2048  # they place the cells well enough for a guess
_MOST_COLUMNS = 64  # of any one kind of description, which bounds the memory


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    width = max(_MOST_COLUMNS // left.shape[1], 1)
    return (left[:, :, None] * right[:, None, :width]).reshape(len(left), -1)


class Descriptions:
    """Means over each sequence, from its `features` (n, p) and a pooled fit's `posteriors` (n, K).

    Attributes
    ----------
    views : list of ndarray of shape (S, q)
        The directions in which the two halves of a sequence agree most; its histogram over
        `n_cells` cells of the features' ranks; how it moves among the pooled states; and its level
        and spread.
    """

    def __init__(
        self,
        features: np.ndarray,
        posteriors: np.ndarray,
        offsets: np.ndarray,
        n_clusters: int,
        n_cells: int,
        rng: np.random.Generator,
    ) -> None:
        lengths, features = np.diff(offsets), features[:, :_MOST_COLUMNS]
        before = np.maximum(np.arange(len(features)) - 1, offsets[:-1].repeat(lengths))
        visits = np.maximum(posteriors.sum(axis=0), 1e-300)
        centres = np.einsum("nk,np->kp", posteriors, features) / visits[:, None]
        residuals = features - np.einsum("nk,kp->np", posteriors, centres)
        transitions = _products(posteriors[before], posteriors)
        levels = np.hstack([features, np.abs(features)])
        changes = np.abs(features - features[before])
        misfits = _products(posteriors, residuals), _products(posteriors, np.abs(residuals))
        ranks = standardised(ranked(features))
        points = ranks[:: -(-len(ranks) // _CLUSTERED_STEPS)]
        centres = lloyd(
            points, kmeans_plus_plus(points, min(n_cells, _MOST_COLUMNS), {}, True, rng), []
        )
        cells = np.eye(len(centres))[nearest(ranks, centres)]
        everything = np.hstack([cells, transitions, levels, changes, *misfits])

        def means(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values, offsets[:-1]) / lengths[:, None]

        early = np.arange(len(features)) < (offsets[:-1] + lengths // 2).repeat(lengths)
        whole, first = means(everything), means(everything * early[:, None])
        self.views = [
            _persistent(whole, first, n_clusters),
            np.sqrt(means(cells)),
            np.sqrt(means(transitions)),
            standardised(means(levels)),
        ]

    def partition(
        self, members: np.ndarray, n_groups: int, attempt: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Put some sequences (m,) in groups. Each `attempt` takes the next view."""
        points = self.views[attempt % len(self.views)][members]
        centres = kmeans_plus_plus(points, n_groups, {}, attempt < len(self.views), rng)
        groups = nearest(points, lloyd(points, centres, []))
        if len(np.unique(groups)) < n_groups:  # the view shows too few distinct points
            return rng.permutation(len(members)) % n_groups
        return groups

    def near(self, sequence: int, share: float, rng: np.random.Generator) -> np.ndarray:
        """Mark the `share` of the sequences (S,) that lie nearest to one, in a random view."""
        points = self.views[rng.integers(len(self.views))]
        distances = np.square(points - points[sequence]).sum(axis=1).round(9)
        return distances <= np.quantile(distances, share)


def _persistent(whole: np.ndarray, first: np.ndarray, n_directions: int) -> np.ndarray:
    """Project the means (S, q) on the directions in which their `first` part foretells the rest.

    What sets a sequence's cluster apart is in both halves, while its noise is not.
    """
    spread = whole.std(axis=0)
    units = np.where(spread > 1e-9, spread, np.inf)
    early, late = ((part - part.mean(axis=0)) / units for part in (first, whole - first))
    crossed = np.einsum("si,sj->ij", early, late)
    directions = np.linalg.eigh(crossed + crossed.T)[1][:, -n_directions:]
    return np.einsum("si,ij->sj", early + late, directions)
