"""Default starts: Baum-Welch from many rough models, on a sample if the data are long."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain as one_after_another
from itertools import cycle

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.parameter_changes import change_between
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.design import steps_for
from hmmvt.passes.job import Job, Statistics, Want
from hmmvt.training.loop import Run
from hmmvt.training.methods import TRAINERS
from hmmvt.training.problem import Problem
from hmmvt.training.starts.partitions import Partitions
from hmmvt.training.starts.residuals import views_for
from hmmvt.training.starts.sample import Sample
from hmmvt.training.starts.search import Search
from hmmvt.training.starts.topology import runs_left_to_right
from hmmvt.transitions import Transitions

# The share of each step's weight that goes to all states alike, so that no start holds a zero.
_BLUR, _SYMBOL_BLUR = 1e-3, 0.2
_REVIVAL = 0.1  # observations
_POOLED_STEPS = 6
_DEAR = 11  # what a semi-Markov or a variational step adds on small data, in plain ones
_FEW_STEPS, _STEPS_FOR_ENTRY = 100, 10
_MOST_FITS = 3  # further starts are given only if a fit collapses


def default_starts(
    model: HMM, windows: Sample, problem: Problem, n_init: int | None, method: str = "em"
) -> Iterator[HMM]:
    """Give starts with the structure of `model`, the most promising first.

    What each start reached goes into `problem.starts`. A single start is given as it is.
    """
    sample = windows.data(model.emission)
    on_sample = problem.on(sample)
    simpler = model.transitions.simpler_chain() if model.n_states > 1 else None
    bayesian = TRAINERS[method].bayesian
    cost = _charged(model, on_sample) + _DEAR * bool(simpler or bayesian)
    search = Search(on_sample, n_init, cost, method if bayesian else "em")
    rough = _rough_models(model, on_sample, search)
    if simpler is not None:
        rough = one_after_another(_through(simpler, model, on_sample, n_init), rough)
    first = next(rough)
    starts = [first]
    if model.n_states > 1 and n_init != 1:
        # A window that cuts a sequence can contradict the start law. Then the fit decides.
        with suppress(ImpossibleDataError):
            search.climb(first)
            while not search.finished:
                search.climb(next(rough))
            starts = [run.model for run in search.ranked()[:_MOST_FITS]]
            problem.starts = search.objectives
    on_sample.release()
    for start in starts:
        start = _off_the_edge(start, model, _REVIVAL / sample.n_steps, problem)
        yield start.reorder(_order(start)) if _interchangeable(model, problem) else start


def _charged(model: HMM, problem: Problem) -> float:
    """Give the cost at which a step counts against the search's budget.

    A slow family is given more time, unless the caller wants only a few steps, or the data are too
    few for their best maximum to mean much.
    """
    cost = model.emission.iteration_cost(problem.n_steps)
    enough = problem.n_steps >= _STEPS_FOR_ENTRY * problem.constraints.layout.size
    return cost ** (1 / 3) if enough and problem.max_iter >= _FEW_STEPS else cost


def _through(
    simpler: Transitions, model: HMM, problem: Problem, n_init: int | None
) -> Iterator[HMM]:
    """Give models made from the best fits that have a `simpler` chain."""
    twin, own = model.replace(transmat=simpler), problem.constraints
    held = {name: mask for name, mask in own.held.items() if name in twin.parameters}
    easier = replace(problem, constraints=Constraints(twin, held, own.floors), n_passes=0)
    search = Search(easier, n_init, _charged(twin, easier))
    rough = _rough_models(twin, easier, search)
    with suppress(ImpossibleDataError):
        while not search.finished:
            search.climb(next(rough))
    for run in search.ranked()[:_MOST_FITS]:
        fitted = run.model
        statistics = easier.statistics(fitted, False)[0]
        statistics.transitions = model.transitions.statistics(statistics.transitions["moves"])
        statistics.first[:] = 0.0  # the start law stays open
        yield _fitted(model.replace(emission=fitted.emission), statistics, problem)


def _rough_models(model: HMM, problem: Problem, search: Search) -> Iterator[HMM]:
    """Give models fitted to guesses at each step's state: fresh ones, and changes to the best."""
    data, emission = problem.source.data, model.emission
    rng, persistent = np.random.default_rng(problem.seed), not model.transitions.independent
    views = [data]
    if emission.needs is not None:
        model = _pooled(model, data, problem)
        views = views_for(model, data)
    each = cycle(
        [Partitions(v, emission.symbol_columns, model.n_states, persistent, rng) for v in views]
    )
    in_order = runs_left_to_right(model.transmat > 0)
    for partitions in each:
        parent: Run | None = None if in_order else search.parent(rng)
        if parent is None:
            states = partitions.by_time() if in_order else partitions.by_value()
        else:
            fitted = parent.model
            job = Job(fitted.emission, fitted.operator, Want.STATES, n_jobs=problem.plan.n_jobs)
            states = partitions.rearranged(problem.source.per_step(job)[1])
        yield _from_partition(model, data, states, problem)


def _from_partition(model: HMM, data: Sequences, states: np.ndarray, problem: Problem) -> HMM:
    """Fit `model`'s free parameters to a guess at the state of each step."""
    K, emission, values = model.n_states, model.emission, steps_for(model.emission, data)
    if data.labels is not None:
        states = np.where(data.labels >= 0, data.labels, states)
    blur = _SYMBOL_BLUR if emission.enumerated_columns else _BLUR
    weights = (np.eye(K) * (1 - blur) + blur / K).take(states, axis=1).T
    if data.gaps or emission.needs is not None:
        seen = ~np.isnan(values[:, : emission.n_features]).all(axis=1)
        values, weights = values[seen], weights[seen]
    visits = weights.sum(axis=0)
    pairs = np.delete(states[:-1] * K + states[1:], data.offsets[1:-1] - 1)
    counts = np.bincount(pairs, minlength=K * K).reshape(K, K)
    # Blurred in proportion to the moves seen, so that a persistent guess stays persistent.
    spare = 1 + 0.3 * (counts.sum(axis=1) - counts.diagonal())
    moves = (counts + spare[:, None] / K) * (model.transmat > 0)
    chain = model.transitions.statistics(visits[None] if model.transitions.independent else moves)
    # A second round serves families that centre their sums, or that take one improving step.
    for _ in range(2):
        sums = model.emission.starting_statistics(values, weights)
        statistics = Statistics(sums, chain, np.zeros(K), visits, visits)
        model = _fitted(model, statistics, problem)
    return model


def _fitted(model: HMM, statistics: Statistics, problem: Problem) -> HMM:
    return m_step(Parameters.of(model), statistics, problem.constraints).parameters.model


def _pooled(model: HMM, data: Sequences, problem: Problem) -> HMM:
    """Give every state the one regression that fits all the steps."""
    steps, K = steps_for(model.emission, data), model.n_states
    weights, visits = np.full((len(steps), K), 1 / K), np.full(K, len(steps) / K)
    chain = model.transitions.statistics(model.transmat)
    for _ in range(_POOLED_STEPS):
        sums = model.emission.starting_statistics(steps, weights)
        model = _fitted(model, Statistics(sums, chain, np.zeros(K), visits, visits), problem)
    return model


def _order(model: HMM) -> np.ndarray | None:
    """Order regressions by their level among the data, since intercepts depend on origins."""
    family = next(leaves(model.emission))[1]
    if not isinstance(family, Regression):
        return None
    return np.lexsort(
        family.coefficient_domain.centred(family.coefs).reshape(model.n_states, -1).T[::-1]
    )


def _interchangeable(model: HMM, problem: Problem) -> bool:
    """Tell whether nothing that the caller gave refers to states by their numbers."""
    constraints, even_start = problem.constraints, model.stationary or np.ptp(model.startprob) == 0
    alike = model.transitions.built_in and model.transmat.all() and even_start
    plain = (
        constraints.prior is None or constraints.prior.exchangeable
    ) and problem.labelled is None
    return bool(alike and plain and not constraints.held_vector.any())


def _off_the_edge(model: HMM, rough: HMM, share: float, problem: Problem) -> HMM:
    """Revive what the sample never showed, since a zero would rule it out for good."""
    flat = Parameters.of(model)
    layout, change = flat.layout, change_between(rough, flat)
    for name, domain in layout.domains.items():
        change[layout.places[name]] *= share * domain.has_zeros
    return problem.constraints.nearest(flat, flat.vector + change).model
