"""Ways to cut one state's observations in two, each aimed at a kind of difference within them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Members(NamedTuple):
    """The m observations whose likeliest state is one and the same, in the order of time.

    Attributes
    ----------
    features : ndarray of shape (m, p)
        Standardised.
    log_density : ndarray of shape (m,)
        Under that state.
    rows : ndarray of shape (m,)
        Where they lie in `path`.
    path : ndarray of shape (n,)
        The likeliest state at every step.
    """

    features: np.ndarray
    log_density: np.ndarray
    rows: np.ndarray
    path: np.ndarray


Cut = Callable[[Members, np.random.Generator], np.ndarray]  # marks one part, (m,)

_MOST_SORTED = 4096  # enough to place a threshold
_WIDTHS = 2, 8, 32, 128, 512  # of the windows in which persistence is sought
_FEWEST_WINDOWS = 8  # with fewer windows or visits, their covariance is mostly noise
_FEWEST_VALUES = 5  # a feature with fewer is in two parts whatever the states


def two_means(keys: np.ndarray) -> np.ndarray:
    """Cut `keys` (m,) where the most variance lies between the two parts (Otsu's threshold)."""
    ordered = np.sort(keys)[:: -(-len(keys) // _MOST_SORTED)]
    sizes = np.arange(1, len(ordered))
    below = np.cumsum(ordered - ordered.sum() / len(ordered))[:-1]
    place = np.argmax(below**2 / (sizes * sizes[::-1]))
    return keys > (ordered[place] + ordered[place + 1]) / 2


def _axes(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the variances and directions of the principal components that vary, widest last."""
    variances, axes = np.linalg.eigh(np.einsum("ni,nj->ij", features, features) / len(features))
    varying = variances > 1e-9
    varying[-1] = True
    return np.maximum(variances[varying], 1e-9), axes[:, varying]


def _whitened(features: np.ndarray) -> np.ndarray:
    if features.shape[1] == 1:
        return features
    variances, axes = _axes(features)
    return np.einsum("ni,ij->nj", features, axes / np.sqrt(variances))


def _levels_and_spreads(features: np.ndarray) -> np.ndarray:
    sizes = np.abs(features)
    return np.concatenate([features, sizes - sizes.sum(axis=0) / len(sizes)], axis=1)


def by_principal_component(members: Members, rng: np.random.Generator) -> np.ndarray:
    """For states that differ in several features at once."""
    features = members.features
    if features.shape[1] == 1:
        return two_means(features[:, 0])
    return two_means(np.einsum("ni,i->n", features, _axes(features)[1][:, -1]))


def by_most_bimodal(members: Members, rng: np.random.Generator) -> np.ndarray:
    """For states that differ in one feature or component, among others that are noise.

    Kurtosis less squared skewness is 3 for a normal law, and falls to 1 for two points.
    """
    features = members.features
    candidates = np.hstack([features, _whitened(features)]) if features.shape[1] > 1 else features
    head = np.sort(candidates[:: -(-len(candidates) // 256)], axis=0)
    varied = (np.diff(head, axis=0) > 0).sum(axis=0) >= _FEWEST_VALUES - 1
    squares = candidates * candidates
    spread = (squares * squares).mean(axis=0) - (squares * candidates).mean(axis=0) ** 2
    return two_means(candidates[:, np.where(varied, spread, np.inf).argmin()])


def by_density(members: Members, rng: np.random.Generator) -> np.ndarray:
    """For a narrow state within a wide one."""
    return members.log_density < np.median(members.log_density)


def by_outliers(members: Members, rng: np.random.Generator) -> np.ndarray:
    """For a rare state: the observations that fit worst, on the side where most of them lie."""
    features, order = members.features, np.argsort(members.log_density, kind="stable")
    worst = order[: max(int(np.sqrt(len(order))), 2)]
    direction = features[worst].mean(axis=0)
    keys = np.einsum("ni,i->n", features, direction)
    return keys >= np.partition(keys, -len(worst))[-len(worst)]


def by_persistence(members: Members, rng: np.random.Generator) -> np.ndarray:
    """For states that overlap but persist: the direction in which window means vary the most.

    Both the level and the spread count. The width is the one whose leading eigenvalue stands
    furthest above that of independent observations.
    """
    signals = _whitened(_levels_and_spreads(members.features))
    (m, p), totals = signals.shape, np.zeros((len(signals) + 1, signals.shape[1]))
    signals.cumsum(axis=0, out=totals[1:])
    width, direction = 1, np.eye(p)[-1]
    if widths := [width for width in _WIDTHS if width * _FEWEST_WINDOWS <= m]:
        sums = [totals[w::w] - totals[:-w:w] for w in widths]
        counts = m // np.array(widths)
        scatters = np.array([np.einsum("ni,nj->ij", part, part) for part in sums])
        variances, axes = np.linalg.eigh(scatters / (counts * widths)[:, None, None])
        best = np.argmax((variances[:, -1] - (1 + np.sqrt(p / counts)) ** 2) * np.sqrt(counts))
        width, direction = widths[best], axes[best, :, -1]
    along, middles = np.einsum("ni,i->n", totals, direction), np.arange(m)
    low, high = np.maximum(middles - width // 2, 0), np.minimum(middles + width // 2 + 1, m)
    return two_means((along[high] - along[low]) / (high - low))


def by_context(members: Members, rng: np.random.Generator) -> np.ndarray:
    """For states that look alike but come from, or lead to, different others.

    Within one true state, a visit's origin, its destination and its observations are independent.
    The cut follows their leading canonical correlation.
    """
    features, _, rows, path = members
    firsts = np.flatnonzero(np.diff(rows, prepend=-2) > 1)
    lengths = np.diff(firsts, append=len(rows))
    if len(firsts) < _FEWEST_WINDOWS:
        return by_persistence(members, rng)
    indicators = np.eye(path.max() + 1)
    blocks = (
        indicators[path[rows[firsts] - 1]],
        indicators[path[(rows[firsts] + lengths) % len(path)]],
        np.add.reduceat(_levels_and_spreads(features), firsts) / np.sqrt(lengths)[:, None],
    )
    visits = np.hstack([_whitened(block - block.mean(axis=0)) for block in blocks])
    along = np.einsum("ni,i->n", visits, _axes(visits)[1][:, -1])
    return (along > np.median(along)).repeat(lengths)


def at_random(members: Members, rng: np.random.Generator) -> np.ndarray:
    """An end in a random direction, or the neighbours of a random observation, of a random size."""
    features, m = members.features, len(members.rows)
    if rng.random() < 0.5:
        keys = np.einsum("ni,i->n", features, rng.standard_normal(features.shape[1]))
    else:
        keys = np.square(features - features[rng.integers(m)]).sum(axis=1)
    size = min(2 + int(0.6 * m * rng.random() ** 2), m - 1)
    return keys <= np.partition(keys, size - 1)[size - 1]


def by_neighbours(members: Members, rng: np.random.Generator) -> np.ndarray:
    """For states that take turns: a random cut, handed on to the step before or after."""
    return np.roll(at_random(members, rng), rng.choice([-1, 1]))


def cuts_for(independent: bool, n_features: int) -> list[Cut]:
    """List the cuts that test a maximum, the likeliest to tell first."""
    cuts: list[Cut] = [by_principal_component, by_density, by_outliers]
    cuts[1:1] = [by_most_bimodal] * (n_features > 1)
    return cuts if independent else [by_persistence, cuts[0], by_context, *cuts[1:]]


def varied_cuts(independent: bool) -> list[Cut]:
    """List the cuts from which one is drawn for each further start."""
    cuts: list[Cut] = [at_random, at_random, by_principal_component, by_density]
    return cuts if independent else [*cuts, by_neighbours, by_context, by_persistence]
