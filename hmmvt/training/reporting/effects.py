"""Transition and stationary probabilities at given covariates, as tables with intervals."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from hmmvt.data.predictor_reader import as_frames, frames_in
from hmmvt.data.table import Table
from hmmvt.estimation.entries import state_keys
from hmmvt.estimation.uncertainty import checked_level
from hmmvt.model import HMM
from hmmvt.passes.design import chain_and_covariates

Quantity = Callable[[HMM], np.ndarray]
Settings = dict[Hashable, list[object]]  # the values of each covariate
_NEAREST = 1e-15  # to 0 or 1, so that a forbidden transition has finite log-odds


def log_odds(probabilities: np.ndarray) -> np.ndarray:
    """Give the scale on which a probability's estimate is most nearly normal."""
    from scipy.special import logit

    return logit(np.clip(probabilities, _NEAREST, 1 - _NEAREST))


def probability_table(
    model: HMM,
    values: Any,
    stationary: bool,
    level: float,
    errors_of: Callable[[Quantity], np.ndarray],
) -> Table:
    """Tabulate a model's matrices, or their stationary laws, at the rows of `values`."""
    from scipy.special import expit, ndtri

    level, terms = checked_level(level), chain_and_covariates(model, values)[1]

    def probabilities(other: HMM) -> np.ndarray:
        return (other.stationary_at if stationary else other.transmat_at)(terms)

    estimate = probabilities(model)
    errors = errors_of(lambda other: log_odds(probabilities(other)))
    if not stationary:  # a forbidden transition, or the only allowed one, is known
        allowed = model.transmat > 0
        errors = np.where(allowed & (allowed.sum(axis=1, keepdims=True) > 1), errors, 0.0)
    half, middle = ndtri((1 + level) / 2) * errors, log_odds(estimate)
    columns = {
        "estimate": estimate,
        "stderr": errors * estimate * (1 - estimate),
        "lower": np.where(half == 0, estimate, expit(middle - half)),
        "upper": np.where(half == 0, estimate, expit(middle + half)),
    }
    settings = covariate_settings(model, values, np.reshape(terms, (len(estimate), -1)))
    return table_by_state(model, settings, ["state"] if stationary else ["from", "to"], columns)


def table_by_state(
    model: HMM, settings: Settings, titles: list[str], columns: dict[str, np.ndarray]
) -> Table:
    """Lay out arrays with an axis for the rows of the `settings`, and one for each title."""
    keys, estimate = state_keys(model), columns["estimate"]
    taken = {"row", *titles, *columns}
    given = {f"{n}_" if n in taken else str(n): column for n, column in settings.items()}
    return Table(
        {"row": place[0]}
        | {name: column[place[0]] for name, column in given.items()}
        | {title: keys[state] for title, state in zip(titles, place[1:], strict=True)}
        | {title: float(array[place]) for title, array in columns.items()}
        for place in np.ndindex(estimate.shape)
    )


def covariate_settings(model: HMM, values: Any, finished: np.ndarray) -> Settings:
    """List the covariates as the caller gave them: a formula's variables, or else its terms."""
    terms = dict(model.schema.terms).get("covariates")
    frames = frames_in(as_frames(values, terms))
    if not (terms and terms.required and frames and frames[0].has(*terms.required)):
        return dict(zip(model.covariate_names[1:], finished.T.tolist(), strict=True))
    found = zip(*(terms.found_in(frame, "covariates") for frame in frames), strict=True)
    return {parts[0].name: [item for part in parts for item in part.items()] for parts in found}
