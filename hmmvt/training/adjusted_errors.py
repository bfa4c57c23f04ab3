"""Standard errors for a fit by one of the adjusted trainers."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hmmvt.corrections.base import Limit
from hmmvt.corrections.identification import Unidentified
from hmmvt.corrections.sandwich import Sandwich
from hmmvt.errors import CorrectionWarning, warn_caller
from hmmvt.estimation.parameter_changes import decorrelated_change, precisions
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.training.problem import Problem

_FARTHEST = 4  # standard errors of the data's step, and of the limit's own noise
_CHECKING_STEPS = 1 << 20  # simulated: quick, and its noise is allowed for
_STREAM = 1 << 40  # none that a fit has used


def distance_from_limit(step: Parameters, limit: Limit, units: np.ndarray, weight: float) -> float:
    """Give the largest gap between the data's `step` and its limit, in standard errors of both."""
    gaps = np.abs(decorrelated_change(limit.model, step)) * units
    for name in step.initial.domains:
        gaps[step.layout.places[name]] = 0
    return gaps.max() / (1 + (math.sqrt(weight / limit.n_simulated) if limit.n_simulated else 0))


def sandwich_errors(
    problem: Problem, model: HMM, boundary: Mapping[str, np.ndarray], monte_carlo_error: float
) -> dict[str, np.ndarray]:
    """Find the standard errors of the `quantities` of `model`, with the `boundary` held."""
    statistics, constraints = problem.statistics(model, viterbi=True)[0], problem.constraints
    fitted = Parameters.of(model)
    plain = m_step(fitted, statistics, constraints)
    if plain.degenerate:
        raise ValueError("a state has collapsed or has no data, so this fit has no standard errors")
    # The default correction also tells if the fit's own was only an approximation.
    limit = replace(problem, correction=None).limit(model, None, _CHECKING_STEPS, _STREAM)
    units = precisions(fitted, statistics, constraints)
    units[fitted.layout.flat(boundary).astype(bool)] = 0
    if (gap := distance_from_limit(plain.parameters, limit, units, statistics.weight)) > _FARTHEST:
        raise ValueError(
            f"this model's Viterbi training step is {gap:.3g} standard errors from its "
            "limit, so the fit is unfinished or its correction is approximate; continue it with "
            "start=result.model, or use hmmvt.analysis.bootstrap(result)"
        )
    sandwich = Sandwich(model, problem.lengths, problem.fixed, problem.setting(model, 0, _STREAM))
    factor = math.sqrt((1 + monte_carlo_error**2) / statistics.weight)
    return {name: factor * errors for name, errors in sandwich.adjusted_errors(boundary).items()}


def warn_if_unidentified(problem: Problem, model: HMM, boundary: Mapping[str, np.ndarray]) -> None:
    """Point out a decoder whose path leaves an adjusted fit's `model` undetermined."""
    sandwich = Sandwich(model, problem.lengths, problem.fixed, problem.setting(model, 0, _STREAM))
    if not sandwich.identifies(boundary):
        warn_caller(f"at the fitted values, {Unidentified()}.", CorrectionWarning)
