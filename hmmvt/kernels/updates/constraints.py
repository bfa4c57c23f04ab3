"""Turning a proposed vector of parameters into a valid one."""

import numpy as np

from hmmvt.kernels.compiling import kernel

NO_WEIGHT = 1e-14  # of the total: a state or a row with less is within rounding of having no data


@kernel
def constrain(
    vector: np.ndarray,
    current: np.ndarray,
    fields: np.ndarray,
    held: np.ndarray,
    bounds: np.ndarray,
    observed: np.ndarray,
    flags: np.ndarray,
) -> bool:
    """Restore what is `held` or has no value, apply `bounds` (2, P), and normalise probabilities.

    A row of `fields` has a parameter's start and stop; its entries for each state, which is 0 if
    states share it and -1 if it is not the emission's; the length of its rows, if they sum to 1;
    and whether its bounds mean a collapse. The zeros `flags` (3, M) mark the states that
    `observed` (K,) leaves empty, those that collapsed, and the parameters that had no value in
    spite of data. Returns whether there are any of those.
    """
    n_states, total, unfitted = observed.size, 0.0, False
    for k in range(n_states):
        total += observed[k]
    for k in range(n_states):
        flags[0, k] = observed[k] <= NO_WEIGHT * total
    for field in range(len(fields)):
        start, stop = fields[field, 0], fields[field, 1]
        per_state, width, total_proposed = fields[field, 2], fields[field, 3], 0.0
        for i in range(start, stop):
            state = (i - start) // per_state if per_state > 0 else -1
            value = vector[i]
            if flags[0, state] if state >= 0 else (per_state == 0 and total <= 0.0):
                value = np.nan
            elif not (held[i] or abs(value) < np.inf):
                flags[2, field] = unfitted = True
            if not abs(value) < np.inf:
                value = -1.0 if width else current[i]  # probabilities are restored below
            elif not (held[i] or width) and not bounds[0, i] <= value <= bounds[1, i]:
                value = min(max(value, bounds[0, i]), bounds[1, i])
                for k in range(n_states * fields[field, 4]):
                    flags[1, k] |= (k == state or state < 0) and not flags[0, k]
            vector[i] = current[i] if held[i] and not width else value
            total_proposed += max(value, 0.0)
        row = start
        while width and row < stop:
            room, shares, weight = 1.0, 0.0, 0.0
            for i in range(row, row + width):
                weight += max(vector[i], 0.0)
                if held[i] or vector[i] < 0.0:
                    room, vector[i] = room - current[i], -1.0
                else:
                    shares += vector[i]
            idle = shares <= 0.0 or weight <= NO_WEIGHT * total_proposed
            for i in range(row, row + width):
                kept = idle or vector[i] < 0.0
                vector[i] = current[i] if kept else vector[i] / shares * max(room, 0.0)
            row += width
    return unfitted
