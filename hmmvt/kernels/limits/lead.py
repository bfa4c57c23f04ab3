"""The law of one Viterbi score's lead over the other, in a chain of two states.

Masses have a true state as one axis. Those of excursions have the four origins as the last: the
low end in each state, then the high end in each.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel

# Above the rounding of a sum of log-densities, and below the decoder's margin for ties.
SAME_PLACE = 1e-12


@inlined
def _spill(place: float, reach: float, mass: np.ndarray, moments: np.ndarray) -> None:
    """Add `mass` (8,) to the `moments` (cells, powers, 8) about the middle of its cell."""
    scaled = (place + reach) / (2 * reach) * len(moments)
    cell, power = int(scaled), 1.0
    for degree in range(moments.shape[1]):
        for j in range(8):
            moments[cell, degree, j] += power * mass[j]
        power *= scaled - cell - 0.5


@kernel
def follow_atoms(
    steps: np.ndarray,
    step_mass: np.ndarray,
    atomic: np.ndarray,
    transmat: np.ndarray,
    sign: float,
    reach: float,
    faint: float,
    budget: int,
    table: np.ndarray,
    places: np.ndarray,
    waiting: np.ndarray,
    visits: np.ndarray,
    moments: np.ndarray,
    exits: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Follow the mass `waiting` at the two ends until it exits, or is too `faint` to follow.

    It moves by x -> sign * x + step. `visits` gets what passed through each of the `places`,
    `exits` (2, 8) what reached an end, and `moments` the rest. `table` is a hash table of zeros,
    longer than `places`. Gives the number of places.
    """
    count, busy, leaving, moved = 2, True, scratch[0], scratch[1]
    while busy:
        busy, atom = False, -1
        while atom + 1 < count:
            atom, total = atom + 1, 0.0
            for j in range(8):
                total += waiting[atom, j]
            if total <= faint or (budget <= 0 and atom > 1):
                continue
            busy, budget = True, budget - len(steps)
            for j in range(8):
                leaving[j] = (
                    transmat[j >> 2, 0] * waiting[atom, j & 3]
                    + transmat[j >> 2, 1] * waiting[atom, 4 + (j & 3)]
                )
            for j in range(8):
                visits[atom, j] += waiting[atom, j]
                waiting[atom, j] = 0.0
            for k in range(len(steps)):
                place, total = sign * places[atom] + steps[k], 0.0
                for j in range(8):
                    moved[j] = leaving[j] * step_mass[k, j >> 2]
                    total += moved[j]
                if abs(place) >= reach - SAME_PLACE:
                    for j in range(8):
                        exits[int(place > 0), j] += moved[j]
                    continue
                target = 0
                if atomic[k]:
                    slot = int((place + reach) / SAME_PLACE + 0.5) % len(table)
                    while table[slot] and abs(places[table[slot]] - place) > SAME_PLACE:
                        slot = (slot + 1) % len(table)
                    if not table[slot] and total > faint / 4 and count < len(places):
                        table[slot], places[count], count = count, place, count + 1
                    target = table[slot]
                if target:
                    for j in range(8):
                        waiting[target, j] += moved[j]
                else:
                    _spill(place, reach, moved, moments)
    for atom in range(2, count):
        _spill(places[atom], reach, waiting[atom], moments)
    return count


@kernel
def solve_dominant(matrix: np.ndarray, sides: np.ndarray) -> None:
    """Overwrite `sides` (n, r) with the solution, for a `matrix` that needs no pivoting.

    LAPACK would wake its threads, which spin against ours, and would not skip the zeros.
    """
    n = len(matrix)
    for pivot in range(n):
        stop = n
        while stop > pivot + 1 and matrix[pivot, stop - 1] == 0:
            stop -= 1
        for row in range(pivot + 1, n):
            if matrix[row, pivot] != 0:
                factor = matrix[row, pivot] / matrix[pivot, pivot]
                below, above = matrix[row, pivot + 1 : stop], matrix[pivot, pivot + 1 : stop]
                for j in range(len(below)):
                    below[j] -= factor * above[j]
                for j in range(sides.shape[1]):
                    sides[row, j] -= factor * sides[pivot, j]
    for pivot in range(n - 1, -1, -1):
        for j in range(sides.shape[1]):
            total = sides[pivot, j]
            for column in range(pivot + 1, n):
                total -= matrix[pivot, column] * sides[column, j]
            sides[pivot, j] = total / matrix[pivot, pivot]


@kernel
def add_chances(
    steps: np.ndarray,
    shifts: np.ndarray,
    shift_mass: np.ndarray,
    places: np.ndarray,
    atoms_above: np.ndarray,
    tails: np.ndarray,
    reach: float,
    out: np.ndarray,
) -> None:
    """Add to `out` (m, 2) the chance that step + shift + X > 0, for each of the ascending `steps`.

    X has atoms at the ascending `places`, with `atoms_above[i]` from the i-th on. The rest of it
    lies within `reach` of zero, and `tails` (cells + 2, powers, 2) gives its mass above a point as
    a polynomial about the middle of the point's cell. The outer two cells are constant.
    """
    n_cells = len(tails) - 2
    for i in range(len(shifts)):
        first = len(places)
        for k in range(len(steps)):
            level = -steps[k] - shifts[i]
            while first and places[first - 1] > level:
                first -= 1
            scaled = (level + reach) / (2 * reach) * n_cells + 1
            scaled = scaled if scaled > 0 else 0.0
            scaled = scaled if scaled < n_cells + 1 else n_cells + 1.0
            cell, low, high = int(scaled), 0.0, 0.0
            for degree in range(tails.shape[1] - 1, -1, -1):
                low = low * (scaled - cell - 0.5) + tails[cell, degree, 0]
                high = high * (scaled - cell - 0.5) + tails[cell, degree, 1]
            out[k, 0] += shift_mass[i, 0] * (low + atoms_above[first, 0])
            out[k, 1] += shift_mass[i, 1] * (high + atoms_above[first, 1])
