"""Pseudo-residuals, as in Zucchini and MacDonald's Hidden Markov Models for Time Series (2009)."""

from typing import Any, Unpack

import numpy as np

from hmmvt.analysis.marginals import mixed_cdf
from hmmvt.analysis.paths import checked_model, in_memory, log_evidence, odds_and_covariates
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Needs
from hmmvt.emissions.product import inputs_of, leaves
from hmmvt.inference import Options, open_job
from hmmvt.kernels.recursions import logit_paths
from hmmvt.kernels.recursions.messages import exclusive_messages
from hmmvt.model import HMM
from hmmvt.passes.design import steps_for
from hmmvt.passes.job import Want
from hmmvt.runtime.arguments import RandomState, generator_for
from hmmvt.transitions.operators.base import log_of
from hmmvt.transitions.stays.operator import StayOperator

_FARTHEST_TAIL = 2.0**-53  # a distribution function cannot come nearer to 1
_LEAST_DENSITY = 500.0  # below a step's largest, in logarithms: as good as 0, but a divisor


def pseudo_residuals(
    model: HMM,
    X: Any,
    lengths: Any = None,
    *,
    kind: str = "forecast",
    discrete: str = "random",
    random_state: RandomState = None,
    **options: Unpack[Options],
) -> np.ndarray:
    """Turn each value into a number that is standard normal if the model is right.

    Parameters
    ----------
    model : HMM
    X, lengths, **options
        As for the methods of `HMM`. The data are held in memory.
    kind : {"forecast", "ordinary"}
        Each value is placed in its distribution given the earlier steps, or given all other
        steps. Only forecast residuals are independent from step to step.
    discrete : {"random", "middle"}
        A count, a symbol or an extra zero stands for a range of the distribution function. A
        random point in it makes the residuals exactly normal; its middle needs no seed.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of shape (n, d)
        NaN where a value is missing, and never beyond 8.21 either way. Each feature is placed in
        its own marginal distribution: symbols in the model's order, angles from -pi, and a
        multinomial's counts given their total.
    """
    from scipy.special import ndtri

    if kind == "ordinary" and (checked_model(model).emission.needs or Needs()).lags:
        raise ValueError(
            "later steps of an autoregression contain this one, so use kind='forecast'"
        )
    if kind not in ("forecast", "ordinary"):
        raise ValueError(f"kind must be 'forecast' or 'ordinary', not {kind!r}")
    if discrete not in ("random", "middle"):
        raise ValueError(f"discrete must be 'random' or 'middle', not {discrete!r}")
    rng = generator_for(random_state)
    source, job = open_job(checked_model(model), X, lengths, Want.TOTAL, **options)
    data = in_memory(source, job)

    steps = steps_for(model.emission, data)
    values = steps[:, : model.emission.n_features]
    probs, missing = state_probabilities(model, data, kind == "ordinary"), np.isnan(values)
    values = np.where(missing, model.emission.filler, values)
    below, through = np.empty((2, *values.shape))
    parts = zip(leaves(model.emission), inputs_of(model.emission), strict=True)
    for (_, family, columns), inputs in parts:
        own, terms = values[:, columns], steps[:, inputs[len(columns) :]] if family.needs else None
        # The float just below a value leaves out an atom there, and changes nothing elsewhere.
        for result, points in (below, np.nextafter(own, -np.inf)), (through, own):
            result[:, columns] = mixed_cdf(family, probs, points, own.sum(axis=1), terms)
    within = rng.random(values.shape) if discrete == "random" else 0.5
    uniform = through - within * np.maximum(through - below, 0)
    residuals = ndtri(np.clip(uniform, _FARTHEST_TAIL, 1 - _FARTHEST_TAIL))
    return data.in_row_order(np.where(missing, np.nan, residuals))


def state_probabilities(model: HMM, data: Sequences, both_sides: bool) -> np.ndarray:
    """Give each step's state probabilities (n, K), with its label but not its observation."""
    from scipy.special import softmax

    offsets, (table, known) = data.offsets, log_evidence(model, data)
    if isinstance(model.operator, StayOperator):  # divide the step's own density out again
        table = np.maximum(table, (table + known).max(axis=1, keepdims=True) - _LEAST_DENSITY)
        return softmax(model.operator.log_laws(table + known, offsets, both_sides) - table, axis=1)
    table, logs = table + known, np.empty(table.shape)
    if (odds := odds_and_covariates(model, data)) is not None:
        first = model.stationary_at(odds[1][offsets[:-1]]) if model.stationary else model.startprob
        logs[offsets[:-1]], later = log_of(first), np.zeros(table.shape)
        work = np.empty((model.n_states + 1, model.n_states))
        for forwards, out in ((True, logs), (False, later))[: 1 + both_sides]:
            logit_paths.exclusive_messages(*odds, offsets, table, forwards, work, out)
        return softmax(logs + later + known, axis=1)
    exclusive_messages(log_of(model.transmat.T), log_of(model.startprob), offsets, table, logs)
    if both_sides:
        later, flat = np.empty(table.shape), np.zeros(model.n_states)
        backwards = offsets[-1] - offsets[::-1], table[::-1].copy()
        exclusive_messages(log_of(model.transmat), flat, *backwards, later)
        logs += later[::-1]
    return softmax(logs + known, axis=1)
