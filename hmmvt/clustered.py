"""Joining models into clusters, and taking them apart again, as arguments for `HMM`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmmvt.data.terms import Terms
from hmmvt.emissions.tied import side_by_side
from hmmvt.passes.design import widths_for
from hmmvt.passes.model import Model
from hmmvt.transitions.clusters import ClusterLaw, Clusters
from hmmvt.transitions.initial import Options


def joined_arguments(models: Sequence[Model], membership: Options) -> dict[str, Any]:
    """Describe the model whose clusters are `models`."""
    if any(model.initial.n_clusters > 1 for model in models):
        raise ValueError("a cluster cannot have clusters itself; list them all, from .clusters")
    chain = Clusters([model.transitions for model in models])
    arguments: dict[str, Any] = {}
    for number, model in enumerate(models):
        schema = model.schema
        names = ("columns", schema.columns), ("by", schema.by), ("labels", schema.labels)
        for name, value in *names, *schema.terms:
            if name == "times" and name in arguments and isinstance(value, Terms):
                earlier = arguments[name]
                arguments[name], value = _completed(earlier, value), _completed(value, earlier)
            if value is not None and _plain(arguments.setdefault(name, value)) != _plain(value):
                raise ValueError(
                    f"the clusters must read the same data, but cluster {number} differs from an "
                    f"earlier one in its {name}; set them alike with model.replace({name}=...)"
                )
    return arguments | {
        "emission": side_by_side([model.emission for model in models]),
        "transmat": chain,
        "startprob": ClusterLaw(membership, [model.initial for model in models], chain),
        "state_names": _state_names(models),
    }


def _completed(times: Terms, other: Terms) -> Terms:
    """Fill in what one model does not know of its times: their column, or their kind."""
    named = times if times.columns or not other.columns else other
    return replace(named, dated=other.dated if times.dated is None else times.dated)


def _plain(value: object) -> object:
    """Give what decides how a column is read. For terms, that includes all that they learned."""
    return value.described() if hasattr(value, "described") else value


def _state_names(models: Sequence[Model]) -> list[str] | None:
    """Keep the models' names. If they repeat, put the cluster's number before each."""
    if not any(model.schema.state_names for model in models):
        return None
    each = [m.schema.state_names or [f"state {k}" for k in range(m.n_states)] for m in models]
    names = [name for listed in each for name in listed]
    if len(set(names)) == len(names):
        return names
    return [f"{c}:{name}" for c, listed in enumerate(each) for name in listed]


def cluster_arguments(model: Model, cluster: int) -> dict[str, Any]:
    """Describe one cluster of a model."""
    (_, states, law, chain), schema = model.cluster_parts[cluster], model.schema
    emission = model.emission.take(np.arange(model.n_states)[states])
    if emission.of_state.max() + 1 == emission.n_states:  # it was tied only to other clusters
        emission = emission.untied
    names = schema.state_names and schema.state_names[states]
    if names:
        prefixed = all(name.startswith(f"{cluster}:") for name in names)
        names = tuple(
            name.removeprefix(f"{cluster}:") if prefixed or k in chain.exact else name
            for k, name in enumerate(names)
        )
    widths = widths_for(emission, chain, law)
    return {role: terms for role, terms in schema.terms if widths[role]} | {
        "emission": emission,
        "transmat": chain,
        "startprob": law,
        "columns": schema.columns,
        "by": schema.by,
        "labels": schema.labels,
        "state_names": names,
    }
