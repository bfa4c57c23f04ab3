"""The first stages of a fit: opening the data, and settling the model's structure."""

from typing import Any, NamedTuple

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.names import guess_for
from hmmvt.model import HMM
from hmmvt.passes.opening import open_source
from hmmvt.training.arguments import check_family
from hmmvt.training.starts.sample import Sample
from hmmvt.training.starts.topology import allowed_moves, runs_left_to_right
from hmmvt.transitions import Transitions


class Specification(NamedTuple):
    """The arguments of `fit` that say what model is wanted."""

    start: HMM | None
    n_states: int | None
    emission: Any
    chain: str | Transitions | None
    startprob: Any
    topology: Any


def open_data(X: Any, lengths: Any, wanted: Specification, **description: Any) -> Sample:
    """Open the data, and sample them. `description` holds the keywords of `open_source`."""
    columns = None if wanted.start is None else wanted.start.columns
    return Sample(open_source(X, lengths, columns=columns, **description))


def structure_for(wanted: Specification, sample: Sample) -> HMM:
    """Give the caller's start as it is to be used, or a rough model that default starts refine."""
    columns, start = sample.source.data.columns, wanted.start
    if start is None:
        assert wanted.n_states is not None
        family = sample.guess(guess_for(wanted.emission, columns), wanted.n_states)
        return _template(family, wanted, columns)
    check_family(start, wanted.emission, columns)
    changes = {"chain": wanted.chain, "startprob": wanted.startprob, "columns": columns}
    if isinstance(wanted.chain, Transitions):
        changes["transmat"], changes["chain"] = wanted.chain, None
    given = {name: value for name, value in changes.items() if value is not None}
    return start.replace(**given) if given else start


def _template(emission: Emission, wanted: Specification, columns: tuple[Any, ...] | None) -> HMM:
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
    return HMM(emission, transitions, startprob, kind, columns=columns)
