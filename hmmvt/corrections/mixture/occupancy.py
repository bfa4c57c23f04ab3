"""How the steps of sequences of given lengths fall among a chain's states."""

import numpy as np

from hmmvt.model import HMM


def occupancy(
    truth: HMM, lengths: np.ndarray | None, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the shares (K,) of all steps that are first steps, and later steps, in each state.

    `lengths` None is one endless sequence. `weights` are the sequences'.
    """
    if lengths is None:
        return np.zeros(truth.n_states), truth.weights
    weights = np.ones(len(lengths)) if weights is None else weights
    weights = weights / (weights * lengths).sum()
    first = weights.sum() * truth.startprob
    if truth.stationary or truth.transitions.independent:
        return first, (weights * (lengths - 1)).sum() * truth.weights
    return first, truth.operator.later_visits(lengths, weights)
