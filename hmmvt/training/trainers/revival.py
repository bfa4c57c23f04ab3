"""Keeping states and moves on the Viterbi path.

What the path passes over in the data, it passes over in the limit too, so no correction moves it.
"""

from dataclasses import dataclass

import numpy as np

from hmmvt.estimation.constraints import Constraints, Step
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.problem import Problem
from hmmvt.training.trainers.base import State

_MOST_REVIVALS = 50
_FEW_STEPS, _SMALL_SHARE = 10, 1e-3  # too little for a state's own fit to be trusted
_STARVED = 0.25  # of its posterior weight


@dataclass
class RevivingState(State):
    """How many times a starved state has made the fit take a look with Baum-Welch."""

    revivals: int = 0


def revived(problem: Problem, model: HMM, aligned: Statistics, state: RevivingState) -> Step | None:
    """Give a Baum-Welch step, if the path starves a state that the posterior would feed."""
    visits = aligned.observed
    scarce = visits < max(_SMALL_SHARE * aligned.weight, min(_FEW_STEPS, aligned.weight / 100))
    if state.revivals >= _MOST_REVIVALS or not scarce.any():
        return None
    state.revivals += 1
    shared = problem.statistics(model, viterbi=False)[0]
    step = m_step(model, shared, problem.constraints)
    if (scarce & (visits < _STARVED * shared.observed) & ~step.empty).any():
        return step
    state.revivals = _MOST_REVIVALS  # the state is rare in truth, or beyond anyone's reach
    return None


def kept_in_sight(step: Step, safe: HMM, share: float, constraints: Constraints) -> Step:
    """Keep each of the chain's probabilities from falling below `share` of its `safe` value."""
    layout, vector = safe._layout, step.model._vector.copy()
    for field in layout.fields:
        if field.domain.sums_to_one and not field.emits:
            place = layout.places[field.name]
            vector[place] = np.maximum(vector[place], share * safe._vector[place])
    return step._replace(model=constraints.model_near(step.model, vector))
