"""How the steps of sequences of given lengths fall among a chain's states."""

import numpy as np

from hmmvt.model import HMM
from hmmvt.transitions.stays.operator import StayOperator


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
    if isinstance(truth.operator, StayOperator):
        lasting = np.bincount(lengths, weights)[::-1].cumsum()[::-1][2:]
        return first, lasting @ truth.operator.laws_ahead(None, int(lengths.max()))[1:]
    distinct, which = np.unique(lengths, return_inverse=True)
    law, visits, later = truth.startprob, np.zeros(truth.n_states), np.zeros(truth.n_states)
    gaps = np.diff(distinct, prepend=1).tolist()
    for gap, weight in zip(gaps, np.bincount(which, weights), strict=True):
        # By doubling: `power` is P^m, and `total` is P + ... + P^m.
        power = total = truth.transmat
        while gap:
            if gap & 1:
                law, visits = law @ power, visits + law @ total
            if gap := gap >> 1:
                power, total = power @ power, total + power @ total
        later += weight * visits
    return first, later
