"""Pseudo-residuals, as in Zucchini and MacDonald's Hidden Markov Models for Time Series (2009)."""

from typing import Any, Unpack

import numpy as np

from hmmvt.analysis.marginals import mixed_cdf
from hmmvt.data.labels import in_states
from hmmvt.data.sequences import Lengths
from hmmvt.emissions.base import Needs
from hmmvt.emissions.multinomial import Multinomial
from hmmvt.emissions.product import inputs_of, leaves
from hmmvt.inference import Options, open_job
from hmmvt.model import HMM, checked_model
from hmmvt.passes.design import steps_for
from hmmvt.passes.evidence import DataEvidence
from hmmvt.passes.job import Want
from hmmvt.runtime.arguments import RandomState, check_choice, generator_for

_FARTHEST_TAIL = 2.0**-53  # a distribution function cannot come nearer to 1


def pseudo_residuals(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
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
        NaN where a value is missing and in an exact state, and never beyond 8.21 either way. Each
        feature is placed in its own marginal distribution: symbols in the model's order, angles
        from -pi, and a multinomial's counts given their total.
    """
    from scipy.special import ndtri

    if kind == "ordinary" and (checked_model(model).emission.needs or Needs()).lags:
        raise ValueError(
            "later steps of an autoregression contain this one, so use kind='forecast'"
        )
    check_choice("kind", kind, ("forecast", "ordinary"))
    check_choice("discrete", discrete, ("random", "middle"))
    rng = generator_for(random_state)
    source, job = open_job(checked_model(model), X, lengths, Want.TOTAL, **options)
    evidence = DataEvidence(source, job)
    data = evidence.data

    steps = steps_for(model.emission, data)
    values = steps[:, : model.emission.n_features]
    probs, missing = evidence.state_probabilities(kind == "ordinary"), np.isnan(values)
    if data.exact:  # they are known, and so have no distribution, even if the data show them
        missing[in_states(data.labels, data.exact_states)] = True
    values = np.where(missing, model.emission.filler, values)
    below, through = np.empty((2, *values.shape))
    parts = zip(leaves(model.emission), inputs_of(model.emission), strict=True)
    for (_, family, columns), inputs in parts:
        X, terms = values[:, columns], steps[:, inputs[len(columns) :]]
        terms = X.sum(axis=1, keepdims=True) if isinstance(family, Multinomial) else terms
        # The float just below a value leaves out an atom there, and changes nothing elsewhere.
        for result, points in (below, np.nextafter(X, -np.inf)), (through, X):
            result[:, columns] = mixed_cdf(family, probs, points, terms)
    within = rng.random(values.shape) if discrete == "random" else 0.5
    uniform = through - within * np.maximum(through - below, 0)
    residuals = ndtri(np.clip(uniform, _FARTHEST_TAIL, 1 - _FARTHEST_TAIL))
    return data.in_row_order(np.where(missing, np.nan, residuals))
