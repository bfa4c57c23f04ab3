"""Reporting on a model with clusters, by reporting on each cluster as a model of its own."""

from collections.abc import Callable

import numpy as np

from hmmvt.model import HMM
from hmmvt.parameters.composite import within
from hmmvt.parameters.parametric import Arrays


def share_of(model: HMM, cluster: int, arrays: Arrays) -> dict[str, np.ndarray]:
    """Turn arrays like a model's quantities into arrays like those of one of its clusters."""
    (prefix, states, *_), emission = model.cluster_parts[cluster], model.emission
    rows = emission.of_state[states]
    rows = np.unique(rows) if model.clusters[cluster].emission.has_ties else rows
    emitted = {n: arrays[n] if n in emission.shared else arrays[n][rows] for n in emission.domains}
    return emitted | within(prefix, arrays)


def from_clusters(model: HMM, find: Callable[[int], Arrays]) -> dict[str, np.ndarray]:
    """Gather what is found about each cluster's chain and first states, if there are clusters."""
    return {
        prefix + name: value
        for cluster, (prefix, *_) in enumerate(model.cluster_parts)
        if prefix
        for name, value in find(cluster).items()
        if name not in model.emission.domains
    }


def in_whole_numbering(model: HMM, cluster: int) -> HMM:
    """Give a cluster whose states are named as the whole model numbers or names them."""
    names = model.state_names or [f"state {k}" for k in range(model.n_states)]
    return model.clusters[cluster].replace(state_names=names[model.cluster_parts[cluster][1]])
