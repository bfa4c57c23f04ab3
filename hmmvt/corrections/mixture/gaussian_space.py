"""Sums over the cells of Gaussians in several dimensions: exact along lines, by rule across."""

from functools import lru_cache

import numpy as np

from hmmvt.corrections.mixture.cells import NO_MASS, CellSums
from hmmvt.corrections.mixture.gaussian_line import CLOSED_FORM_ERROR, gaussian_sums
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.kernels.limits.envelope import cell_moments
from hmmvt.parameters.domains import frozen

_CONTENDERS = 12  # the best states at a true mean, whose faces the lines are chosen to cross
_BATCHES = 8  # the fewest rules whose spread is a usable estimate of the error
_REACH = 7.0  # standard deviations, beyond which lies a mass of 3e-12
_CANDIDATES = 64  # directions to try; any that is not nearly along a face will do


def shares_covariance(emission: Gaussian) -> bool:
    """Tell whether all states have one covariance, so that the cells have flat faces."""
    return bool((emission.covariances == emission.covariances[0]).all())


def dimensions_of_cells(emission: Gaussian) -> int:
    """Count the directions that the cells depend on, whatever the parameters."""
    K, d = emission.means.shape
    return min(d, K - 1) if emission.covariance_type == "tied" else d


def whitening(emission: Gaussian) -> np.ndarray:
    """Give the matrices (K, d, d) that make each state standard normal, in any units."""
    spreads = np.sqrt(emission.variances)[:, None, :]
    return np.linalg.inv(np.linalg.cholesky(emission.covariances / spreads / spreads.mT)) / spreads


def sums_in_space(
    reader: Gaussian, log_weights: np.ndarray, truth: Gaussian, mix: np.ndarray, n_lines: int
) -> CellSums:
    """Sum over `reader`'s cells, for data from `truth`'s states with the weights `mix`."""
    whiten, roots = whitening(reader), np.linalg.cholesky(truth.covariances)
    peaks = log_weights + np.log(whiten.diagonal(0, 1, 2) / whiten[0].diagonal()).sum(axis=1)
    totals: list[np.ndarray] = [np.zeros(1)] * 3
    for weight, mean, root in zip(mix, truth.means, roots, strict=True):
        if weight > 0:
            moments = _one_state(reader, whiten, peaks, mean - reader.means, root, n_lines)
            totals = [total + weight * part for total, part in zip(totals, moments, strict=True)]
    count, first, second = (total.mean(axis=0) for total in totals)
    used = count > NO_MASS * mix.sum()
    spreads, size = np.sqrt(reader.variances[used]), count[used, None]
    errors = [spread_of(total)[used] for total in totals]
    error = max(
        (errors[0] / count[used]).max(),
        (errors[1] / size / spreads).max(),
        (errors[2] / (size * spreads)[:, None] / spreads[..., None]).max(),
    )
    sums = gaussian_sums(reader, count, first, (second + second.mT) / 2)
    return CellSums(sums, count, float(error) + CLOSED_FORM_ERROR)


def _one_state(
    reader: Gaussian,
    whiten: np.ndarray,
    peaks: np.ndarray,
    gaps: np.ndarray,
    root: np.ndarray,
    n_lines: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each rule's moments (B, K, ...) of x - means, which is `gaps + root @ z`."""
    origins, maps = np.einsum("kij,kj->ki", whiten, gaps), whiten @ root
    scores = peaks - np.square(origins).sum(axis=1) / 2
    slopes = -np.einsum("ki,kij->kj", origins, maps)
    # With one covariance, the cells depend on at most K - 1 directions. For K = 2 that is exact.
    span = span_of(slopes - slopes[0]) if shares_covariance(reader) else np.eye(len(root))
    best = np.argsort(-scores, kind="stable")[:_CONTENDERS]
    best = best[np.isfinite(scores[best])]
    a, b = (best[index] for index in np.triu_indices(len(best), 1))
    frame = span @ frame_across((slopes[a] - slopes[b]) @ span, scores[b] - scores[a])
    rules = zip(*crossings(frame.shape[1] - 1, n_lines), strict=True)
    moments = np.array([_moments(peaks, origins, maps @ frame, *rule) for rule in rules])
    count, axes = moments[..., 0, 0], root @ frame
    shift = moments[..., 0, 1:] @ axes.T
    first = count[..., None] * gaps + shift
    unseen = root @ (np.eye(len(root)) - frame @ frame.T) @ root.T
    second = axes @ moments[..., 1:, 1:] @ axes.T + count[..., None, None] * unseen
    second += first[..., None] * gaps[:, None] + gaps[..., None] * shift[..., None, :]
    return count, first, second


def _moments(
    peaks: np.ndarray, origins: np.ndarray, maps: np.ndarray, across: np.ndarray, rule: np.ndarray
) -> np.ndarray:
    """Integrate (1, z)(1, z)' over each cell, as (K, r + 1, r + 1), on lines along z[0].

    State k scores peaks[k] - |origins[k] + maps[k] @ z|^2 / 2.
    """
    (K, _, r), m = maps.shape, len(across)
    along = maps[:, :, 0]
    squares = np.square(along).sum(axis=1)
    # Each state's residual on a line splits into a part along it, and a part that stays put.
    affine = np.concatenate([origins[..., None], maps[:, :, 1:]], axis=2)
    nearest = -np.einsum("ki,kij->kj", along, affine) / squares[:, None]
    aside = np.asarray(np.linalg.qr(affine + along[..., None] * nearest[:, None], mode="r"))
    points = np.c_[np.ones(m), across]
    residuals = (points @ aside.reshape(-1, r).T).reshape(m, K, r)
    heights = peaks - np.einsum("mkr,mkr->mk", residuals, residuals) / 2
    out = np.zeros((3, m, K))
    cell_moments(heights, points @ nearest.T, np.tile(np.sqrt(squares / 2), (m, 1)), out)
    mass, mean = out[0] * rule[:, None], out[1]
    moments, others = np.empty((K, r + 1, r + 1)), np.r_[0, 2 : r + 1]
    moments[:, others[:, None], others] = (points.T * mass.T[:, None]) @ points
    moments[:, 1, others] = moments[:, others, 1] = (mass * mean).T @ points
    moments[:, 1, 1] = rule @ (out[0] * mean * mean + out[2])
    return moments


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
