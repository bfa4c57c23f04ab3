"""What a transition matrix does in the long run."""

import numpy as np

from hmmvt.kernels.updates.stationary_fit import eliminate, eliminate_each
from hmmvt.parameters.domains import frozen


def stationary_law(transmat: np.ndarray) -> np.ndarray | None:
    """Find the stationary law if it is unique and reaches every state."""
    law = np.empty(len(transmat))
    return frozen(law) if eliminate(np.array(transmat, order="C"), law) else None


def absorbed_shares(transmat: np.ndarray, startprob: np.ndarray) -> np.ndarray:
    """Find the stationary law that `startprob` leads to, in a chain with several classes."""
    from scipy.sparse.csgraph import connected_components

    allowed, K = transmat > 0, len(transmat)
    n_classes, classes = connected_components(allowed, connection="strong")
    leaks = (allowed & (classes[:, None] != classes)).any(axis=1)
    passing = np.isin(classes, classes[leaks])
    staying = np.eye(passing.sum()) - transmat[np.ix_(passing, passing)]
    np.fill_diagonal(staying, (transmat * (1 - np.eye(K))).sum(1)[passing])
    visits = np.linalg.solve(staying.T, startprob[passing])
    arrivals = startprob + visits @ transmat[passing]
    shares = np.zeros(K)
    for closed in np.setdiff1d(np.arange(n_classes), classes[leaks]):
        members = classes == closed
        within = equilibria(transmat[np.ix_(members, members)][None])[0]
        shares[members] = arrivals[members].sum() * within
    return frozen(shares / shares.sum())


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


def equilibria(rates: np.ndarray) -> np.ndarray:
    """Find the stationary laws (m, K) under irreducible `rates` (m, K, K)."""
    eliminate_each(np.array(rates, order="C"), laws := np.empty(rates.shape[:2]))
    return laws


def equilibrium_counts(rates: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give jumps and expected jumps (m, K, K) that stand for stationary `first` states (m, K).

    Their difference is the gradient by the log `rates`. A state's share is a sum over the spanning
    trees that lead to it, of the product of their rates, over the total for all states. So the
    chance that a tree holds an edge, times its K - 1 edges, bounds the curvature as well.
    """
    K, laws = rates.shape[1], equilibria(rates)
    leaving = rates.sum(axis=2)
    pace = (laws * leaving).sum(axis=1)[:, None, None] + 1e-300
    inverse = np.linalg.inv(leaving[..., None] * np.eye(K) - rates + pace * laws[:, None])
    potential = np.einsum("mjr,mr->mj", inverse, first / laws)
    gradient = laws[..., None] * rates * (potential[:, None] - potential[..., None])
    in_tree = rates * np.maximum(inverse.diagonal(0, 1, 2)[..., None] - inverse.mT, 0.0)
    expected = np.maximum((K - 1) * in_tree * first.sum(axis=1)[:, None, None], -gradient)
    return expected + gradient, expected
