"""Fitted values: each observation's mean under the model."""

from typing import Any, Unpack

import numpy as np

from hmmvt.analysis.marginals import among_emitting, mixed_means
from hmmvt.data.sequences import Lengths
from hmmvt.emissions.product import inputs_of, leaves
from hmmvt.inference import Options, open_job
from hmmvt.model import HMM, checked_model
from hmmvt.passes.design import steps_for, unknown_terms
from hmmvt.passes.evidence import DataEvidence, by_sequence
from hmmvt.passes.job import Want
from hmmvt.passes.source import Source
from hmmvt.runtime.arguments import check_choice

_KINDS = {"predicted": Want.TOTAL, "filtered": Want.FILTER, "smoothed": Want.STATES}


def fitted_values(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    kind: str = "predicted",
    **options: Unpack[Options],
) -> np.ndarray:
    """Average each feature's mean in each state over the states' probabilities.

    Parameters
    ----------
    model : HMM
    X, lengths, **options
        As for the methods of `HMM`. The data are held in memory.
    kind : {"predicted", "filtered", "smoothed"}
        The probabilities are given the earlier steps, those and the step itself, or all the data.
        "predicted" values are thus forecasts one step ahead.

    Returns
    -------
    ndarray of shape (n, d)
        A gap has a fitted value too. It is NaN for symbols, for a mean that does not exist, in
        an exact state, and where a lag or a regressor is missing.
        Angles have their circular mean.

    Examples
    --------
    >>> from hmmvt.emissions import Poisson
    >>> model = HMM(Poisson([1.0, 10.0]), [[0.9, 0.1], [0.2, 0.8]])
    >>> fitted_values(model, [0, 14, 9]).round(1).ravel().tolist()
    [4.0, 1.9, 8.2]
    """
    check_choice("kind", kind, _KINDS)
    source, job = open_job(checked_model(model), X, lengths, _KINDS[kind], **options)
    evidence = DataEvidence(source, job)
    data = evidence.data
    predicted = kind == "predicted"
    probs = evidence.state_probabilities(False) if predicted else by_sequence(Source(data), job)
    steps, fitted = steps_for(model.emission, data), np.empty(data.values.shape)
    parts = zip(leaves(model.emission), inputs_of(model.emission), strict=True)
    for (_, family, columns), inputs in parts:
        fitted[:, columns] = mixed_means(family, probs, steps[:, inputs])
        if family.needs is not None:
            unknown = unknown_terms(data, tuple(columns), family.needs.lags)
            fitted[np.ix_(unknown, np.array(columns))] = np.nan
    fitted[np.isnan(among_emitting(model, probs)[:, 0])] = np.nan
    return data.in_row_order(fitted)
