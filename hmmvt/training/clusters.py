"""Giving a fit's model the clusters that `n_clusters`, `n_states` and `shared` ask for."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Emission
from hmmvt.emissions.tied import Tied
from hmmvt.errors import ArgumentError
from hmmvt.model import HMM
from hmmvt.runtime.arguments import whole_number


def cluster_sizes(n_states: object, n_clusters: object) -> list[int]:
    """Give each cluster's number of states."""
    count = None if n_clusters is None else whole_number("n_clusters", n_clusters)
    if not isinstance(n_states, Iterable) or isinstance(n_states, str):
        return [whole_number("n_states", n_states)] * (count or 1)
    sizes = [whole_number("each of n_states", size) for size in n_states]
    if len(sizes) != count and (count or len(sizes) < 2):
        raise ValueError(
            f"a list as n_states needs a number for each cluster, but it has {len(sizes)}, and "
            f"n_clusters is {n_clusters}; to compare numbers of states, use select_states"
        )
    return sizes


def sizes_of(model: HMM) -> list[int]:
    """Count the states in each of a model's clusters."""
    return [chain.n_states for *_, chain in model.cluster_parts]


def check_enough_sequences(n_clusters: int, data: Sequences) -> None:
    """Refuse more clusters than there are sequences to put in them."""
    count = len(data.lengths) if data.weights is None else int(np.count_nonzero(data.weights))
    if count >= n_clusters:
        return
    remedy = "Use fewer clusters"
    if count == 1:
        remedy = "Say where each sequence begins, with lengths, by or a list of arrays"
    raise ArgumentError(
        "n_clusters",
        f"is {n_clusters}, but the data have {count} sequence{'s' * (count > 1)}, and each "
        f"sequence belongs whole to one cluster. {remedy}",
    )


def without_emission(shared: Any) -> tuple[bool, list[str | int]]:
    """Tell whether the argument `shared` names the emission, and give the rest of it."""
    single = isinstance(shared, str) or not isinstance(shared, Iterable)
    listed = [] if shared is None else [shared] if single else list(shared)
    rest = [term for term in listed if not (isinstance(term, str) and term == "emission")]
    return len(rest) < len(listed), rest


def topologies(topology: Any, n_clusters: int) -> list[Any]:
    """Give each cluster its topology: the same for all, unless they are listed."""
    listed = isinstance(topology, list | tuple) and len(topology) == n_clusters > 1
    if listed and all(isinstance(entry, str | None) or np.ndim(entry) == 2 for entry in topology):
        return list(topology)
    return [topology] * n_clusters


def cluster_families(family: Emission, sizes: list[int]) -> list[Emission]:
    """Give each cluster its entry states of a `family` that has enough, or else the first ones."""
    ends = np.cumsum(sizes) if family.n_states == sum(sizes) else sizes
    return [family.take(np.arange(end - size, end)) for size, end in zip(sizes, ends, strict=True)]


def with_shared_emission(model: HMM) -> HMM:
    """Tie each state to the state with its number in every other cluster."""
    sizes, first = sizes_of(model), model.clusters[0].emission
    if len(sizes) == 1:
        return model
    if len(set(sizes)) > 1:
        raise ArgumentError("shared", f"='emission' needs equally many states, not {sizes}")
    if any(cluster.emission != first for cluster in model.clusters):
        raise ArgumentError("shared", "='emission' needs a start whose clusters have one emission")
    return model.replace(emission=Tied(first, np.tile(np.arange(sizes[0]), len(sizes))))
