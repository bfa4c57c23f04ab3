"""The likeliest transition matrix when first states are drawn from its stationary law."""

import numpy as np

from hmmvt.chain import log_of, stationary_law
from hmmvt.parameters.domains import SIMPLEX

_MOST_ITERATIONS = 300
_TOLERANCE = 1e-11
_ROUNDING = 1e-15


def start_gradient(transmat: np.ndarray, law: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Differentiate sum(first * log(law)) by `transmat` (K, K), up to a constant in each row."""
    # Built from the off-diagonal entries alone, so that very sticky states lose no accuracy.
    generator = np.diag(transmat.diagonal()) - transmat
    generator -= np.diag(generator.sum(axis=1))
    wanted = first / law - first.sum()
    pinned = np.arange(len(law)) != law.argmax()
    potential = np.zeros(len(law))
    potential[pinned] = np.linalg.solve(generator[np.ix_(pinned, pinned)], wanted[pinned])
    return law[:, None] * potential


def _objective(
    transmat: np.ndarray, moves: np.ndarray, first: np.ndarray
) -> tuple[float, np.ndarray]:
    law, used = stationary_law(transmat), moves > 0
    if law is None:
        return -np.inf, first
    return float((moves[used] * log_of(transmat[used])).sum() + first @ np.log(law)), law


def stationary_fit(
    counted: np.ndarray, current: np.ndarray, moves: np.ndarray, first: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Maximise sum(moves * log(A)) + sum(first * log(stationary law of A)).

    The climb begins at `counted`, the maximum without the second term, or at `current` if that is
    better. Each step adds the gradient of the second term to the counts (Baum and Eagon's form),
    which keeps zeros at zero and is almost exact when there are few sequences.
    """
    candidates = [(*_objective(matrix, moves, first), matrix) for matrix in (counted, current)]
    best, law, transmat = max(candidates, key=lambda candidate: candidate[0])
    share = 1.0
    for _ in range(_MOST_ITERATIONS):
        try:
            gradient = start_gradient(transmat, law, first)
        except np.linalg.LinAlgError:  # nearly reducible, so the law no longer responds
            break
        lowest = np.where(transmat > 0, gradient, np.inf).min(axis=1, keepdims=True)
        step = SIMPLEX.hold(moves + transmat * (gradient - lowest), transmat, held) - transmat
        # Where one step overshoots so does the next, so the search starts near where it ended.
        share = min(2 * share, 1.0)
        length, noise = np.abs(step).max(), _ROUNDING * abs(best)
        while share * length > _TOLERANCE:
            value, new_law = _objective(transmat + share * step, moves, first)
            if value >= best - noise:
                break
            share /= 2
        else:
            break
        stalled = share < 1 and value <= best + noise
        best, law, transmat = value, new_law, transmat + share * step
        if stalled:
            break
    return transmat
