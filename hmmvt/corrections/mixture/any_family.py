"""Sums over the cells for any family: discrete, or continuous with one feature."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from hmmvt.corrections.base import Undecodable
from hmmvt.corrections.mixture.cells import (
    NO_MASS,
    CellSums,
    Decoder,
    NotExact,
    boundaries,
    log_density,
    sums_over_points,
)
from hmmvt.corrections.mixture.nodes import Nodes, weighted_nodes
from hmmvt.emissions.base import Emission
from hmmvt.emissions.support import BadValue


def sums_by_nodes(decoder: Decoder, truth: Emission, mix: np.ndarray, most: int) -> CellSums:
    """Sum over `decoder`'s cells, for data from `truth`'s states with the weights `mix`."""
    reader, weights = decoder
    X, mass, error = decodable_nodes(
        reader, truth, mix, partial(boundaries, decoder), most, weights
    )
    cells = sums_over_points(decoder, X, mass @ mix)[0]
    # All the misplaced mass might belong to the smallest cell.
    smallest = cells.mass[cells.mass > NO_MASS * mix.sum()].min() / mix.sum()
    return cells._replace(error=min(float((error + NO_MASS) / smallest), 1.0))


def decodable_nodes(
    reader: Emission,
    truth: Emission,
    mix: np.ndarray,
    find_breaks: Callable[[np.ndarray], np.ndarray],
    most: int,
    log_weights: np.ndarray | float = 0.0,
) -> Nodes:
    """Give nodes for `truth`'s states with the weights `mix`, in `reader`'s encoding.

    For a continuous family, `find_breaks(grid)` says where the integrand is not smooth.
    """
    nodes = weighted_nodes(truth, most_points=most)
    if truth.support is not None and not truth.support.integer:
        if reader.support is not None and reader.support.integer:
            raise Undecodable
        grid, kinks = nodes.points[:, 0], np.zeros(0)
        if reader is not truth:
            with suppress(NotExact):  # the decoder may have detail where the truth has none
                kinks = weighted_nodes(reader, most_points=most).points[::4, 0]
            grid = np.union1d(grid, kinks[(kinks > grid[0]) & (kinks < grid[-1])])
        nodes = weighted_nodes(truth, np.r_[find_breaks(grid), kinks])
    used = nodes.mass @ mix > 0
    X, mass = nodes.points[used], nodes.mass[used]
    if type(truth) is not type(reader) or truth.settings != reader.settings:
        whole = truth.support is not None and truth.support.integer
        try:
            X = reader.encode(truth.decode(X.astype(np.int64) if whole else X)).astype(np.float64)
        except BadValue as bad:
            raise Undecodable(f"the value {bad.value!r} {bad.reason}") from None
    possible = (log_density(reader, X) + log_weights).max(axis=1) > -np.inf
    if (mass[~possible] @ mix).sum() > nodes.error + NO_MASS:
        raise Undecodable
    return Nodes(X[possible], mass[possible], nodes.error)
