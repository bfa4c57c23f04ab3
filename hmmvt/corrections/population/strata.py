"""Observations that cover each state's distribution more evenly than independent draws do."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from hmmvt.corrections.base import NotExact
from hmmvt.corrections.mixture.cells import log_density
from hmmvt.corrections.mixture.gaussian_line import is_gaussian
from hmmvt.corrections.mixture.nodes import weighted_nodes
from hmmvt.emissions.base import Emission
from hmmvt.emissions.gaussian import Gaussian

# Gives `size` encoded observations from each state in turn, as (K * size, d).
Sampler = Callable[[int, np.random.Generator], np.ndarray]

_MOST_VALUES = 1 << 15  # beyond this, listing a family's values costs more than it saves
_SPLITS = np.arange(16) / 16  # of the gap between two quadrature nodes
_EDGE = 2.0**-40  # keeps quantiles finite


def even_sampler(family: Emission) -> Sampler | None:
    """Give a sampler that draws by quantiles, or None if the family's cannot be found."""
    if is_gaussian(family):
        return partial(_gaussian, family)
    with suppress(NotExact):
        points, mass, _ = weighted_nodes(family, most_points=_MOST_VALUES)
        if family.support.integer:
            return partial(_discrete, points, mass.cumsum(axis=0).T)
        grid = np.append(points[:-1] + np.diff(points, axis=0) * _SPLITS, points[-1])
        widths = np.diff(grid)[:, None]
        logs = log_density(family, grid[:-1, None] + widths / 2) + np.log(widths + 1e-320)
        cumulative = np.pad(np.exp(np.minimum(logs, 0)).cumsum(axis=0), ((1, 0), (0, 0)))
        return partial(_continuous, grid, (cumulative / cumulative[-1]).T)
    return None


def independent_draws(family: Emission, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw as a `Sampler` does, from any family."""
    states = np.arange(family.n_states).repeat(size)
    return np.asarray(family.sample(states, rng), np.float64).reshape(len(states), -1)


def _levels(n_states: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Give each state one probability from each of `size` equal intervals, (K, size)."""
    return ((np.arange(size) + rng.random((n_states, 1))) / size).clip(_EDGE, 1 - _EDGE)


def _gaussian(family: Gaussian, size: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.special import ndtri

    K, d = family.means.shape
    if d == 1:
        levels = _levels(K, size, rng).reshape(-1, 1)
    else:
        from scipy.stats.qmc import Sobol

        # Each state gets the same points, with their binary digits flipped in its own way.
        digits = (Sobol(d, bits=30, seed=rng).random(size) * 2**30).astype(np.int64)
        levels = ((digits ^ rng.integers(2**30, size=(K, 1, d))).reshape(-1, d) + 0.5) / 2**30
    return family._form.draws(ndtri(levels), np.arange(K).repeat(size))


def _discrete(
    points: np.ndarray, cumulative: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    levels = _levels(len(cumulative), size, rng) * cumulative[:, -1:]
    return points[np.concatenate(list(map(np.searchsorted, cumulative, levels)))]


def _continuous(
    grid: np.ndarray, cumulative: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    states = zip(_levels(len(cumulative), size, rng), cumulative, strict=True)
    return np.concatenate([np.interp(levels, cdf, grid) for levels, cdf in states])[:, None]
