"""Bringing back a state that the Viterbi path passes over, which no correction can move."""

from dataclasses import dataclass

from hmmvt.estimation.constraints import Step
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


def revived(
    problem: Problem, model: HMM, aligned: Statistics, state: RevivingState
) -> Step | None:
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
