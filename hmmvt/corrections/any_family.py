"""Sums over the cells for any family: discrete, or continuous with one feature."""

from contextlib import suppress

import numpy as np

from hmmvt.corrections.cells import CellSums, Decoder, NotExact, boundaries, sums_over_points
from hmmvt.corrections.nodes import weighted_nodes
from hmmvt.emissions.base import Emission
from hmmvt.emissions.support import BadValue

_NO_MASS = 1e-14
_ROUNDING = 1e-14
_IMPOSSIBLE = "truth produces data that model cannot, so they have no Viterbi path"


def sums_by_nodes(decoder: Decoder, truth: Emission, mix: np.ndarray, most: int) -> CellSums:
    """Sum over `decoder`'s cells, for data from `truth`'s states with the weights `mix`."""
    reader = decoder.emission
    nodes = weighted_nodes(truth, most_points=most)
    if truth.support is not None and not truth.support.integer:
        if reader.support is not None and reader.support.integer:
            raise ValueError(_IMPOSSIBLE)
        grid, kinks = nodes.points[:, 0], np.zeros(0)
        if reader is not truth:
            with suppress(NotExact):  # the decoder may have detail where the truth has none
                kinks = weighted_nodes(reader, most_points=most).points[::4, 0]
            grid = np.union1d(grid, kinks[(kinks > grid[0]) & (kinks < grid[-1])])
        nodes = weighted_nodes(truth, np.r_[boundaries(decoder, grid), kinks])
    mass = nodes.mass @ mix
    X, mass = nodes.points[mass > 0], mass[mass > 0]
    if type(truth) is not type(reader) or truth.settings != reader.settings:
        whole = truth.support is not None and truth.support.integer
        try:
            X = reader.encode(truth.decode(X.astype(np.int64) if whole else X)).astype(np.float64)
        except BadValue as bad:
            raise ValueError(f"{_IMPOSSIBLE}: the value {bad.value!r} {bad.reason}") from None
    possible = decoder.scores(X).max(axis=1) > -np.inf
    if mass[~possible].sum() > nodes.error + _NO_MASS:
        raise ValueError(_IMPOSSIBLE)
    cells = sums_over_points(decoder, X[possible], mass[possible])[0]
    # All the misplaced mass might belong to the smallest cell.
    smallest = cells.mass[cells.mass > _NO_MASS * mix.sum()].min() / mix.sum()
    return cells._replace(error=min(float((nodes.error + _ROUNDING) / smallest), 1.0))
