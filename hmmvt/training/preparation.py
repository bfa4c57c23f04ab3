"""The first stages of a fit: opening the data, and settling the model's structure."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmmvt.data.inputs import NO_SCHEMA
from hmmvt.data.schema import Schema
from hmmvt.data.sequences import Sequences
from hmmvt.data.spelling import has_respellings, warn_of_respellings
from hmmvt.emissions.base import Emission
from hmmvt.emissions.names import guess_for, shows_states
from hmmvt.emissions.product import leaves
from hmmvt.errors import ArgumentError
from hmmvt.model import HMM
from hmmvt.passes.design import check_predictors, widths_for
from hmmvt.passes.opening import open_source
from hmmvt.runtime.arguments import whole_number
from hmmvt.training import clusters
from hmmvt.training.arguments import check_family
from hmmvt.training.continuous import (
    check_exact_labels,
    fitted_to_intervals,
    timed_chain,
    with_exact_names,
)
from hmmvt.training.naming import state_names_for
from hmmvt.training.observed import check_changes, names_shown, observed_family
from hmmvt.training.starts.sample import Sample
from hmmvt.training.starts.topology import allowed_transitions, runs_left_to_right
from hmmvt.training.widening import widened
from hmmvt.transitions import SemiMarkov, Transitions


class Specification(NamedTuple):
    """The arguments of `fit` that say what model is wanted."""

    start: HMM | None
    n_states: Any
    emission: Any
    chain: str | Transitions | None
    startprob: Any
    topology: Any
    lags: int = 0
    n_clusters: int | None = None
    shared_emission: bool = False
    exact: Any = None


def open_data(X: Any, lengths: Any, wanted: Specification, **description: Any) -> Sample:
    """Open the data, and sample them. `description` holds the keywords of `open_source`."""
    schema = _schema_for(wanted, description.get("labels") is not None)
    return Sample(open_source(X, lengths, schema=schema, **description))


def _schema_for(wanted: Specification, labelled: bool) -> Schema:
    start, chain = wanted.start, wanted.chain
    schema = NO_SCHEMA if start is None else start.schema
    if labelled and schema.state_names is None:
        schema = schema._replace(n_features=None)  # as without a model, text may name the states
    if chain is not None:
        mixture = chain.independent if isinstance(chain, Transitions) else chain == "iid"
        schema = schema._replace(mixture=mixture)
    if (startprob := wanted.startprob) is not None or start is None:
        stationary = isinstance(startprob, str) or (startprob is None and schema.mixture)
        schema = schema._replace(stationary=stationary)
    if isinstance(emission := wanted.emission, Mapping | list | tuple):
        only = tuple(emission) if isinstance(emission, Mapping) else None
        schema = schema._replace(only=only, n_families=len(emission))
    return schema._replace(fitting=True)


def structure_for(wanted: Specification, sample: Sample) -> HMM:
    """Give the caller's start as it is to be used, or a rough model that default starts refine."""
    data = sample.source.data
    names = {"columns": data.columns, "by": data.context.by}
    if wanted.exact is not None and not data.timed:
        raise ArgumentError("exact", "lists states whose time of entry is known, so it needs times")
    rough = wanted.start is None and not isinstance(wanted.chain, Transitions)
    wanted = _timed_start(wanted, data) if data.timed and wanted.start is not None else wanted
    start = wanted.start
    given, lags = data.predictors, whole_number("lags", wanted.lags, 0)
    terms = {} if given is None else given.terms
    if start is None:
        model = _rough_model(wanted, sample, names)
    else:
        check_family(start, wanted.emission, data.columns)
        changes = {"chain": wanted.chain, "startprob": wanted.startprob, **names}
        if start.state_names is None:
            changes["state_names"] = state_names_for(sample, start.emission, True)
        if isinstance(wanted.chain, Transitions):
            changes["transmat"], changes["chain"] = wanted.chain, None
        elif wanted.chain == "markov" and isinstance(start.transitions, SemiMarkov):
            changes["transmat"] = start.transmat
        changes = {name: value for name, value in changes.items() if value is not None}
        model = start.replace(**changes) if changes else start
    if model.initial.n_clusters > 1:
        clusters.check_enough_sequences(model.initial.n_clusters, data)
    if wanted.shared_emission:
        model = clusters.with_shared_emission(model)
    if given is None and not lags:
        return model
    if (
        isinstance(wanted.startprob, str)
        and model.initial.n_clusters == 1
        and given
        and given.width("start_covariates")
    ):
        raise ArgumentError(
            "start_covariates", "set the first state's law, so it is not stationary"
        )
    parts = widened(model, given, lags, partial(_mean_offset, sample))
    kept = {"emission": model.emission, "transmat": model.transitions, "startprob": model.initial}
    check_predictors(data, widths_for(*(kept | parts).values()))
    if model.transitions.exact and not model.emission.shows_states:
        parts["labels"] = (
            model.schema.labels if data.context.labels is None else data.context.labels
        )
        check_exact_labels(model, sample)
    model = model.replace(**parts, **terms)
    if data.timed:
        model = fitted_to_intervals(model, sample, rough)
    if data.timed and model.emission.shows_states:
        check_changes(model, sample)
    return model


def _timed_start(wanted: Specification, data: Sequences) -> Specification:
    """Check that a start is in continuous time, and give it any exact states that are asked for."""
    start, chain = wanted.start, wanted.chain
    assert start is not None
    chain = start.transitions if chain in (None, "markov") else chain
    chain = timed_chain(chain, None, wanted.exact, start.n_states, data, start.state_names)
    if chain.exact and start.state_names is None:
        start = start.replace(state_names=data.context.state_names)
    return wanted._replace(start=start, chain=chain)


def _rough_model(wanted: Specification, sample: Sample, names: dict[str, Any]) -> HMM:
    data, n_states = sample.source.data, wanted.n_states
    if shows_states(wanted.emission):
        size = n_states and max(clusters.cluster_sizes(n_states, wanted.n_clusters))
        size = size or getattr(wanted.chain, "n_states", None)
        shown = observed_family(wanted.emission, size, wanted.topology, sample)
        wanted, n_states = wanted._replace(emission=shown), n_states or shown.n_states
    sizes, state_names = (
        clusters.cluster_sizes(n_states, wanted.n_clusters),
        names_shown(wanted.emission),
    )
    each = [
        wanted._replace(topology=spec) for spec in clusters.topologies(wanted.topology, len(sizes))
    ]
    for c, (spec, size) in enumerate(zip(each, sizes, strict=True) if data.timed else ()):
        chain = timed_chain(spec.chain, spec.topology, spec.exact, size, data, state_names, not c)
        each[c] = spec._replace(chain=chain, topology=None)
    sample.set_exact(getattr(each[0].chain, "exact_kinds", ()))
    guess = guess_for(wanted.emission, data.columns, data.context.categories)
    for_all = (
        getattr(wanted.emission, "n_states", None) == sum(sizes) and not wanted.shared_emission
    )
    family = sample.guess(guess, sum(sizes) if for_all else max(sizes))
    if family.enumerated_columns:
        _warn_of_respelled_symbols(family, sample)
    if len(sizes) == 1:
        state_names = state_names_for(sample, family, False) or state_names
        return _template(family, each[0], state_names=state_names, **names)
    models = [
        _template(part, spec._replace(startprob=None), state_names=state_names, **names)
        for part, spec in zip(clusters.cluster_families(family, sizes), each, strict=True)
    ]
    model = HMM.clustered(models, np.full(len(sizes), 1 / len(sizes)))
    start = {} if wanted.startprob is None else {"startprob": wanted.startprob}
    named = state_names_for(sample, model.emission, False) or model.state_names
    return model.replace(state_names=with_exact_names(model, named), **start)


def _mean_offset(sample: Sample) -> float:
    given = [part.predictors.in_memory() for part in sample.parts if part.predictors is not None]
    offsets = np.concatenate([part.arrays["offset"] for part in given], dtype=np.float64)
    finite = offsets[np.isfinite(offsets)]
    return float(finite.mean()) if finite.size else 0.0


def _warn_of_respelled_symbols(emission: Emission, sample: Sample) -> None:
    names = sample.source.data.columns
    for _, family, columns in leaves(emission):
        if has_respellings(symbols := getattr(family, "symbols", ())):
            counts = Counter(dict.fromkeys(symbols, 0))
            for part in sample.parts:
                counts.update(part.values[:, columns[0]].tolist())
            place = "X" if names is None else f"the column {names[columns[0]]!r}"
            warn_of_respellings(counts, place, "symbol", rare_only=True)


def _template(emission: Emission, wanted: Specification, **names: Any) -> HMM:
    K, chain, startprob = emission.n_states, wanted.chain, wanted.startprob
    if isinstance(chain, Transitions):
        if wanted.topology is not None:
            raise ValueError("chain has its own allowed moves, so leave topology out")
        allowed, transitions, kind = chain.transmat > 0, chain, None
    else:
        allowed, kind = allowed_transitions(wanted.topology, K), chain or "markov"
        transitions = allowed / allowed.sum(axis=1, keepdims=True)
    if kind == "iid" and not allowed.all():
        raise ValueError("a mixture (chain='iid') has no topology: every move is allowed")
    if startprob is None:
        possible = ~chain.is_exact if isinstance(chain, Transitions) else np.ones(K, bool)
        in_order = runs_left_to_right(allowed) and not emission.shows_states
        first = np.eye(K)[0] if in_order else possible / possible.sum()
        startprob = "stationary" if kind == "iid" else first
    return HMM(emission, transitions, startprob, kind, **names)
