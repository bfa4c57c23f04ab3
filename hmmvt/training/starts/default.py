"""Default starts: a search for the best maximum, on a sample if the data are long."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, count

import numpy as np

from hmmvt.data.labels import possible_states
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.training.methods import TRAINERS
from hmmvt.training.problem import Problem
from hmmvt.training.starts.features import Features
from hmmvt.training.starts.maxima import Maxima
from hmmvt.training.starts.partitions import Partitions
from hmmvt.training.starts.sample import Sample
from hmmvt.training.starts.search import Search
from hmmvt.training.starts.split_merge import SplitMerge
from hmmvt.training.starts.topology import runs_left_to_right
from hmmvt.training.starts.weighted_fit import Observations, WeightedFit

# The share of each step's weight that goes to all states alike. It keeps a small cluster from
# collapsing, and a cluster of symbols from ruling out all the others.
_BLUR, _SYMBOL_BLUR = 1e-3, 0.2
_POOLED_ROUNDS = 3
_EXTRA_COST = 11  # what a semi-Markov or a variational iteration adds on small data, in plain ones
_FEW_ITERATIONS, _STEPS_FOR_ENTRY = 100, 10
MOST_FITS = 3  # further starts are given only if a fit collapses
_LARGER_SAMPLE = 32, 4096  # windows, and steps in each


class Starts:
    """Makes and compares starts with the structure of `model`, on a `sample` of the data."""

    def __init__(self, model: HMM, sample: Sequences, problem: Problem, method: str = "em") -> None:
        self.problem, self._model, rough = problem.on(sample), model, Parameters.of(model)
        self._whole = problem
        self.problem.constraints = problem.constraints.with_faint_transitions(rough)
        self._rng = np.random.default_rng(problem.seed)
        observations = Observations(sample, model.emission)
        self.fit = WeightedFit(rough, self.problem.constraints, observations)
        self._features = Features(observations, model.emission, self._rng)
        self.split_merge = SplitMerge(self.problem, self.fit, self._features, self._rng)
        bayesian = TRAINERS[method].bayesian
        costly = bayesian or model.transitions.simpler_chain() is not None
        cost = _budgeted_cost(model, self.problem) + _EXTRA_COST * costly
        self.maxima = Maxima(self.problem, method if bayesian else "em")
        self.search = Search(self.maxima, self.split_merge, cost, self._rng)

    def fresh(self) -> Iterator[Parameters]:
        """Give models that are fitted to one guess after another at each step's state."""
        data, origin, K = self.problem.source.data, self.fit.rough, self._model.n_states
        emission, persistent = origin.emission, not origin.transitions.independent
        for _ in range(_POOLED_ROUNDS if emission.needs else 0):  # one regression for all the steps
            origin = self.fit(origin, np.full((K, data.n_steps), 1 / K), origin.transmat)
        features = self._features.of_state(origin.emission, 0, slice(None))
        symbolic, in_order = bool(emission.symbol_columns), runs_left_to_right(origin.transmat > 0)
        emitting = np.setdiff1d(np.arange(K), origin.transitions.exact)
        known = None if data.labels is None else possible_states(data.labels, K)[:, emitting]
        partitions = Partitions(
            replace(data, labels=known), features, len(emitting), persistent, symbolic, self._rng
        )
        for attempt in count():
            if symbolic and attempt % 2 and not in_order and data.labels is None:
                # Clusters say little of symbols, whose states often show only in their order.
                directions = self._rng.standard_normal((K, features.shape[1]))
                odds = np.exp(np.einsum("kp,np->kn", directions, features).clip(-3, 3))
                rows = self._rng.dirichlet(np.full(K, 0.5), K) + 0.1 / K
                yield self.fit(origin, odds / odds.sum(axis=0), rows * data.n_steps / K)
                continue
            states = emitting[partitions.by_time() if in_order else partitions.by_value()]
            if emission.shows_states:
                shown = (data.values == emission.of_state) | np.isnan(data.values)
                states = _nearest_possible(states, shown)
            if data.labels is not None:
                states = _nearest_possible(states, possible_states(data.labels, K))
            # A little blur hides a narrow state beside far ones, so half the starts have none.
            blur = _SYMBOL_BLUR if emission.enumerated_columns else _BLUR * (attempt % 2 == 0)
            weights = (np.eye(K) * (1 - blur) + blur / K).take(states, axis=1)
            pairs = np.delete(states[:-1] * K + states[1:], data.offsets[1:-1] - 1)
            counts = np.bincount(pairs, minlength=K * K).reshape(K, K)
            # Blurred in proportion to the changes seen, so that a persistent guess stays so.
            spare = 1 + 0.3 * (counts.sum(axis=1) - counts.diagonal())
            yield self.fit(origin, weights, counts + spare[:, None] / K)

    def after_simpler_chain(self, n_init: int | None) -> tuple[Search | None, Iterator[Parameters]]:
        """Search with a simpler chain, if there is one. Give its best fits first, as starts."""
        model, constraints = self._model, self.problem.constraints
        if model.n_states == 1 or (simpler := model.transitions.simpler_chain()) is None:
            return None, self.fresh()
        twin = model.replace(transmat=simpler)
        held = {name: mask for name, mask in constraints.held.items() if name in twin.parameters}
        problem = replace(self.problem, constraints=Constraints(twin, held, constraints.floors))
        easier = Starts(twin, problem.source.data, problem)
        with suppress(ImpossibleDataError):
            easier.run(n_init)
        easier.release()
        fits = (
            self.split_merge.states(run.step.parameters)
            for run in easier.maxima.ranked()[:MOST_FITS]
        )
        same = [[k] for k in range(model.n_states)]
        return easier.search, chain(
            (self.split_merge.regrouped(fit, same) for fit in fits), self.fresh()
        )

    def run(self, n_init: int | None) -> None:
        """Search, and leave what was found in `maxima`."""
        simpler, fresh = self.after_simpler_chain(n_init)
        if simpler is None or n_init is not None:
            self.search.run(fresh, n_init)
        else:
            self.search.go_on_from(simpler, fresh)

    def best(self, n_init: int | None) -> Parameters:
        """Search, and give the best maximum. A single start is given as it is."""
        if self._model.n_states == 1 or n_init == 1:
            return next(self.after_simpler_chain(1)[1])
        self.run(n_init)
        return self.maxima.best_parameters

    def finished(self, parameters: Parameters) -> HMM:
        """Make a maximum on the sample a start for all the data, with its states in order."""
        start = self.fit.without_zeros(parameters).model
        return start.reorder(_order(start)) if interchangeable(self._model, self._whole) else start

    def release(self) -> None:
        self.split_merge.release()
        self.problem.release()


def default_starts(
    model: HMM, windows: Sample, problem: Problem, n_init: int | None, method: str = "em"
) -> Iterator[HMM]:
    """Give starts with the structure of `model`, the most promising first.

    What each start reached goes into `problem.starts`. A single start is given as it is.
    """
    starts = Starts(model, windows.data(model.emission), problem, method)
    found, searching = [], model.n_states > 1 and n_init != 1
    if model.emission.shows_states and n_init is None:  # then the data themselves are a good start
        searching = False
    # A window that cuts a sequence can contradict the start law. Then the fit decides.
    with suppress(ImpossibleDataError):
        if searching:
            starts.run(n_init)
            found = [run.step.parameters for run in starts.maxima.ranked()[:MOST_FITS]]
            problem.starts = starts.maxima.objectives
            problem.search_cut_short = starts.search.cut_short
        if searching and not (windows.complete or starts.search.needs_every_state):
            # A spare state may be meant for one that this sample lacks or cannot resolve.
            starts.release()
            larger = Sample(problem.source, *_LARGER_SAMPLE).data(model.emission)
            starts = Starts(model, larger, problem, method)
            starts.maxima.train(starts.fit.without_zeros(found[0]))
            starts.search.test_best()
            found[0] = starts.maxima.best_parameters
            problem.search_cut_short |= starts.search.cut_short
    found = found or [next(starts.after_simpler_chain(1)[1])]
    starts.release()
    yield from map(starts.finished, found)


def _nearest_possible(states: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Move each guess (n,) to the state with the nearest number among the `possible` (n, K)."""
    K = possible.shape[1]
    return np.where(possible, np.abs(np.arange(K) - states[:, None]), K).argmin(axis=1)


def _budgeted_cost(model: HMM, problem: Problem) -> float:
    """Give the cost at which an iteration counts against the search's budget.

    A slow family is given more time, unless the caller wants only a few iterations, or the data
    are too few for their best maximum to mean much.
    """
    cost = model.emission.iteration_cost(problem.n_steps)
    enough = problem.n_steps >= _STEPS_FOR_ENTRY * problem.constraints.layout.size
    return cost ** (1 / 3) if enough and problem.max_iter >= _FEW_ITERATIONS else cost


def _order(model: HMM) -> np.ndarray | None:
    """Order regressions by their level among the data, since intercepts depend on origins."""
    family = next(leaves(model.emission))[1]
    if not isinstance(family, Regression):
        return None
    return np.lexsort(
        family.coefficient_domain.centred(family.coefs).reshape(model.n_states, -1).T[::-1]
    )


def interchangeable(model: HMM, problem: Problem) -> bool:
    """Tell whether nothing that the caller gave refers to states by their numbers."""
    constraints, even_start = problem.constraints, model.stationary or np.ptp(model.startprob) == 0
    alike = model.transitions.built_in and model.transmat.all() and even_start
    plain = (
        constraints.prior is None or constraints.prior.exchangeable
    ) and problem.labelled is None
    plain &= not model.emission.shows_states
    return bool(alike and plain and not constraints.held_vector.any())
