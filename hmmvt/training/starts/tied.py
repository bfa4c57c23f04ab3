"""Default starts for tied states: find the distinct emissions first, and then the chain."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from hmmvt.data.labels import possible_states
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.tied import distinct_states
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.training.problem import Problem
from hmmvt.training.starts.default import Starts
from hmmvt.training.starts.maxima import Maxima
from hmmvt.training.starts.weighted_fit import Observations, WeightedFit

# The search ends after so many starts without progress, for each of the distinct emissions.
_PATIENCE = 3


class TiedStarts:
    """Does as `Starts` does. Splitting a tied state would change nothing, so it cannot be used."""

    def __init__(self, model: HMM, sample: Sequences, problem: Problem) -> None:
        self.problem, self._model, rough = problem.on(sample), model, Parameters.of(model)
        self.problem.constraints = problem.constraints.with_faint_transitions(rough)
        self.fit = WeightedFit(
            rough, self.problem.constraints, Observations(sample, model.emission)
        )
        self.maxima = Maxima(self.problem)
        self._rng = np.random.default_rng(problem.seed)

    def _untied(self, n_init: int | None) -> tuple[Parameters, np.ndarray]:
        """Fit a plain chain with one state for each emission; also give its posteriors (M, n)."""
        model, data = self._model, self.problem.source.data
        pooled, kind = model.emission.pooled, model.chain
        allowed, first = pooled(pooled(model.transmat).T).T > 0, pooled(model.startprob)
        matrix = allowed / allowed.sum(axis=1, keepdims=True)
        plain = HMM(distinct_states(model.emission), matrix, first, kind)
        if data.labels is not None:
            data = replace(
                data, labels=pooled(possible_states(data.labels, model.n_states).T).T > 0
            )
        held = {name: self.problem.constraints.held[name] for name in model.emission.domains}
        starts = Starts(plain, data, self.problem.for_model(plain, held))
        best = Parameters.of(starts.finished(starts.best(n_init)))
        weights = starts.split_merge.states(best).weights
        starts.release()
        return best, weights

    def fresh(self, n_init: int | None = 1) -> Iterator[Parameters]:
        """Give starts that share out each plain state among those that are tied, at random."""
        (plain, posteriors), rough, rng = self._untied(n_init), self.fit.rough, self._rng
        of_state, allowed = rough.emission.of_state, rough.transmat > 0
        # Unless something else says so, any emission may be the one that a row stands for.
        named = self.problem.labelled is not None or any(
            self.problem.constraints.held[name].any() for name in rough.emission.domains
        )
        for attempt in count():
            order = np.arange(plain.n_states)
            order = rng.permutation(order) if attempt and not named else order
            rows = order[of_state]
            alike = allowed @ (1.0 * (rows[:, None] == rows))
            noise = rng.exponential(size=allowed.shape) + 0.1  # equal states would stay equal
            counts = (plain.transmat[np.ix_(rows, rows)] + 1e-3) * noise / np.maximum(alike, 1)
            weights = posteriors[rows] / np.bincount(of_state)[of_state, None]
            origin = self.fit.with_emission_of(plain, order)
            yield self.fit(origin, weights, counts * len(posteriors.T) / len(rows), guessed=False)

    def best(self, n_init: int | None) -> Parameters:
        """Search, and give the best maximum."""
        maxima, fresh = self.maxima, self.fresh(n_init)
        patience = _PATIENCE * (self._model.emission.of_state.max() + 1)
        while len(maxima.objectives) < n_init if n_init else maxima.since_progress < patience:
            maxima.train(next(fresh))
        return maxima.best_parameters

    def finished(self, parameters: Parameters) -> HMM:
        return self.fit.without_zeros(parameters).model

    def release(self) -> None:
        self.problem.release()
