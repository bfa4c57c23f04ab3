"""The log-likelihood's gradient, from one pass.

By Fisher's identity it is the gradient of the expected complete log-likelihood, which depends on
the data only through the E-step's statistics.
"""

from typing import Any, NamedTuple

import numpy as np

from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.differences import Differenced
from hmmvt.estimation.priors import BoundPrior
from hmmvt.model import HMM
from hmmvt.parameters.parametric import added
from hmmvt.passes.job import Statistics, Want
from hmmvt.passes.plan import Plan


class Gradient(NamedTuple):
    """A model, its objective, the gradient (n_free,), and the weights that states and moves got."""

    model: HMM
    objective: float
    gradient: np.ndarray
    statistics: Statistics


def gradient_at(
    plan: Plan,
    chart: Coordinates,
    vector: np.ndarray | None = None,
    prior: BoundPrior | None = None,
) -> Gradient:
    """Differentiate the log-likelihood, plus any log prior, by `chart`'s coordinates.

    That is at `vector`, or at the chart's own model. The source must be checked for that model.

    Raises
    ------
    ImpossibleDataError
    """
    model = chart.model if vector is None else chart.model_at(vector)
    emission: Any = model.emission
    analytic = emission.has_gradient
    if not analytic:
        emission = Differenced(chart, chart.origin if vector is None else vector, emission)
    outcome = plan.source.possible(plan.run(emission, model._operator, Want.STATISTICS))
    statistics, objective = outcome.statistics, float(outcome.log_probability)
    assert statistics is not None
    sums = statistics.emission
    if prior is not None:
        objective += prior.log_density(model)
        if not analytic:
            if prior.emission is not None:
                sums = added(sums, emission.of(prior.emission.log_density))
            statistics.emission = model.emission.statistics(
                emission.filler[None], np.zeros((1, model.n_states))
            )
        statistics = prior.augmented(model, statistics)
    values = model.parameters
    reals = (
        chart.real_gradient(emission.gradient(statistics.emission), values) if analytic else sums
    )
    reals = {**reals, **_chain_gradient(model, statistics, chart)}
    return Gradient(model, objective, chart.gathered(reals), statistics)


def _chain_gradient(
    model: HMM, statistics: Statistics, chart: Coordinates
) -> dict[str, np.ndarray]:
    transitions, sums, gradient = model.transitions, statistics.transitions, {}
    if "startprob" in chart.moving:
        start = model.startprob
        plain = {"startprob": statistics.first / np.where(start > 0, start, 1.0)}
        gradient = chart.real_gradient(plain, {"startprob": start})
    if chart.moving.keys() & transitions.domains.keys():
        if model.stationary:
            sums = added(sums, transitions.start_statistics(statistics.first))
        gradient.update(transitions._real_gradient(sums, chart))
    return gradient
