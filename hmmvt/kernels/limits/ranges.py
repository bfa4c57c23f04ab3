"""Sums over ranges of sorted values, in O(log n), and a Gaussian mixture's cells as such ranges.

Plain prefix sums of squares cancel badly when the data, or one cluster of them, lie far from
zero. So the partial sums form a binary tree, and each node keeps them about a centre of its own:
its row holds (count, sum of gaps, sum of squared gaps, centre).
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.limits.envelope import next_piece, winner

LEAF = 128  # values in a leaf of the tree


@inlined
def _add_values(values: np.ndarray, low: int, high: int, row: np.ndarray) -> None:
    first, second, centre = 0.0, 0.0, row[3]
    for i in range(low, high):
        gap = values[np.uint64(i)] - centre
        first += gap
        second += gap * gap
    row[0] += high - low
    row[1] += first
    row[2] += second


@inlined
def _add_node(node: np.ndarray, row: np.ndarray) -> None:
    shift = node[3] - row[3]
    row[0] += node[0]
    row[1] += node[1] + node[0] * shift
    row[2] += node[2] + shift * (2 * node[1] + node[0] * shift)


@kernel
def build_tree(values: np.ndarray, tree: np.ndarray) -> None:
    """Fill the zeros `tree` (2 * (n // LEAF), 4). Node i has the children 2i and 2i + 1."""
    n_leaves = len(tree) // 2
    for leaf in range(n_leaves):
        tree[n_leaves + leaf, 3] = values[leaf * LEAF + LEAF // 2]
        _add_values(values, leaf * LEAF, (leaf + 1) * LEAF, tree[n_leaves + leaf])
    for node in range(n_leaves - 1, 0, -1):
        tree[node, 3] = (tree[2 * node, 3] + tree[2 * node + 1, 3]) / 2
        _add_node(tree[2 * node], tree[node])
        _add_node(tree[2 * node + 1], tree[node])


@inlined
def _add_range(values: np.ndarray, tree: np.ndarray, low: int, high: int, row: np.ndarray) -> None:
    left, right = -(-low // LEAF), high // LEAF
    if left >= right:
        _add_values(values, low, high, row)
        return
    _add_values(values, low, left * LEAF, row)
    _add_values(values, right * LEAF, high, row)
    left, right = left + len(tree) // 2, right + len(tree) // 2
    while left < right:
        if left & 1:
            _add_node(tree[left], row)
        if right & 1:
            _add_node(tree[right - 1], row)
        left, right = (left + 1) // 2, right // 2


@inlined
def _count_below(values: np.ndarray, bound: float, inclusive: bool) -> int:
    low, high = 0, values.size
    while low < high:
        middle = (low + high) // 2
        if values[middle] < bound or (inclusive and values[middle] == bound):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def sum_cells(
    values: np.ndarray,
    tree: np.ndarray,
    peaks: np.ndarray,
    centres: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each state's values to its row of `out` (K, 4), about the centre in that row.

    The scores are as in `envelope`.
    """
    done, last = 0, np.float64(values[-1])
    while done < values.size:
        # A value on a boundary is scored as the decoder would score it, with all that equal it.
        start = np.float64(values[done])
        stop = _count_below(values, start, True)
        _add_range(values, tree, done, stop, out[winner(peaks, centres, factors, start)])
        state, end = next_piece(peaks, centres, factors, start, last)
        done = _count_below(values, end, False)
        while done > stop and winner(peaks, centres, factors, values[done - 1]) != state:
            done = _count_below(values, values[done - 1], False)
        done = max(done, stop)
        _add_range(values, tree, stop, done, out[state])
