"""Default starts: several rough models, raced against each other on a sample of the data."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.moves import move_between
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.passes.plan import Plan
from hmmvt.passes.source import Source
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem
from hmmvt.training.starts.partitions import by_time, by_value
from hmmvt.training.starts.sample import Sample
from hmmvt.training.starts.topology import runs_left_to_right
from hmmvt.training.trainers.plain import BaumWelch

_ROUNDS = (15, 50, 150)  # Baum-Welch steps in all, after each of which the worse half drops out
_RACE_TOL = 1e-6
_SMALL_DATA = 20_000  # steps times states
_MOST_RACES, _MOST_LARGE_FITS = 6, 3
# The share of each step's weight that goes to all states alike, so that no start holds a zero.
_BLUR, _SYMBOL_BLUR = 1e-3, 0.2
_REVIVAL = 0.1  # observations


def _from_partition(model: HMM, data: Sequences, states: np.ndarray, problem: Problem) -> HMM:
    """Fit `model`'s free parameters to a guess at the state of each step."""
    K, emission = model.n_states, model.emission
    if data.labels is not None:
        states = np.where(data.labels >= 0, data.labels, states)
    blur = _SYMBOL_BLUR if emission.enumerated_columns else _BLUR
    seen = ~np.isnan(data.values).all(axis=1)
    weights = (np.eye(K) * (1 - blur) + blur / K)[states[seen]]
    visits = weights.sum(axis=0)
    within = np.ones(data.n_steps, bool)
    within[data.offsets[:-1]] = False
    pairs = (np.roll(states, 1) * K + states)[within]
    counts = np.bincount(pairs, minlength=K * K).reshape(K, K)
    # Blurred in proportion to the moves seen, so that a persistent guess stays persistent.
    spare = 1 + 0.3 * (counts.sum(axis=1) - counts.diagonal())
    moves = (counts + spare[:, None] / K) * (model.transmat > 0)
    chain = model.transitions.statistics(visits[None] if model.transitions.independent else moves)
    # A second round serves families that centre their sums, or that take one improving step.
    for _ in range(2):
        sums = model.emission.starting_statistics(data.values[seen], weights)
        statistics = Statistics(sums, chain, np.zeros(K), visits, visits)
        model = m_step(model, statistics, problem.constraints).model
    return model


def _interchangeable(model: HMM, problem: Problem) -> bool:
    """Tell whether nothing that the caller gave refers to states by their numbers."""
    constraints = problem.constraints
    alike = (
        model.transitions._built_in
        and model.transmat.all()
        and (model.stationary or np.ptp(model.startprob) == 0)
    )
    plain = constraints.prior is None and problem.labelled is None
    return bool(alike and plain and not any(held.any() for held in constraints.held.values()))


def default_starts(model: HMM, windows: Sample, problem: Problem, n_init: int) -> Iterator[HMM]:
    """Give starts with the structure of `model`, the most promising first.

    The caller asks for another only if a fit has collapsed. Small data then get further races.
    """
    sample, rng = windows.data(model.emission), np.random.default_rng(problem.seed)
    on_sample = replace(
        problem, plan=Plan(Source(sample), problem.plan.log_space, problem.plan.n_jobs)
    )
    n_init = n_init if model.n_states > 1 else 1
    small = problem.n_steps * model.n_states <= _SMALL_DATA
    for race in range(_MOST_RACES if small and n_init > 1 else 1):
        runs = []
        for attempt in range(race * n_init, (race + 1) * n_init):
            start = _from_partition(model, sample, _partition(model, sample, attempt, rng), problem)
            runs.append(Run.beginning(BaumWelch(on_sample, _RACE_TOL, _ROUNDS[-1]), start))
        if len(runs) > 1:
            # A window that cuts a sequence can contradict the start law. Then the fit decides.
            with suppress(ImpossibleDataError):
                runs = _raced(runs)
        for run in runs if small else runs[:_MOST_LARGE_FITS]:
            if not run.degenerate or (race == 0 and run is runs[0]):
                start = _off_the_edge(run.step.model, model, _REVIVAL / sample.n_steps, problem)
                yield start.reorder() if _interchangeable(model, problem) else start


def _partition(model: HMM, sample: Sequences, attempt: int, rng: np.random.Generator) -> np.ndarray:
    if runs_left_to_right(model.transmat > 0):
        return by_time(sample, model.n_states, attempt, rng)
    symbols, persistent = model.emission.symbol_columns, not model.transitions.independent
    return by_value(sample, symbols, model.n_states, persistent, attempt, rng)


def _off_the_edge(model: HMM, rough: HMM, share: float, problem: Problem) -> HMM:
    """Revive what the sample never showed, since a zero would rule it out for good."""
    layout, move = model._layout, move_between(rough, model)
    for name, domain in layout.domains.items():
        move[layout.places[name]] *= share * domain.has_zeros
    return problem.constraints.admit(model, model._vector + move, np.ones(model.n_states)).model


def _raced(runs: list[Run]) -> list[Run]:
    racing = len(runs)
    for max_iter in _ROUNDS:
        for run in runs[:racing]:
            run.advance(max_iter)
        # A collapsed state can make the likelihood as high as it likes, so it ranks last.
        runs.sort(key=lambda run: (run.degenerate, -run.trainer.history[-1]))
        racing = -(-racing // 2)
    return runs
