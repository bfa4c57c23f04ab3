"""A transition matrix packed for the kernels, and its products with a vector of states.

Target states come in groups of `GROUP`, and each group lists only the sources that reach it. So
one loop serves dense matrices, with every register busy, and sparse ones, at a cost per non-zero.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.simd.vector import Vector, broadcast, load, maximum, multiply_add, store

GROUP = 4
# Kernels take a tuple `size`. If it is not empty, its length is K, which the compiler then knows
# (see `vector.local`). That is allowed up to this K, and such matrices list all their entries.
MOST_UNROLLED = 12
# Knowing K halves the time of a pass with few states, and the wheel carries those kernels.
# With more states it saves a tenth or two, which only long data can set against compiling.
_FEW_STATES, _WORTH_UNROLLING, _WORTH_UNROLLING_MORE = 5, 1 << 13, 1 << 18

Size = tuple[int, ...]
Arrays = tuple[np.ndarray, ...]
SizedPacked = tuple[Size, np.ndarray, np.ndarray, np.ndarray]  # (size, *packed)
StepArguments = tuple[SizedPacked, Arrays]
Accumulate = Callable[[Vector, Vector, float, Vector], Vector]


class Packed(NamedTuple):
    """Entries `bounds[g]` to `bounds[g + 1]` lead into the targets of group g."""

    bounds: np.ndarray  # (groups + 1,)
    sources: np.ndarray  # (entries,)
    weights: np.ndarray  # (entries, GROUP)


def unrolled_size(n_states: int, n_steps: int) -> Size:
    """Choose the kernels' argument `size`, for data of `n_steps` in all."""
    least = _WORTH_UNROLLING if n_states <= _FEW_STATES else _WORTH_UNROLLING_MORE
    return (0,) * n_states if n_steps >= least and 1 < n_states <= MOST_UNROLLED else ()


def padded(n_states: int) -> int:
    """Round a number of states up to whole groups."""
    return -(-n_states // GROUP) * GROUP


@cache
def _every_entry(n_states: int) -> tuple[Packed, np.ndarray, np.ndarray]:
    """Pack a matrix of ones; also index the flat matrix by packed place, and the reverse."""
    n_groups, states = padded(n_states) // GROUP, np.arange(n_states)
    sources = np.tile(states, n_groups)
    targets = GROUP * np.repeat(np.arange(n_groups), n_states)[:, None] + np.arange(GROUP)
    ones = Packed(n_states * np.arange(n_groups + 1), sources, 1.0 * (targets < n_states))
    places = (states // GROUP * n_states + states[:, None]) * GROUP + states % GROUP
    return ones, n_states * sources[:, None] + targets % n_states, places


def pack(matrix: np.ndarray) -> Packed:
    """Pack a (source, target) matrix of probabilities."""
    n_states = len(matrix)
    if n_states <= MOST_UNROLLED:
        ones, places, _ = _every_entry(n_states)
        return Packed(ones.bounds, ones.sources, matrix.take(places) * ones.weights)
    grouped = np.zeros((n_states, padded(n_states) // GROUP, GROUP))
    grouped.reshape(n_states, -1)[:, :n_states] = matrix
    # The four flags of a group, read as one integer.
    reached = (grouped > 0).view(np.uint32)[..., 0] > 0
    reached[0] |= ~reached.any(axis=0)  # no group is empty, so sums over groups are simple
    groups, sources = np.nonzero(reached.T)
    bounds = np.searchsorted(groups, np.arange(grouped.shape[1] + 1))
    return Packed(bounds, np.ascontiguousarray(sources), grouped[sources, groups])


def pack_arcs(
    sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, n_states: int
) -> tuple[Packed, np.ndarray]:
    """Do as `pack` does from a list of arcs; also give their flat places in the packed weights."""
    n_groups, groups = padded(n_states) // GROUP, targets.astype(np.int64) // GROUP
    empty = np.flatnonzero(np.bincount(groups, minlength=n_groups) == 0)
    keys, entry = np.unique(np.append(groups * n_states + sources, empty * n_states), False, True)
    places, packed = entry[: len(targets)] * GROUP + targets % GROUP, np.zeros((len(keys), GROUP))
    packed.ravel()[places] = weights
    bounds = keys.searchsorted(n_states * np.arange(n_groups + 1))
    return Packed(bounds, keys % n_states, packed), places


def unpack(packed: Packed, values: np.ndarray, n_states: int) -> np.ndarray:
    """Spread `values`, shaped like `packed.weights`, over a (source, target) matrix."""
    if n_states <= MOST_UNROLLED:
        return values.take(_every_entry(n_states)[2])
    n_groups = len(packed.bounds) - 1
    if len(values) == n_groups * n_states:
        grouped = values.reshape(n_groups, n_states, GROUP).swapaxes(0, 1)
    else:
        grouped = np.zeros((n_states, n_groups, GROUP), values.dtype)
        grouped[packed.sources, np.repeat(np.arange(n_groups), np.diff(packed.bounds))] = values
    return np.ascontiguousarray(grouped.reshape(n_states, -1)[:, :n_states])


@inlined
def entries(matrix: SizedPacked, group: int) -> tuple[int, int]:
    """Give the first entry into a group, and their number."""
    size, bounds = matrix[0], matrix[1]
    if len(size):
        return group * len(size), len(size)
    return bounds[np.uint64(group)], bounds[np.uint64(group + 1)] - bounds[np.uint64(group)]


@inlined
def entry_at(matrix: SizedPacked, first: int, index: int) -> tuple[np.uint64, int]:
    """Give a group's entry number `index`, and the state that it leads from."""
    entry = np.uint64(first + index)
    return entry, index if len(matrix[0]) else matrix[2][entry]


@inlined
def _add_product(total: Vector, value: Vector, weight: float, one: Vector) -> Vector:
    return total + value * weight


@inlined
def _keep_larger_sum(best: Vector, value: Vector, weight: float, one: Vector) -> Vector:
    return maximum(multiply_add(value, one, weight), best)


@inlined
def _into_group(
    add: Accumulate, empty: float, matrix: SizedPacked, state: np.ndarray, out: np.ndarray, g: int
) -> None:
    # A 1 that the compiler cannot see through makes sums into fused multiply-adds. Those run on
    # other units than maxima do, on processors where additions would not.
    weights, one = matrix[3], broadcast(min(len(matrix[3]), 1))
    a = b = c = d = broadcast(empty)
    first, count = entries(matrix, g)
    for index in range(count):
        entry, source = entry_at(matrix, first, index)
        value = load(state, source, 0)
        a, b = add(a, value, weights[entry, 0], one), add(b, value, weights[entry, 1], one)
        c, d = add(c, value, weights[entry, 2], one), add(d, value, weights[entry, 3], one)
    store(out, g * GROUP, 0, a)
    store(out, g * GROUP + 1, 0, b)
    store(out, g * GROUP + 2, 0, c)
    store(out, g * GROUP + 3, 0, d)


@inlined
def _product(
    add: Accumulate, empty: float, matrix: SizedPacked, state: np.ndarray, out: np.ndarray
) -> None:
    # For one K the last group stands apart, so that the compiler drops the work on its padding.
    n_looped = len(out) // GROUP - (len(matrix[0]) > 0)
    for group in range(n_looped):
        _into_group(add, empty, matrix, state, out, group)
    if len(matrix[0]):
        _into_group(add, empty, matrix, state, out, n_looped)


@inlined
def sum_product(matrix: SizedPacked, state: np.ndarray, out: np.ndarray) -> None:
    """Set out[j] to the sum over i of state[i] * weight[i, j]."""
    _product(_add_product, -0.0, matrix, state, out)  # unlike 0.0, adding -0.0 is compiled away


@inlined
def max_sum(matrix: SizedPacked, state: np.ndarray, out: np.ndarray) -> None:
    """Set out[j] to the maximum over i of state[i] + weight[i, j]."""
    _product(_keep_larger_sum, -np.inf, matrix, state, out)
