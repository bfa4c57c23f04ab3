"""Starts from a fit with another number of states, by splitting or merging some."""

from collections.abc import Iterator

import numpy as np

from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.starts.cuts import cuts_for
from hmmvt.training.starts.default import Starts

_SPLIT_ITERATIONS = 12  # enough for a faint difference between two halves to show
_UNUSED = 1e-18  # the probability of entering a state that is to change no likelihood


def resized(fitted: HMM, source: Starts, target: Starts) -> Iterator[Parameters]:
    """Give starts for `target` from a model `fitted` in the structure of `source`."""
    K, change = fitted.n_states, target.fit.rough.n_states - fitted.n_states
    states = source.split_merge.states(source.fit.without_zeros(Parameters.of(fitted)))
    if 0 < change <= K:
        for cut in cuts_for(fitted.transitions.independent, source.split_merge.n_features)[:2]:
            splits = source.split_merge.splits(states, cut, _SPLIT_ITERATIONS)
            chosen = np.argsort(-splits.gains, kind="stable")[:change].tolist()
            yield target.split_merge.regrouped(
                splits.halves, target.split_merge.groups(K, chosen, [])
            )
    elif change < 0:
        merges = source.split_merge.merges(states)
        for first in range(min(2, len(merges))):
            groups = [[k] for k in range(K)]
            for merge in merges[first:]:
                a, b = (next(g for g in groups if state in g) for state in merge.pair)
                if a is not b and len(groups) > K + change:
                    a += b
                    groups.remove(b)
            if len(groups) == K + change:
                yield target.split_merge.regrouped(states, groups)


def embedded(fitted: HMM, target: Starts) -> Parameters:
    """Add states that are never entered, so that the likelihood stays that of `fitted`."""
    smaller, fit = Parameters.of(fitted), target.fit
    rough, K = fit.rough, fitted.n_states
    copied = np.arange(rough.n_states).clip(max=K - 1)
    counts = np.maximum(fitted.transmat[np.ix_(copied, copied)], _UNUSED)
    counts[:, K:] = _UNUSED
    if not rough.transitions.independent:
        counts[K:, K:] += np.eye(rough.n_states - K)
    origin, visits = fit.with_emission_of(smaller, copied), np.ones(rough.n_states)
    # The chain finds its own parameters for the new states from their counts.
    sums = fit.observations.sums(
        origin.emission, np.ones((len(visits), target.problem.n_steps)), False
    )
    chain = rough.transitions.starting_statistics(
        counts * (rough.transmat > 0), fit.observations.covariates
    )
    statistics = Statistics(sums, chain, counts[0], visits, visits)
    vector = m_step(origin, statistics, fit.constraints).parameters.vector.copy()
    for field in rough.layout.fields:
        values = vector[rough.layout.places[field.name]].reshape(field.shape)
        known = smaller.named[field.name]
        if field.emits:
            values[...] = origin.named[field.name]
            continue
        block = tuple(slice(min(sizes)) for sizes in zip(known.shape, field.shape, strict=True))
        if field.domain.sums_to_one:
            values[block[:-1]] = np.minimum(values[block[:-1]], _UNUSED)
        values[block] = known[block]
    return fit.constraints.nearest(rough, vector)
