"""Steps with all that a regression needs beside them: the offset, the regressors and the lags."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmmvt.data.labels import labelled_steps
from hmmvt.data.predictor_reader import frames_in, gathered, read_predictors, sorted_out
from hmmvt.data.predictors import ROLES, Predictors
from hmmvt.data.schema import Schema
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Arrays, Emission, Needs
from hmmvt.passes.intervals import check_times
from hmmvt.passes.model import Model
from hmmvt.transitions import TimeVarying

_TAKEN_BY = {
    "start_covariates": "a fit with them",
    "covariates": "a Logit as its chain",
    "times": "ContinuousTime as its chain",
}


def design_of(data: Sequences, needs: Needs, low: int, high: int) -> tuple[list[np.ndarray], bool]:
    """Give the columns for the steps [low, high) of checked `data`, and whether they have gaps.

    They come in groups: the features, then what `needs` lists. A feature whose lag is not known is
    a gap.
    """
    values, gaps, lags = data.values[low:high], bool(data.gaps), needs.lags
    given = data.given
    parts = [given[role][low:high] for role in ("offset", "regressors") if role in given]
    if not lags:
        return [values, *parts], gaps
    first, last = data.offsets.searchsorted([low - lags, high - 1], "right")
    starts = data.offsets[first:last] - low
    if low >= lags and not (gaps or starts.size):
        lagged = (data.values[low - k : high - k] for k in range(1, lags + 1))
        return [values, *parts, *lagged], gaps
    n, known = high - low, min(low, lags)
    recent = np.full((n + lags, values.shape[1]), np.nan)
    recent[lags - known :] = data.values[low - known : high]
    values, missing, recent = recent[lags:].copy(), np.isnan(recent), np.nan_to_num(recent)
    for columns, reach in needs.lagged:
        hidden = _lacking_lags(missing[lags - reach :, columns], starts, reach)
        values[np.ix_(hidden, np.array(columns))] = np.nan
    return [values, *parts, *(recent[lags - k : n + lags - k] for k in range(1, lags + 1))], True


def _lacking_lags(missing: np.ndarray, starts: np.ndarray, lags: int) -> np.ndarray:
    """Mark which of n steps lack a lag. `missing` (lags + n, d) begins with the steps before."""
    unknown, n = missing.sum(axis=1) > 0, len(missing) - lags
    lacking = np.zeros(n, bool)
    for k in range(lags):
        lacking |= unknown[lags - 1 - k : n + lags - 1 - k]
        heads = starts + k
        lacking[heads[(heads >= 0) & (heads < n)]] = True
    return lacking


def unknown_terms(data: Sequences, columns: tuple[int, ...], lags: int) -> np.ndarray:
    """Mark the steps (n,) at which the regression of some `columns` lacks a lag or another term."""
    missing = np.pad(np.isnan(data.values[:, columns]), ((lags, 0), (0, 0)), constant_values=True)
    filled = {} if data.predictors is None else data.predictors.filled
    others = [marks for role, marks in filled.items() if not role.endswith("covariates")]
    return np.any([_lacking_lags(missing, data.offsets[:-1], lags), *others], axis=0)


def checked_predictors(data: Sequences, emission: Emission, low: int = 0) -> Predictors:
    """Check the predictors of encoded `data`, from the step `low` on, wherever they are read."""
    given = data.predictors
    assert given is not None

    def unread(role: str) -> np.ndarray:
        if role == "covariates":
            marks = _unread_covariates(data, given.stationary)
            if given.mixture:
                unlabelled = True if data.labels is None else ~labelled_steps(data.labels)
                marks |= np.isnan(data.values).all(axis=1) & unlabelled
        elif role == "start_covariates":
            marks = _later_steps(data)
        else:
            marks = np.ones(data.n_steps, bool)
            for columns, lags in (emission.needs or Needs()).lagged:
                unseen = np.isnan(data.values[:, columns]).all(axis=1)
                marks &= unseen | unknown_terms(replace(data, predictors=None), columns, lags)
        marks[:low] = True
        return marks

    checked = given.checked(data.row_of, unread)
    if data.timed:
        check_times(checked.arrays["times"], data)
    return checked


def _later_steps(data: Sequences) -> np.ndarray:
    return ~np.isin(np.arange(data.n_steps), data.offsets)


def _unread_covariates(data: Sequences, stationary: bool) -> np.ndarray:
    """Mark the steps (n,) whose covariates drive no transition, and no `stationary` start."""
    first = ~_later_steps(data)
    last = np.isin(np.arange(data.n_steps), data.offsets - 1)
    return (last if data.timed else first) & ~(first & stationary)


def steps_for(emission: Emission, data: Sequences, low: int = 0, high: int = 0) -> np.ndarray:
    """Give checked steps, by default all, in the form (n, columns) that a family's methods take."""
    high = high or data.n_steps
    if emission.needs is None:
        return data.values[low:high]
    return np.concatenate(design_of(data, emission.needs, low, high)[0], axis=1, dtype=np.float64)


def widths_for(emission: object, transitions: object, initial: object) -> dict[str, int]:
    """Count the columns that a model takes in each role."""
    needs = getattr(emission, "needs", None) or Needs()
    return {
        "covariates": getattr(transitions, "n_covariates", 0),
        "regressors": needs.n_regressors,
        "offset": int(needs.offset),
        "times": int(getattr(transitions, "timed", False)),
        "start_covariates": getattr(initial, "n_covariates", 0),
    }


def widths_of(model: Model, continued: bool = False) -> dict[str, int]:
    """Give a model's `widths_for`. Sequences that are `continued` need no start covariates."""
    return widths_for(model.emission, model.transitions, None if continued else model.initial)


def schema_of(model: Model, continued: bool) -> Schema:
    """Give the names by which a model reads sequences, which may be `continued` ones."""
    kept = (pair for pair in model.schema.terms if pair[0] != "start_covariates" or not continued)
    return model.schema._replace(terms=tuple(kept))


def check_predictors(data: Sequences, widths: Mapping[str, int]) -> None:
    """Refuse covariates, regressors, an offset or times that are not what a model takes."""
    for role, width in widths.items():
        given = 0 if data.predictors is None else data.predictors.width(role)
        if given == width:
            continue
        if not width:
            how = _TAKEN_BY.get(role, "a Regression that takes it")
            raise ValueError(f"{role} was given, but this model has no {role}: that needs {how}")
        shape = f"({data.n_steps},)" if role == "times" else f"({data.n_steps}, {width})"
        if not given:
            raise ValueError(f"this model needs {role}: pass {role}=, of shape {shape}")
        ones = " (there is no column of ones)" * (
            given == width + 1 and role not in ("offset", "times")
        )
        raise ValueError(f"{role} must have shape {shape}, but has {given} columns{ones}")


def predictors_for(
    model: Model, offsets: np.ndarray, given: Mapping[str, object], continued: bool = False
) -> Arrays:
    """Check what an HMM is `given` for steps that have no observations.

    Data frames in one role also serve the others, if those are made from their columns. Unless
    the sequences are `continued` ones, their first covariates matter only to a stationary start.
    """
    if unknown := given.keys() - set(ROLES):
        raise TypeError(f"unknown keywords {sorted(unknown)}; use {list(ROLES)}")
    named, values = sorted_out(schema_of(model, continued).terms, given)
    steps = Sequences(np.empty((offsets[-1], 0)), offsets)
    frames = next(filter(frames_in, values.values()), None)
    found = read_predictors(frames, steps, model.schema._replace(terms=named), values)
    check_predictors(steps := replace(steps, predictors=found), widths_of(model, continued))
    if found is not None and steps.timed and not continued:
        check_times(found.in_memory().arrays["times"], steps)

    def unread(role: str) -> np.ndarray:
        if role == "start_covariates":
            return _later_steps(steps)
        return _unread_covariates(steps, model.schema.stationary) & (
            role == "covariates" and not continued
        )

    return {} if found is None else found.checked(unread=unread).arrays


def chain_and_covariates(model: Model, given: Any) -> tuple[TimeVarying, np.ndarray]:
    """Give an HMM's chain, which must have covariates, and their values from whatever has names."""
    if model.initial.n_clusters > 1 and model.transitions.varies:
        raise ValueError("each cluster has a chain of its own, so ask one of model.clusters")
    if model.transitions.timed and not model.transitions.n_covariates:
        raise ValueError("this model has no covariates; for intervals, use analysis.transmat_over")
    if not isinstance(model.transitions, TimeVarying):
        raise ValueError("this model has no covariates, so read its transmat and weights instead")
    named = tuple(pair for pair in model.schema.terms if pair[0] == "covariates")
    if frames := frames_in(given := gathered(given, dict(named).get("covariates"))):
        n_rows = sum(map(len, frames))
        steps = Sequences(np.empty((n_rows, 0)), np.array([0, n_rows]))
        found = read_predictors(
            None, steps, model.schema._replace(terms=named), {"covariates": given}
        )
        given = np.empty((n_rows, 0)) if found is None else found.checked().arrays["covariates"]
    return model.transitions, model.transitions.checked_covariates(given)
