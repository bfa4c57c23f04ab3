"""The first stages of a fit: opening the data, and settling the model's structure."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hmmvt.data.inputs import NO_SCHEMA
from hmmvt.data.predictors import Predictors
from hmmvt.data.schema import Schema
from hmmvt.emissions.base import Emission, Needs
from hmmvt.emissions.names import guess_for
from hmmvt.model import HMM
from hmmvt.passes.design import check_predictors
from hmmvt.passes.opening import open_source
from hmmvt.runtime.arguments import whole_number
from hmmvt.training.arguments import check_family
from hmmvt.training.naming import state_names_for
from hmmvt.training.starts.sample import Sample
from hmmvt.training.starts.topology import allowed_moves, runs_left_to_right
from hmmvt.training.terms import as_regression
from hmmvt.transitions import Logit, Markov, Mixture, SemiMarkov, Transitions


class Specification(NamedTuple):
    """The arguments of `fit` that say what model is wanted."""

    start: HMM | None
    n_states: int | None
    emission: Any
    chain: str | Transitions | None
    startprob: Any
    topology: Any
    lags: int = 0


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
    if isinstance(emission := wanted.emission, Mapping | list | tuple):
        only = tuple(emission) if isinstance(emission, Mapping) else None
        schema = schema._replace(only=only, n_families=len(emission))
    return schema


def structure_for(wanted: Specification, sample: Sample) -> HMM:
    """Give the caller's start as it is to be used, or a rough model that default starts refine."""
    data, start = sample.source.data, wanted.start
    names = {"columns": data.columns, "by": data.context.by}
    given, lags = data.predictors, wanted.lags
    if lags != 0 and start is not None and lags != (start.emission.needs or Needs()).lags:
        raise ValueError(f"lags is {lags!r}, but start has other lags, which a fit keeps")
    if start is None:
        assert wanted.n_states is not None
        guess = guess_for(wanted.emission, data.columns, data.context.categories)
        family = sample.guess(guess, wanted.n_states)
        model = _template(
            family, wanted, state_names=state_names_for(sample, family, False), **names
        )
        return model if given is None and lags == 0 else _with_terms(model, given, lags)
    check_family(start, wanted.emission, data.columns)
    changes = {"chain": wanted.chain, "startprob": wanted.startprob, **names}
    if start.state_names is None:
        changes["state_names"] = state_names_for(sample, start.emission, True)
    if isinstance(wanted.chain, Transitions):
        changes["transmat"], changes["chain"] = wanted.chain, None
    elif wanted.chain == "markov" and isinstance(start.transitions, SemiMarkov):
        changes["transmat"] = start.transmat
    if given is not None:
        check_predictors(data, start.emission, changes.get("transmat", start.transitions))
        changes.update(given.terms)
    changes = {name: value for name, value in changes.items() if value is not None}
    return start.replace(**changes) if changes else start


def _with_terms(plain: HMM, given: Predictors | None, lags: Any) -> HMM:
    """Give a rough model zero slopes for all the terms."""
    emission = as_regression(plain.emission, given, whole_number("lags", lags, 0))
    chain, p = plain.transitions, 0 if given is None else given.width("covariates")
    if p and type(chain) in (Markov, Mixture):
        chain = Logit.from_plain(chain.transmat, p, chain.independent)
    start = "stationary" if plain.stationary else plain.startprob
    names = {"columns": plain.columns, "by": plain.by, "state_names": plain.state_names}
    return HMM(emission, chain, start, **{**names, **({} if given is None else given.terms)})


def _template(emission: Emission, wanted: Specification, **names: Any) -> HMM:
    K, chain, startprob = emission.n_states, wanted.chain, wanted.startprob
    if isinstance(chain, Transitions):
        if wanted.topology is not None:
            raise ValueError("chain has its own allowed moves, so leave topology out")
        allowed, transitions, kind = chain.transmat > 0, chain, None
    else:
        allowed, kind = allowed_moves(wanted.topology, K), chain or "markov"
        transitions = allowed / allowed.sum(axis=1, keepdims=True)
    if kind == "iid" and not allowed.all():
        raise ValueError("a mixture (chain='iid') has no topology: every move is allowed")
    if startprob is None:
        first = np.eye(K)[0] if runs_left_to_right(allowed) else np.full(K, 1 / K)
        startprob = "stationary" if kind == "iid" else first
    return HMM(emission, transitions, startprob, kind, **names)
