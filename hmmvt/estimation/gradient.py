"""The log-likelihood's gradient, from one pass.

By Fisher's identity it is the gradient of the expected complete log-likelihood, which depends on
the data only through the E-step's statistics.
"""

from typing import Any, NamedTuple

import numpy as np

from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.differences import Differenced
from hmmvt.estimation.priors import BoundPrior
from hmmvt.estimation.stationary import start_gradient
from hmmvt.model import HMM, chain_of
from hmmvt.passes.job import Job, Statistics, Want, added
from hmmvt.passes.source import Source


class Gradient(NamedTuple):
    """A model, its objective, the gradient (n_free,), and the weights that states and moves got."""

    model: HMM
    objective: float
    gradient: np.ndarray
    statistics: Statistics


def gradient_at(
    source: Source,
    chart: Coordinates,
    vector: np.ndarray | None = None,
    prior: BoundPrior | None = None,
    log_space: bool = False,
    n_jobs: int | None = None,
) -> Gradient:
    """Differentiate the log-likelihood, plus any log prior, by `chart`'s coordinates.

    That is at `vector`, or at the chart's own model. `source` must be checked for that model.

    Raises
    ------
    ImpossibleDataError
    """
    model = chart.model if vector is None else chart.model_at(vector)
    emission: Any = model.emission
    analytic = emission.has_gradient
    if not analytic:
        emission = Differenced(chart, chart.origin if vector is None else vector, emission)
    job = Job(emission, chain_of(model), Want.STATISTICS, False, log_space, n_jobs)
    outcome = source.possible(source.run(job))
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
    plain = _chain_gradient(model, statistics, bool(chart.free["transmat"].any()))
    if analytic:
        plain.update(emission.gradient(statistics.emission))
    reals, values = {} if analytic else dict(sums), model.parameters
    for name, gradient in plain.items():
        held = chart.held[name]
        value = values[name][: len(held)]
        reals[name] = chart.domains[name].real_gradient(gradient.reshape(held.shape), value, held)
    return Gradient(model, objective, chart.gathered(reals), statistics)


def _per(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    return counts / np.where(probabilities > 0, probabilities, 1.0)


def _chain_gradient(model: HMM, statistics: Statistics, moving: bool) -> dict[str, np.ndarray]:
    """Differentiate by the chain's entries, up to a constant in each row. A mixture has one row."""
    first = statistics.first
    if statistics.moves is None:
        counts = statistics.visits if model.stationary else statistics.later
        transmat = _per(counts, model.transmat[:1])
    else:
        transmat = _per(statistics.moves, model.transmat)
        if model.stationary and moving:
            transmat += start_gradient(model.transmat, model.startprob, first)
    start = {} if model.stationary else {"startprob": _per(first, model.startprob)}
    return {"transmat": transmat, **start}
