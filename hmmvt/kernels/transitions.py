"""A transition matrix packed for the kernels, and its products with a vector of states.

Target states come in groups of `GROUP`, and each group lists only the sources that reach it. So
one loop serves dense matrices, with every register busy, and sparse ones, at a cost per non-zero.
"""

from typing import NamedTuple

import numpy as np

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.vector import Vector, broadcast, load, maximum, store

GROUP = 4


class Packed(NamedTuple):
    """Entries `bounds[g]` to `bounds[g + 1]` lead into the targets of group g."""

    bounds: np.ndarray  # (groups + 1,)
    sources: np.ndarray  # (entries,)
    weights: np.ndarray  # (entries, GROUP)


def padded(n_states: int) -> int:
    """Round a number of states up to whole groups."""
    return -(-n_states // GROUP) * GROUP


def pack(matrix: np.ndarray) -> Packed:
    """Pack a (source, target) matrix of probabilities."""
    n_states = len(matrix)
    grouped = np.zeros((n_states, padded(n_states) // GROUP, GROUP))
    grouped.reshape(n_states, -1)[:, :n_states] = matrix
    # The four flags of a group, read as one integer.
    reached = (grouped > 0).view(np.uint32)[..., 0]
    groups, sources = np.nonzero(reached.T)
    bounds = np.searchsorted(groups, np.arange(grouped.shape[1] + 1))
    return Packed(bounds, np.ascontiguousarray(sources), grouped[sources, groups])


def unpack(packed: Packed, values: np.ndarray, n_states: int) -> np.ndarray:
    """Spread `values`, shaped like `packed.weights`, over a (source, target) matrix."""
    n_groups = len(packed.bounds) - 1
    grouped = np.zeros((n_states, n_groups, GROUP), values.dtype)
    grouped[packed.sources, np.repeat(np.arange(n_groups), np.diff(packed.bounds))] = values
    return np.ascontiguousarray(grouped.reshape(n_states, -1)[:, :n_states])


@inlined
def _store_group(out: np.ndarray, group: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(out, group * GROUP, 0, a)
    store(out, group * GROUP + 1, 0, b)
    store(out, group * GROUP + 2, 0, c)
    store(out, group * GROUP + 3, 0, d)


@inlined
def sum_product(
    bounds: np.ndarray, sources: np.ndarray, weights: np.ndarray, state: np.ndarray, out: np.ndarray
) -> None:
    """Set out[j] to the sum over i of state[i] * weight[i, j]."""
    for group in range(bounds.size - 1):
        a = b = c = d = broadcast(0.0)
        for entry in range(np.uint64(bounds[group]), np.uint64(bounds[group + 1])):
            value = load(state, sources[entry], 0)
            a += value * weights[entry, 0]
            b += value * weights[entry, 1]
            c += value * weights[entry, 2]
            d += value * weights[entry, 3]
        _store_group(out, group, a, b, c, d)


@inlined
def max_sum(
    bounds: np.ndarray, sources: np.ndarray, weights: np.ndarray, state: np.ndarray, out: np.ndarray
) -> None:
    """Set out[j] to the maximum over i of state[i] + weight[i, j]."""
    for group in range(bounds.size - 1):
        a = b = c = d = broadcast(-np.inf)
        for entry in range(np.uint64(bounds[group]), np.uint64(bounds[group + 1])):
            value = load(state, sources[entry], 0)
            a = maximum(a, value + weights[entry, 0])
            b = maximum(b, value + weights[entry, 1])
            c = maximum(c, value + weights[entry, 2])
            d = maximum(d, value + weights[entry, 3])
        _store_group(out, group, a, b, c, d)
