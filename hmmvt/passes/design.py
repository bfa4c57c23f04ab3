"""Steps with all that a regression needs beside them: the offset, the regressors and the lags."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmmvt.data.frames import is_frame
from hmmvt.data.predictors import ROLES, as_frame, read_predictors, sorted_out
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Arrays, Emission, Needs
from hmmvt.transitions import Logit, Transitions


def design_of(data: Sequences, needs: Needs, low: int, high: int) -> tuple[list[np.ndarray], bool]:
    """Give the columns for the steps [low, high) of checked `data`, and whether they have gaps.

    They come in groups: the features, then what `needs` lists. A feature whose lag is not known is
    a gap.
    """
    values, gaps, lags = data.values[low:high], bool(data.gaps), needs.lags
    arrays = {} if data.predictors is None else data.predictors.arrays
    parts = [arrays[role][low:high] for role in ("offset", "regressors") if role in arrays]
    if not lags:
        return [values, *parts], gaps
    first, last = data.offsets.searchsorted([low - lags, high - 1], "right")
    starts = data.offsets[first:last] - low
    if low >= lags and not (gaps or starts.size):
        return [
            values,
            *parts,
            *(data.values[low - k : high - k] for k in range(1, lags + 1)),
        ], gaps
    n, known = high - low, min(low, lags)
    recent = np.full((n + lags, values.shape[1]), np.nan)
    recent[lags - known :] = data.values[low - known : high]
    values, missing, recent = recent[lags:].copy(), np.isnan(recent), np.nan_to_num(recent)
    for columns, reach in needs.lagged:
        unknown, hidden = missing[:, columns].sum(axis=1) > 0, np.zeros(n, bool)
        for k in range(reach):
            hidden |= unknown[lags - 1 - k : n + lags - 1 - k]
            heads = starts + k
            hidden[heads[(heads >= 0) & (heads < n)]] = True
        values[np.ix_(hidden, np.array(columns))] = np.nan
    return [values, *parts, *(recent[lags - k : n + lags - k] for k in range(1, lags + 1))], True


def steps_for(emission: Emission, data: Sequences, low: int = 0, high: int = 0) -> np.ndarray:
    """Give checked steps, by default all, in the form (n, columns) that a family's methods take."""
    high = high or data.n_steps
    if emission.needs is None:
        return data.values[low:high]
    return np.concatenate(design_of(data, emission.needs, low, high)[0], axis=1, dtype=np.float64)


def widths_for(emission: Emission, transitions: Any) -> dict[str, int]:
    """Count the columns that a model takes in each role."""
    needs = getattr(emission, "needs", None) or Needs()
    return {
        "covariates": getattr(transitions, "n_covariates", 0),
        "regressors": needs.n_regressors,
        "offset": int(needs.offset),
    }


def check_predictors(data: Sequences, emission: Emission, transitions: Transitions) -> None:
    """Refuse covariates, regressors or an offset that are not what a model takes."""
    for role, width in widths_for(emission, transitions).items():
        given = 0 if data.predictors is None else data.predictors.width(role)
        if given == width:
            continue
        if not width:
            how = "a Logit as its chain" if role == "covariates" else "a Regression that takes it"
            raise ValueError(f"{role} was given, but this model has no {role}: that needs {how}")
        shape = f"({data.n_steps}, {width})"
        if not given:
            raise ValueError(f"this model needs {role}: pass {role}=, of shape {shape}")
        ones = " (there is no column of ones)" * (given == width + 1 and role != "offset")
        raise ValueError(f"{role} must have shape {shape}, but has {given} columns{ones}")


def predictors_for(model: Any, offsets: np.ndarray, given: Mapping[str, Any]) -> Arrays:
    """Check what an HMM is `given` for steps that have no observations.

    A data frame in one role also serves the others, if they are made from its columns.
    """
    if unknown := given.keys() - set(ROLES):
        raise TypeError(f"unknown keywords {sorted(unknown)}; use {list(ROLES)}")
    named, values = sorted_out(model.schema.terms, given)
    found = read_predictors(next(filter(is_frame, values.values()), None), offsets, named, values)
    steps = Sequences(np.empty((offsets[-1], 0)), offsets, predictors=found)
    check_predictors(steps, model.emission, model.transitions)
    return {} if found is None else found.checked().arrays


def chain_and_covariates(model: Any, given: Any) -> tuple[Logit, Any]:
    """Give an HMM's chain, which must have covariates, and their values from a frame or a dict."""
    if not isinstance(model.transitions, Logit):
        raise ValueError("this model has no covariates, so read its transmat and weights instead")
    if is_frame(given := as_frame(given)):
        named = tuple(pair for pair in model.schema.terms if pair[0] == "covariates")
        found: Any = read_predictors(
            given,
            np.array([0, len(given)]),
            named,
            {} if named and named[0][1].in_frame else {"covariates": given},
        )
        given = found.checked().arrays["covariates"]
    return model.transitions, given
