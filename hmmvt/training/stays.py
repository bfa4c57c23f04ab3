"""Giving a fit's model the law of stays that `dwell` asks for."""

import math
from typing import Any

import numpy as np

from hmmvt.emissions import Categorical, NegativeBinomial, Poisson
from hmmvt.errors import ArgumentError
from hmmvt.model import HMM
from hmmvt.passes.job import Job, Want
from hmmvt.training.problem import pose
from hmmvt.training.starts.choosing import starts_for
from hmmvt.training.starts.sample import Sample
from hmmvt.transitions import SemiMarkov
from hmmvt.transitions.stays.tables import LONGEST_STAY, Dwell

LAWS = {"poisson": Poisson, "negative-binomial": NegativeBinomial, "free": Categorical}
_ROOM = 1.25  # a free-form law's reach, over the longest stay that a Markov chain finds
_LEAST_ODDS = 1e-6  # of the likeliest length: no length starts out impossible


def with_stays(model: HMM, dwell: Any, sample: Sample, rough: bool) -> HMM:
    """Make the chain semi-Markov, with its jumps and mean stays. A `rough` model is not fitted."""
    law: Any = LAWS.get(dwell.lower().replace("_", "-")) if isinstance(dwell, str) else dwell
    if not (isinstance(law, Dwell) or any(law is known for known in LAWS.values())):
        raise ArgumentError("dwell", f"must be one of {list(LAWS)}, not {dwell!r}")
    if isinstance(law, Dwell) and law.n_states != model.n_states:
        raise ArgumentError(
            "dwell", f"has {law.n_states} states, but the model has {model.n_states}"
        )
    chain = model.transitions
    if model.initial.n_clusters > 1:
        raise ArgumentError("dwell", "cannot be combined with clusters; Tied states can")
    if chain.varies:
        other = "times" if chain.timed else "covariates"
        raise ArgumentError("dwell", f"cannot be combined with {other}; regressors can")
    if chain.independent and not model.chain_inferred:
        raise ArgumentError("dwell", "is for a chain, but a mixture has no stays")
    if isinstance(chain, SemiMarkov) and type(chain.dwell) is law:
        return model
    switches = model.transmat * ~np.eye(model.n_states, dtype=bool)
    leaving = switches.sum(axis=1, keepdims=True)
    further = 1 / np.where(leaving > 0, leaving, 0.5) - 1  # the mean steps after a stay's first
    further = np.clip(further, 0, LONGEST_STAY / 4)
    if law is Poisson:
        law = Poisson(further)
    elif law is NegativeBinomial:
        law = NegativeBinomial(further, np.ones_like(further))
    elif law is Categorical:
        odds = (further / (1 + further)) ** np.arange(
            _longest_stay(model, sample, rough)
        ) + _LEAST_ODDS
        law = Categorical(odds / odds.sum(axis=1, keepdims=True))
    return model.replace(transmat=SemiMarkov(switches / np.where(leaving > 0, leaving, 1), law))


def _longest_stay(model: HMM, sample: Sample, rough: bool) -> int:
    """Bound the stays in the data by those on the Viterbi path of a Markov chain."""
    model, sample, problem = pose(model, sample, (), None, 0)
    model = next(starts_for(model, sample, problem, None, "em")) if rough else model
    seen = problem.on(sample.data(model.emission)).source
    path = seen.per_step(Job(model.emission, model.operator, Want.STATES, viterbi=True))[1]
    bounds = np.union1d(np.flatnonzero(np.diff(path)) + 1, seen.data.offsets)
    ending = (model.transmat.diagonal() < 1)[path[bounds[:-1]]]
    longest = _seen_lengths(bounds, np.isnan(seen.data.values).all(axis=1))[ending].max(initial=1)
    if not sample.complete:  # windows cut stays short, and the rest of the data hold longer ones
        cut = longest >= seen.data.lengths.max() / 2
        longest *= math.log(problem.n_steps) / math.log(len(path))
        means = model.dwell_times[np.isfinite(model.dwell_times)]
        longest = max(longest, cut * 5 * means.max(initial=0))
    return int(min(_ROOM * longest + 2, problem.lengths.max() + 1, LONGEST_STAY - 1))


def _seen_lengths(bounds: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Give each stay's longest part that is free of long gaps, across which a path only guesses.

    A run of gaps is long if it exceeds the mean number of steps that are observed in a stay.
    """
    edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2)
    long = edges[edges[:, 1] - edges[:, 0] > (~gaps).sum() / (len(bounds) - 1)]
    cuts = np.union1d(bounds, long)
    inside = long.ravel().searchsorted(cuts[:-1], "right") % 2 == 1
    return np.maximum.reduceat(np.diff(cuts) * ~inside, cuts.searchsorted(bounds[:-1]))
