"""Densities that are cubic on each of equal cells: how they shift, add, and integrate.

A density is its coefficients (cells, 4, 2) in each cell's orthonormal Legendre polynomials, for two
true states. A cell is the unit of length, and powers are taken about its middle.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre, polynomial

TERMS = 4  # of a cubic
# LEGENDRE[a, p] is the a-th polynomial's coefficient of the p-th power.
LEGENDRE = np.sqrt([[1], [3], [5], [7]]) * np.array(
    [[1, 0, 0, 0], [0, 2, 0, 0], [-0.5, 0, 6, 0], [0, -3, 0, 20]]
)
_PARITY = (-1.0) ** np.arange(TERMS)


@cache
def _convolutions() -> np.ndarray:
    """Give the two pieces of the a-th polynomial convolved with the b-th, as (2, a, b, power)."""
    points, weights = legendre.leggauss(TERMS)
    at = legendre.leggauss(2 * TERMS)[0][:, None] / 2
    pieces = []
    for side in -1, 1:
        centre, width = at / 2 + side / 4, 0.5 - side * at
        first, second = (
            polynomial.polyval(centre + way * width * points / 2, LEGENDRE.T) for way in (1, -1)
        )
        values = np.einsum("atq,btq,tq->tab", first, second, width * weights / 2)
        pieces.append(np.linalg.solve(np.vander(at[:, 0], increasing=True), values.reshape(8, -1)))
    return np.reshape(pieces, (2, 2 * TERMS, TERMS, TERMS)).transpose(0, 2, 3, 1).copy()


def mirrored(density: np.ndarray) -> np.ndarray:
    """Give the density of -X."""
    return density[::-1] * _PARITY[:, None]


def shift_blocks(steps: np.ndarray, mass: np.ndarray, n_cells: int, sign: float) -> np.ndarray:
    """Project a random shift, by the ascending `steps` (m,) with `mass` (m, 2), onto the cells.

    Entry [n_cells + 1 + d, state, b, a] is what term a gives to term b, d cells further on. With a
    negative `sign` each cell is mirrored first.
    """
    steps = np.clip(steps, -n_cells - 0.5, n_cells + 0.5)
    occupied, moments = _moments(steps, mass)
    further, nearer = np.einsum("dsp,habp->hdsba", moments, _convolutions())
    blocks = np.zeros((2 * n_cells + 3, 2, TERMS, TERMS))
    blocks[occupied + n_cells + 1] = nearer
    blocks[occupied + n_cells + 2] += further
    return blocks * _PARITY if sign > 0 else blocks


def _moments(points: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the cells (c,) that the ascending `points` lie in, and their moments (c, 2, power)."""
    cells = np.floor(points)
    starts = np.flatnonzero(np.diff(cells, prepend=-np.inf))
    powers = np.vander(points - cells - 0.5, 2 * TERMS, increasing=True)
    return cells[starts].astype(int), np.add.reduceat(mass[:, :, None] * powers[:, None], starts)


def projected_tails(points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Project the ascending `points` onto the cells, and give the mass (m, 2) then above each."""
    occupied, moments = _moments(points, mass)
    tails = tails_of((moments[..., :TERMS] @ LEGENDRE.T).swapaxes(1, 2))[1:-1]
    cells = np.floor(points)
    powers = np.vander(points - cells - 0.5, TERMS + 1, increasing=True)
    return np.einsum("mps,mp->ms", tails[occupied.searchsorted(cells)], powers)


def tails_of(density: np.ndarray) -> np.ndarray:
    """Give the mass above a point, laid out for `add_chances`."""
    return _tails(np.einsum("ias,ap->ips", density, LEGENDRE))


def tails_of_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the same for the sum of two independent variables, which has twice the cells."""
    n_cells = len(first)
    padded = np.zeros((3 * n_cells - 2, TERMS, 2))
    padded[n_cells - 1 : 2 * n_cells - 1] = second
    windows = padded[np.arange(2 * n_cells - 1)[:, None] + np.arange(n_cells)[::-1]]
    pairs = first.T[:, None] @ windows.transpose(3, 0, 1, 2)
    lower, upper = np.einsum("sdab,habp->hdps", pairs, _convolutions())
    powers = np.zeros((2 * n_cells, 2 * TERMS, 2))
    powers[:-1] = lower
    powers[1:] += upper
    return _tails(powers)


def _tails(powers: np.ndarray) -> np.ndarray:
    degrees = np.arange(1, powers.shape[1] + 1)[:, None]
    integral = powers / degrees
    right, left = (integral * 0.5**degrees).sum(axis=1), (integral * (-0.5) ** degrees).sum(axis=1)
    above = (right - left)[::-1].cumsum(axis=0)[::-1]
    tails = np.zeros((len(powers) + 2, len(degrees) + 1, 2))
    tails[0, 0], tails[1:-1, 0], tails[1:-1, 1:] = above[0], above + left, -integral
    return tails
