"""Parallel lines through a standard normal cloud: along each the integral is exact."""

from functools import lru_cache

import numpy as np

from hmmvt.parameters.domains import frozen

_BATCHES = 8  # the fewest rules whose spread is a usable estimate of the error
_REACH = 7.0  # standard deviations, beyond which lies a mass of 3e-12
_CANDIDATES = 64  # directions to try; any that is not nearly along a face will do


@lru_cache(maxsize=8)
def crossings(dimension: int, n_lines: int) -> tuple[np.ndarray, np.ndarray]:
    """Give points (B, m, dimension) and weights (B, m): B rules for a standard normal.

    The rules' mean is the estimate, and their spread shows its error. They are shifted grids in
    one dimension, and scrambled Sobol points with fixed seeds in more.
    """
    if dimension == 0:
        return frozen(np.zeros((1, 1, 0))), frozen(np.ones((1, 1)))
    size = 1 << (max(n_lines // _BATCHES, 4 * dimension) - 1).bit_length()
    if dimension == 1:
        grid = np.linspace(-_REACH, _REACH, size * _BATCHES).reshape(size, _BATCHES).T
        weights = np.exp(-grid * grid / 2)
        return frozen(grid[..., None].copy()), frozen(weights / weights.sum(axis=1, keepdims=True))
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    cube = np.array([Sobol(dimension, seed=seed).random(size) for seed in range(_BATCHES)])
    points = ndtri(cube + 2.0**-31)
    # With the first two moments made exact, a state that lies wholly in one cell has no error.
    points -= points.mean(axis=1, keepdims=True)
    points = points @ np.linalg.inv(np.linalg.cholesky(points.mT @ points / size)).mT
    return frozen(points), frozen(np.full((_BATCHES, size), 1 / size))


def spread_of(estimates: np.ndarray) -> np.ndarray:
    """Bound the error in the mean of the rules' `estimates` (B, ...): three standard errors."""
    return 3 * estimates.std(axis=0) / np.sqrt(max(len(estimates) - 1, 1))


def span_of(normals: np.ndarray) -> np.ndarray:
    """Give orthonormal columns (d, r), with r at least 1, that span the rows of `normals`."""
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(normals / np.where(lengths > 0, lengths, 1), full_matrices=False)
    rank = max(int((sizes > 1e-10).sum()), 1)
    return np.eye(rank) if rank == normals.shape[1] else axes[:rank].T


def frame_across(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Give a rotation (r, r) whose first column crosses the faces `normals @ z = offsets` well.

    Lines that run along a face make the integrand jump, and the nearest faces matter most.
    """
    dimension, lengths = normals.shape[1], np.linalg.norm(normals, axis=1)
    real = (lengths > 0) & np.isfinite(offsets)
    if dimension == 1 or not real.any():
        return np.eye(dimension)
    units = normals[real] / lengths[real, None]
    squares = np.square(offsets[real] / lengths[real])
    importance = np.exp((squares.min() - squares) / 2)
    tilts = np.random.default_rng(0).standard_normal((_CANDIDATES, dimension)) / dimension**0.5
    candidates = units[squares.argmin()] + tilts * np.linspace(0, 2, _CANDIDATES)[:, None]
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    best = candidates[((1 / (np.abs(candidates @ units.T) + 0.02)) @ importance).argmin()]
    return np.linalg.qr(best[:, None], mode="complete")[0]
