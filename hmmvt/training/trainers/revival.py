"""Keeping states and moves on the Viterbi path.

What the path passes over in the data, it passes over in the limit too, so no correction moves it.
"""

from dataclasses import dataclass, field

import numpy as np

from hmmvt.estimation.constraints import Constraints, Step
from hmmvt.estimation.moves import sample_sizes
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.problem import Problem
from hmmvt.training.trainers.base import State

_MOST_REVIVALS = 50
_FEW_STEPS, _SMALL_SHARE = 10, 1e-3  # too little for a state's own fit to be trusted
_STARVED = 0.25  # of its posterior weight
_UNLIKELY, _MANY_CHANCES = 0.005, 1000  # an event that the path's own rule may have shut out
_GROWING = 1.5  # its probability, in one Baum-Welch step
_WORTH_SAMPLING = 1 << 19  # steps


@dataclass
class RevivingState(State):
    """How many looks the fit has taken with Baum-Welch, and the entries that it is `raising`.

    `rare` says that a scarce state was found to be so in truth, or beyond anyone's reach.
    """

    revivals: int = 0
    rare: bool = False
    inquired: bool = False
    raising: list[int] = field(default_factory=list)


def revived(problem: Problem, model: HMM, aligned: Statistics, state: RevivingState) -> Step | None:
    """Give a Baum-Welch step, if the path starves a state or an event that the posterior feeds."""
    if state.raising:
        return raised(problem, model, state)
    visits = aligned.observed
    scarce = visits < max(_SMALL_SHARE * aligned.weight, min(_FEW_STEPS, aligned.weight / 100))
    if state.rare or state.revivals >= _MOST_REVIVALS or not scarce.any():
        return None
    state.revivals += 1
    shared = problem.statistics(model, viterbi=False)[0]
    step = m_step(model, shared, problem.constraints)
    if (scarce & (visits < _STARVED * shared.observed) & ~step.empty).any():
        return step
    state.rare = True
    return None


def unlikely(model: HMM) -> np.ndarray:
    """Mark the small probabilities of moves or values, in the model's vector."""
    layout, vector = model._layout, model._vector
    marks = (vector > 0) & (vector < _UNLIKELY)
    for name, domain in layout.domains.items():
        marks[layout.places[name]] &= domain.has_zeros and name != "startprob"
    return marks


def shut_out(model: HMM, plain: HMM, aligned: Statistics, constraints: Constraints) -> np.ndarray:
    """Index the `unlikely` events that the path never shows."""
    if (marks := unlikely(model) & ~constraints.held_vector).any():
        sizes, values = sample_sizes(model, aligned), model.parameters
        chances = model._layout.flat(
            {n: np.broadcast_to(sizes[n], values[n].shape) for n in values}
        )
        marks &= (chances > _MANY_CHANCES) & (plain._vector * chances < 0.5)
    return np.flatnonzero(marks)


def needs_raising(problem: Problem, model: HMM, entries: np.ndarray, state: RevivingState) -> bool:
    """Tell whether the posterior wants any of these `entries`, and note them for `raised`.

    A fit asks only once, since the path and the posterior may differ for good about a few events.
    """
    if len(entries) and not state.inquired:
        state.inquired, state.raising = True, entries.tolist()
        raised(
            problem.sampled(model) if problem.n_steps > _WORTH_SAMPLING else problem, model, state
        )
    return bool(state.raising)


def raised(problem: Problem, model: HMM, state: RevivingState) -> Step:
    """Take a Baum-Welch step, and go on raising only the entries that it makes grow."""
    step = m_step(model, problem.statistics(model, viterbi=False)[0], problem.constraints)
    state.revivals += 1
    growing = (step.model._vector > _GROWING * model._vector) & (state.revivals < _MOST_REVIVALS)
    state.raising = [entry for entry in state.raising if growing[entry]]
    return step


def kept_in_sight(step: Step, safe: HMM, share: float, constraints: Constraints) -> Step:
    """Keep each of the chain's probabilities from falling below `share` of its `safe` value."""
    layout, vector = safe._layout, step.model._vector.copy()
    for name, _, domain, emits, _ in layout.fields:
        if domain.sums_to_one and not emits:
            place = layout.places[name]
            vector[place] = np.maximum(vector[place], share * safe._vector[place])
    return step._replace(model=constraints.model_near(step.model, vector))
