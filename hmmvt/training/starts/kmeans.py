"""k-means, on the few points from which a start is guessed."""

import numpy as np

_LLOYD_STEPS = 10  # the clusters are only a guess, which EM refines


def kmeans_plus_plus(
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
            options = points[
                odds.cumsum()[:-1].searchsorted(rng.random(4 if greedy else 1) * odds.sum())
            ]
        after = np.minimum(np.square(points - options[:, None]).sum(axis=2), distances)
        best = after.sum(axis=1).round(6).argmin()
        centres[k], distances = options[best], after[best]
    return centres


def lloyd(points: np.ndarray, centres: np.ndarray, anchored: list[int]) -> np.ndarray:
    """Move all but the `anchored` centres by Lloyd's steps."""
    clusters, members = np.arange(len(centres))[:, None], np.zeros(0)
    for _ in range(_LLOYD_STEPS):
        before, members = members, nearest(points, centres)
        if members.size == before.size and (members != before).sum() <= len(points) // 200:
            break
        inside = members == clusters
        inside[anchored] = False
        counts = inside.sum(axis=1, keepdims=True)
        sums = np.einsum("kn,nd->kd", inside.astype(float), points)
        centres = np.where(counts > 0, sums / np.maximum(counts, 1), centres)
    return centres


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Find each point's nearest centre. Ties that differ by rounding go to the lowest."""
    # einsum, unlike a matrix product, wakes no BLAS threads to compete with the kernels.
    offsets = np.square(centres).sum(axis=1) / 2 + 1e-9 * np.arange(len(centres))
    return (offsets[:, None] - np.einsum("kd,nd->kn", centres, points)).argmin(axis=0)
