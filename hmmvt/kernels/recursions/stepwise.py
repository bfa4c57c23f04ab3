"""Plain loops over the steps, for questions that are asked too seldom to be worth vector lanes.

Each takes the steps from `low` on for which it has `matrices` (m, K, K), where a step's matrix
leads into it. `opens` (n + 1,) marks the steps that begin a sequence, and the end of the data.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel


@inlined
def _pick(cumulative: np.ndarray, uniform: float) -> int:
    chosen, level = 0, uniform * cumulative[-1]
    for k in range(cumulative.size - 1):
        chosen += cumulative[k] <= level
    return chosen


@kernel
def walk(
    matrices: np.ndarray,
    low: int,
    opens: np.ndarray,
    uniforms: np.ndarray,
    scratch: np.ndarray,
    path: np.ndarray,
) -> None:
    """Draw each state of `path` (n,) from the one before, unless it opens a sequence."""
    for step in range(low, low + len(matrices)):
        if not opens[step]:
            total, source = 0.0, path[step - 1]
            for k in range(scratch.size):
                total += matrices[step - low, source, k]
                scratch[k] = total
            path[step] = _pick(scratch, uniforms[step])


@kernel
def walk_back(
    log_matrices: np.ndarray,
    low: int,
    opens: np.ndarray,
    log_filter: np.ndarray,
    uniforms: np.ndarray,
    scratch: np.ndarray,
    path: np.ndarray,
) -> None:
    """Draw the state before each step from its posterior, given the state in `path` (n,)."""
    for step in range(low + len(log_matrices) - 1, low - 1, -1):
        peak, total = -np.inf, 0.0
        for k in range(scratch.size):
            onward = 0.0 if opens[step] else log_matrices[step - low, k, path[step]]
            scratch[k] = log_filter[step - 1, k] + onward
            peak = max(peak, scratch[k])
        for k in range(scratch.size):
            total += np.exp(scratch[k] - peak)
            scratch[k] = total
        path[step - 1] = _pick(scratch, uniforms[step - 1])


@kernel
def pass_messages(
    log_matrices: np.ndarray,
    low: int,
    opens: np.ndarray,
    log_density: np.ndarray,
    forwards: bool,
    out: np.ndarray,
) -> None:
    """Fill `out` (n, K) with what the steps on one side say of each state, as log-weights.

    A step's own density is left out. The rows at which the messages set out must be filled in.
    To go backwards, the matrices must be transposed. The data must be possible.
    """
    n_states, count = out.shape[1], len(log_matrices)
    for done in range(count):
        index = done if forwards else count - 1 - done
        if opens[low + index]:
            continue
        source, target = low + index - forwards, low + index - (not forwards)
        level = -np.inf
        for k in range(n_states):
            level = max(level, out[source, k] + log_density[source, k])
        for j in range(n_states):
            peak, total = -np.inf, 0.0
            for k in range(n_states):
                term = out[source, k] + log_density[source, k] - level + log_matrices[index, k, j]
                if term > peak:
                    peak, total = term, total * np.exp(peak - term) + 1.0
                elif term > -np.inf:
                    total += np.exp(term - peak)
            out[target, j] = peak + np.log(total)
