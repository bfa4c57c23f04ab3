"""The arguments of `HMM` that describe its chain, checked."""

from typing import Any

from hmmvt.parameters.domains import SIMPLEX, as_parameter
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.clusters import Clusters
from hmmvt.transitions.initial import FreeLaw, InitialLaw, StationaryLaw
from hmmvt.transitions.logit import Logit, LogitMixture
from hmmvt.transitions.markov import Markov
from hmmvt.transitions.mixture import Mixture
from hmmvt.transitions.sparse import SparseMarkov


def transitions_for(transmat: Any, kind: str | None, n_states: int) -> Transitions:
    """Give the chain that a matrix stands for, of the `kind` asked; or check a given chain."""
    if isinstance(kind, type):
        raise ValueError(f"chain must be an instance, such as {kind.__name__}(...), not the class")
    if kind not in (None, "iid", "markov"):
        raise ValueError(f"chain must be 'iid', 'markov' or None, not {kind!r}")
    if isinstance(transmat, Transitions):
        if transmat.n_states != n_states:
            raise ValueError(
                f"the emission has {n_states} states, but the chain has {transmat.n_states}"
            )
        if kind is None or (kind == "iid") == transmat.independent:
            return transmat
        if isinstance(transmat, Logit):
            return (LogitMixture if kind == "iid" else Logit)(**transmat.arguments)
        transmat = transmat.transmat
    matrix = transmat if hasattr(transmat, "toarray") else as_parameter("transmat", transmat)
    if matrix.shape != (n_states, n_states):
        raise ValueError(
            f"the emission has {n_states} states, so transmat must have shape "
            f"{(n_states, n_states)}, but it has shape {matrix.shape}"
        )
    if hasattr(matrix, "toarray"):
        if kind != "iid" and (sparse := SparseMarkov.of(matrix)) is not None:
            return sparse
        matrix = as_parameter("transmat", matrix.toarray())
    if kind is None:
        matrix = SIMPLEX.checked("transmat", matrix)
        kind = "iid" if (matrix == matrix[0]).all() else "markov"
    return Mixture(matrix) if kind == "iid" else Markov(matrix)


def initial_law(startprob: object, transitions: Transitions) -> InitialLaw:
    """Give the law of the first state, from a vector or "stationary"; or check a given law."""
    if isinstance(startprob, InitialLaw):
        if startprob.n_clusters != transitions.cluster_of_state[-1] + 1:
            raise ValueError(
                "a model with clusters needs a chain for each, so replace a parameter such as "
                "'cluster0.transmat', or build it anew with HMM.clustered"
            )
        if (size := len(startprob.probabilities(transitions))) != transitions.n_states:
            raise ValueError(f"the chain has {transitions.n_states} states, but its start {size}")
        return startprob
    if isinstance(transitions, Clusters):
        raise ValueError("clusters need their weights, so build the model with HMM.clustered")
    if isinstance(startprob, str):
        if startprob != "stationary":
            raise ValueError(f"startprob must be a vector or 'stationary', not {startprob!r}")
        _ = transitions.stationary_law  # which refuses a chain that has none
        return StationaryLaw()
    vector, K = as_parameter("startprob", startprob), transitions.n_states
    if vector.shape != (K,):
        raise ValueError(
            f"transmat has shape {(K, K)}, so startprob must have shape {(K,)}, but it has shape "
            f"{vector.shape}"
        )
    return FreeLaw(startprob=vector)
