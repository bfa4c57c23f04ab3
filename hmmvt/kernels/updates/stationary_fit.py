"""The stationary law, and the likeliest transition matrix when first states are drawn from it.

The law responds to a change in the matrix through the inverse of I - A, and `potential` is that
inverse applied to the first states' excess over the law.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.packing import Arrays

_MOST_TRIALS = 200
_LONGEST_STEP = 4.0  # in log-odds
_ROUNDING = 1e-15


@kernel
def eliminate(matrix: np.ndarray, law: np.ndarray) -> bool:
    """Fill `law` (K,), overwriting `matrix`. Tell whether the chain is irreducible.

    The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so even the rarest
    state's share has full relative accuracy.
    """
    n_states, irreducible = law.size, True
    for last in range(n_states - 1, 0, -1):
        leaving = 0.0
        for j in range(last):
            leaving += matrix[last, j]
        if leaving == 0.0:
            leaving, irreducible = 1e-300, False
        for i in range(last):
            matrix[i, last] /= leaving
            share = matrix[i, last]
            if share > 0.0:
                for j in range(last):
                    matrix[i, j] += share * matrix[last, j]
    law[0] = 1.0
    for j in range(1, n_states):
        arriving = 0.0
        for i in range(j):
            arriving += law[i] * matrix[i, j]
        irreducible &= 0.0 < arriving < np.inf
        law[j] = arriving
        for i in range(j + 1):
            law[i] /= 1.0 + arriving
    return irreducible


@kernel
def eliminate_each(matrices: np.ndarray, laws: np.ndarray) -> None:
    """Fill `laws` (m, K), overwriting `matrices` (m, K, K), which may hold rates."""
    for index in range(len(laws)):
        eliminate(matrices[index], laws[index])


@inlined
def _objective(
    transmat: np.ndarray, moves: np.ndarray, first: np.ndarray, work: np.ndarray, law: np.ndarray
) -> float:
    """Compute what `climb` maximises, and fill `law`."""
    total = 0.0
    for i in range(law.size):
        for j in range(law.size):
            work[i, j] = transmat[i, j]
            if moves[i, j] > 0.0:
                total += moves[i, j] * np.log(transmat[i, j])
    if not eliminate(work, law):
        return -np.inf
    for i in range(law.size):
        total += first[i] * np.log(law[i])
    return total


@inlined
def _invert_generator(transmat: np.ndarray, pinned: int, out: np.ndarray) -> bool:
    """Invert I - `transmat` on all states but the `pinned` one, whose entries are 0."""
    n_states = len(out)
    for i in range(n_states):
        leaving = 0.0  # from the other entries, so that very sticky states lose no accuracy
        for j in range(n_states):
            leaving += transmat[i, j] * (j != i)
            out[i, j] = 0.0 if pinned in (i, j) else -transmat[i, j]
        out[i, i] = leaving * (i != pinned)
    for k in range(n_states):
        if k == pinned:
            continue
        if not out[k, k] > 0.0:
            return False
        pivot, out[k, k] = out[k, k], 1.0
        for j in range(n_states):
            out[k, j] /= pivot
        for i in range(n_states):
            if i != k:
                factor, out[i, k] = out[i, k], 0.0
                for j in range(n_states):
                    out[i, j] -= factor * out[k, j]
    return True


@inlined
def _curve(local: Arrays, first: np.ndarray, way: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with minus the Hessian times `way`, a change in the log-odds."""
    free, inverse, law, potential, room, pulls, flow, law_change, pull_change = local
    n_states, surplus = law.size, 0.0
    for j in range(n_states):
        flow[j] = 0.0
    for i in range(n_states):
        mean = 0.0
        for j in range(n_states):
            mean += free[i, j] * way[i, j] / room[i]
        for j in range(n_states):
            out[i, j] = free[i, j] * (way[i, j] - mean)  # the change in the matrix
            flow[j] += law[i] * out[i, j]
    for j in range(n_states):
        law_change[j] = 0.0
        for i in range(n_states):
            law_change[j] += flow[i] * inverse[i, j]
        surplus += law_change[j]
    for i in range(n_states):
        law_change[i] -= surplus * law[i]
        flow[i] = -first[i] / law[i] * law_change[i] / law[i]
        for j in range(n_states):
            flow[i] += out[i, j] * potential[j]
    for i in range(n_states):
        pull_change[i] = 0.0
        for j in range(n_states):
            pull_change[i] += inverse[i, j] * flow[j]
    for i in range(n_states):
        total = 0.0
        for j in range(n_states):
            change = out[i, j] * law[i] * potential[j]
            change += free[i, j] * (law_change[i] * potential[j] + law[i] * pull_change[j])
            out[i, j], total = out[i, j] * pulls[i] / room[i] - change, total + change
        for j in range(n_states):
            out[i, j] += free[i, j] * total / room[i]


@inlined
def _newton_step(
    local: Arrays, first: np.ndarray, diagonal: np.ndarray, residual: np.ndarray, work: Arrays
) -> float:
    """Solve for the step by conjugate gradients, from the gradient in `residual`; give its gain.

    The Hessian has K**4 entries, but a product with it takes only K**2 operations.
    """
    step, way, curved = work
    n_states, gain, size, first_size, rounding = len(step), 0.0, 1.0, 0.0, 0.0
    for iteration in range(4 * n_states + 8):
        before, size = size, 0.0
        for i in range(n_states):
            for j in range(n_states):
                size += residual[i, j] / diagonal[i, j] * residual[i, j]
                rounding += _ROUNDING**2 * diagonal[i, j] * (iteration == 0)
        first_size = first_size if iteration else size
        # The Hessian is singular, so solving for the gradient's rounding errors would blow them up.
        if iteration and not size > max(1e-14 * first_size, 100 * rounding):
            break
        for i in range(n_states):
            for j in range(n_states):
                carried = size / before * way[i, j] if iteration else 0.0
                way[i, j] = residual[i, j] / diagonal[i, j] + carried
        _curve(local, first, way, curved)
        curvature = 0.0
        for i in range(n_states):
            for j in range(n_states):
                curvature += way[i, j] * curved[i, j]
        if iteration and not curvature > 0.0:
            break
        length = size / curvature if curvature > 0.0 else 1.0
        for i in range(n_states):
            for j in range(n_states):
                step[i, j] = length * way[i, j] + (step[i, j] if iteration else 0.0)
                residual[i, j] -= length * curved[i, j]
        gain += length * size / 2
        if not curvature > 0.0:
            break
    return gain


@inlined
def _differentiate(
    local: Arrays,
    transmat: np.ndarray,
    moves: np.ndarray,
    first: np.ndarray,
    n_first: float,
    held: np.ndarray,
    diagonal: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fill in the `gradient` by the log-odds, a rough `diagonal` Hessian, and `local`."""
    free, inverse, law, potential, room, pulls = local[:6]
    n_states = law.size
    for i in range(n_states):
        potential[i] = 0.0
        for j in range(n_states):
            potential[i] += inverse[i, j] * (first[j] / law[j] - n_first)
    for i in range(n_states):
        room[i], pulls[i], size = 1e-300, 0.0, law[i] * n_first
        for j in range(n_states):
            free[i, j] = 0.0 if held[i, j] else transmat[i, j]
            gradient[i, j] = moves[i, j] + free[i, j] * law[i] * potential[j] if free[i, j] else 0.0
            room[i] += free[i, j]
            pulls[i] += gradient[i, j]
            size += moves[i, j]
        for j in range(n_states):
            gradient[i, j] -= free[i, j] * pulls[i] / room[i]
            diagonal[i, j] = max(moves[i, j], size * free[i, j], 1e-300)


@kernel
def climb(
    moves: np.ndarray,
    first: np.ndarray,
    held: np.ndarray,
    current: np.ndarray,
    transmat: np.ndarray,
    matrices: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Maximise sum(moves * log(A)) + sum(first * log(stationary law of A)), by Newton's method.

    It begins at `transmat`, or at `current` if that is better, and leaves the result in
    `transmat`. Zeros stay zero. `matrices` (8, K, K) and `vectors` (7, K) are scratch.
    """
    free, inverse, diagonal, gradient = matrices[0], matrices[1], matrices[2], matrices[3]
    step, way, work, trial = matrices[4], matrices[5], matrices[6], matrices[7]
    law, potential, room, pulls = vectors[0], vectors[1], vectors[2], vectors[3]
    local = free, inverse, law, potential, room, pulls, vectors[4], vectors[5], vectors[6]
    n_states, n_first, share, gain = law.size, 0.0, 0.0, np.inf
    for i in range(n_states):
        n_first += first[i]
        for j in range(n_states):
            trial[i, j] = transmat[i, j]
    best = -np.inf
    for attempt in range(_MOST_TRIALS):
        value = _objective(trial, moves, first, work, vectors[4])
        # The first two trials are the two starting points.
        accepted = value >= best - _ROUNDING * abs(value) and value > -np.inf
        if accepted:
            best = value
            for i in range(n_states):
                law[i] = vectors[4, i]
                for j in range(n_states):
                    transmat[i, j] = trial[i, j]
        if attempt == 0:
            for i in range(n_states):
                for j in range(n_states):
                    trial[i, j] = current[i, j]
            continue
        if best == -np.inf or (share * gain < _ROUNDING * abs(best) and attempt > 1):
            return
        share /= 4
        if accepted or attempt == 1:
            pinned = 0
            for i in range(n_states):
                pinned = i if law[i] > law[pinned] else pinned
            if not _invert_generator(transmat, pinned, inverse):
                return  # nearly reducible, so the law no longer responds
            _differentiate(local, transmat, moves, first, n_first, held, diagonal, gradient)
            gain, share = _newton_step(local, first, diagonal, gradient, (step, way, work)), 1.0
            for i in range(n_states):
                for j in range(n_states):
                    share = min(share, _LONGEST_STEP / abs(step[i, j]))
            if not 0.0 < gain < np.inf:
                return
        for i in range(n_states):
            total = 0.0
            for j in range(n_states):
                trial[i, j] = free[i, j] * np.exp(share * step[i, j])
                total += trial[i, j]
            for j in range(n_states):
                trial[i, j] = trial[i, j] * (room[i] / total) if free[i, j] else transmat[i, j]
