"""The log-likelihood ratio of two states, as weighted points that are cut at given levels."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hmmvt.corrections.mixture.cells import log_density
from hmmvt.corrections.mixture.gaussian_line import CLOSED_FORM_ERROR, gaussian_sums, is_gaussian
from hmmvt.corrections.mixture.nodes import decodable_nodes
from hmmvt.emissions.base import Emission
from hmmvt.emissions.gaussian import Gaussian

_EDGES = np.linspace(-9, 9, 13)  # standard deviations
_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(8)
_SPLITS = np.arange(1, 16) / 16
_ROUNDS, _ROUNDS_AT_TURNS = 9, 4  # of splitting sixteenfold; a turn is flat, so needs fewer
_FLAT = 1e-10  # a smaller change in the ratio is rounding, not a turn


class Ratios(NamedTuple):
    """Points with log f_1 - log f_0 as `values` (m,), and their `mass` (m, 2) by true state.

    `sums` turns weights (m, 2) on the points into the decoding family's statistics. `error` is the
    mass that may be misplaced. `turns` are the ratio's local extremes.
    """

    values: np.ndarray
    mass: np.ndarray
    sums: Callable[[np.ndarray], dict[str, np.ndarray]]
    error: float
    turns: np.ndarray


def ratios(reader: Emission, truth: Emission, levels: np.ndarray, most: int) -> Ratios:
    """Integrate over `truth` any function that is smooth while the ratio is between `levels`."""
    if is_gaussian(reader) and is_gaussian(truth) and reader.n_features == 1:
        return _gaussian_ratios(reader, truth, levels)
    turns = np.zeros(0)

    def find_breaks(grid: np.ndarray) -> np.ndarray:
        nonlocal turns
        grid, at_turns = _with_turns(reader, grid)
        turns = _ratio(reader, at_turns) if at_turns.size else turns
        return np.r_[at_turns, _crossings(reader, np.unique(levels), grid)]

    X, mass, error = decodable_nodes(reader, truth, np.ones(2), find_breaks, most)
    return Ratios(_ratio(reader, X), mass, partial(reader.statistics, X), error, turns)


def _ratio(reader: Emission, X: np.ndarray) -> np.ndarray:
    logs = log_density(reader, X.reshape(-1, reader.n_features))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(logs[:, 1] - logs[:, 0], posinf=1e200, neginf=-1e200)


def _with_turns(reader: Emission, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find where the ratio turns, and refine `grid` there: a level may be crossed twice nearby."""
    found = np.zeros(0)
    for _ in range(_ROUNDS_AT_TURNS):
        slopes = np.diff(_ratio(reader, grid))
        steep = np.abs(slopes[1:]) + np.abs(slopes[:-1]) > _FLAT
        ways = np.sign(slopes)
        turns = np.flatnonzero(steep & (ways[1:] * ways[:-1] < 0))
        if not turns.size:
            break
        found = grid[turns + 1]
        grid = np.union1d(
            grid, grid[turns, None] + np.outer(grid[turns + 2] - grid[turns], _SPLITS)
        )
    return grid, found


def _crossings(reader: Emission, levels: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Find where the ratio crosses the ascending `levels`. The `grid` must resolve the ratio."""
    rows = grid[None]
    for _ in range(_ROUNDS + 1):
        bands = levels.searchsorted(_ratio(reader, rows)).reshape(rows.shape)
        changes = bands[:, 1:] != bands[:, :-1]
        left, right = rows[:, :-1][changes], rows[:, 1:][changes]
        if not 0 < len(left) <= len(grid) + 8 * len(levels):  # more would be rounding's flicker
            break
        rows = np.column_stack([left, left[:, None] + np.outer(right - left, _SPLITS), right])
    return left + (right - left) / 2


def _gaussian_ratios(reader: Gaussian, truth: Gaussian, levels: np.ndarray) -> Ratios:
    """Each true state is integrated in its own standard units t, where the ratio is quadratic."""
    widths, spreads = np.sqrt(reader.variances.T), np.sqrt(truth.variances)
    offsets = truth.means - reader.means.T  # (true state, decoder's state)
    (slope_0, slope_1), (gap_0, gap_1) = (spreads / widths).T, (offsets / widths).T
    a = (slope_0 - slope_1) * (slope_0 + slope_1) / 2
    b = slope_0 * gap_0 - slope_1 * gap_1
    c = (gap_0 - gap_1) * (gap_0 + gap_1) / 2 + np.log(widths[0, 0] / widths[0, 1])
    with np.errstate(all="ignore"):
        rest = c - levels[:, None]
        q = -(b + np.copysign(np.sqrt(b * b - 4 * a * rest), b)) / 2
        vertex = -b / (2 * a)
        roots = np.concatenate([q / a, rest / q, vertex[None]]).T
        turns = (c + b * vertex / 2)[np.abs(vertex) < _EDGES[-1]]
    edges = [np.sort(np.concatenate([_EDGES, cuts[np.abs(cuts) < _EDGES[-1]]])) for cuts in roots]
    left = np.concatenate([cuts[:-1] for cuts in edges])[:, None]
    half = (np.concatenate([cuts[1:] for cuts in edges])[:, None] - left) / 2
    t = (left + half * (1 + _GAUSS)).ravel()
    state = np.repeat([0, 1], [(len(cuts) - 1) * len(_GAUSS) for cuts in edges])
    mass = np.zeros((len(t), 2))
    mass[np.arange(len(t)), state] = (half * _GAUSS_WEIGHTS).ravel() * np.exp(-t * t / 2)
    gaps = offsets[state] + spreads[state] * t[:, None]

    def sums(weights: np.ndarray) -> dict[str, np.ndarray]:
        first, second = (np.einsum("mk,mk->k", weights, power) for power in (gaps, gaps * gaps))
        return gaussian_sums(reader, weights.sum(axis=0), first[:, None], second[:, None, None])

    values = (a[state] * t + b[state]) * t + c[state]
    return Ratios(values, mass / mass.sum(axis=0), sums, CLOSED_FORM_ERROR, turns)
