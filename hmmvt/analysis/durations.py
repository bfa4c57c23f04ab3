"""What a chain in continuous time does over given lengths of time, as tables with intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.table import Table
from hmmvt.data.times import as_days
from hmmvt.estimation.entries import state_keys
from hmmvt.estimation.uncertainty import Range, Uncertainty, checked_level
from hmmvt.model import HMM, checked_model
from hmmvt.passes.design import chain_and_covariates
from hmmvt.training.reporting.effects import Settings, covariate_settings, table_by_state
from hmmvt.training.result import FitResult
from hmmvt.transitions.operators.clusters import block_diagonal


def timed_model(fitted: object) -> HMM:
    """Give a model, or a result's, if it is in continuous time."""
    model = fitted.model if isinstance(fitted, FitResult) else checked_model(fitted)
    if not model.transitions.timed:
        raise ValueError("this needs a model in continuous time, so fit one with times=")
    return model


def _estimates(
    fitted: FitResult | HMM,
    quantity: Callable[[HMM], np.ndarray],
    highest: np.ndarray | float,
    level: float,
    uncertainty: Uncertainty | None,
) -> dict[str, np.ndarray]:
    """Give a quantity that lies between 0 and `highest`, and for a fit its errors and intervals."""
    from scipy.special import ndtri

    level, estimate = checked_level(level), quantity(timed_model(fitted))
    if not isinstance(fitted, FitResult):
        return {"estimate": estimate}
    limits = Range(np.zeros(estimate.shape), highest + np.zeros(estimate.shape))
    # What the topology alone settles is at one of its limits.
    varies = (estimate > 0) & (estimate < limits.high * (1 - 1e-14))
    with np.errstate(all="ignore"):
        errors = fitted.errors_of(
            lambda model: np.where(varies, limits.stretch(estimate, quantity(model)), 0.0),
            uncertainty,
        )
        reach = ndtri((1 + level) / 2) * errors
        return {
            "estimate": estimate,
            "stderr": np.where(varies, errors / limits.slope(estimate), 0.0),
            "lower": np.where(varies, limits.shifted(estimate, -reach), estimate),
            "upper": np.where(varies, limits.shifted(estimate, reach), estimate),
        }


def _covariates(model: HMM, at: object) -> tuple[np.ndarray, Settings]:
    """Give the covariates (m, p) to answer for, and their columns for a table."""
    one: Any = model.clusters[0]
    if at is not None and not one.transitions.n_covariates:
        raise ValueError("at gives values of covariates, but this model has none")
    rows = one.transitions.typical_covariates() if at is None else chain_and_covariates(one, at)[1]
    return rows, covariate_settings(one, at, rows)


def _over_intervals(
    fitted: FitResult | HMM,
    method: str,
    intervals: ArrayLike,
    at: object,
    level: float,
    uncertainty: Uncertainty | None,
) -> Table:
    """Answer with a `method` of the chain, for each row of covariates and each interval."""
    model, spans = timed_model(fitted), np.atleast_1d(as_days(intervals))
    rows, settings = _covariates(model, at)
    settings = {name: [v for v in values for _ in spans] for name, values in settings.items()}
    rows, spans = rows.repeat(len(spans), axis=0), np.tile(spans, len(rows))

    def quantity(other: HMM) -> np.ndarray:
        return block_diagonal([getattr(c, method)(rows, spans) for *_, c in other.cluster_parts])

    highest, title = (1.0, "to") if method == "matrix_at" else (spans[:, None, None], "state")
    columns = _estimates(fitted, quantity, highest, level, uncertainty)
    return table_by_state(model, settings | {"interval": spans.tolist()}, ["from", title], columns)


def transmat_over(
    fitted: FitResult | HMM,
    intervals: ArrayLike,
    *,
    at: object = None,
    level: float = 0.95,
    uncertainty: Uncertainty | None = None,
) -> Table:
    """Tabulate the probability of being in each state after some lengths of time.

    Parameters
    ----------
    fitted : FitResult or HMM
        In continuous time. A model alone gives no standard errors.
    intervals : float or array_like of shape (m,)
        In the units of the data's times.
    at : data frame, dict or array_like, optional
        Rows of covariates, as for `HMM.transmat_at`. The default is their means.
    level : float
        The confidence level. Intervals are found on the scale of logits or logarithms.
    uncertainty : Uncertainty, optional
        A bootstrap to take the errors from. A fit by another method than "em" or "mle" needs one.

    Returns
    -------
    Table
        With "row", any covariates, "interval", "from", "to", "estimate", "stderr", "lower" and
        "upper".
    """
    return _over_intervals(fitted, "matrix_at", intervals, at, level, uncertainty)


def time_in_states(
    fitted: FitResult | HMM,
    intervals: ArrayLike = np.inf,
    *,
    at: object = None,
    level: float = 0.95,
    uncertainty: Uncertainty | None = None,
) -> Table:
    """Tabulate the time that is expected in each "state" within some intervals, "from" each state.

    By default the interval is endless, which gives life expectancies by state. The arguments are
    those of `transmat_over`.
    """
    return _over_intervals(fitted, "time_in_states", intervals, at, level, uncertainty)


def mean_stays(
    fitted: FitResult | HMM,
    *,
    at: object = None,
    level: float = 0.95,
    uncertainty: Uncertainty | None = None,
) -> Table:
    """Tabulate the mean length of one stay in each "state". See `transmat_over`."""
    rows, settings = _covariates(model := timed_model(fitted), at)

    @np.errstate(divide="ignore")
    def stays(other: Any) -> np.ndarray:
        each = [chain.intensities_at(rows).diagonal(0, 1, 2) for *_, chain in other.cluster_parts]
        return 1 / np.abs(np.hstack(each))

    columns = _estimates(fitted, stays, np.inf, level, uncertainty)
    return table_by_state(model, settings, ["state"], columns)


def hazard_ratios(
    fitted: FitResult | HMM, *, level: float = 0.95, uncertainty: Uncertainty | None = None
) -> Table:
    """Tabulate the factor by which one unit of each "covariate" multiplies each allowed rate.

    The arguments and the other columns are those of `transmat_over`.
    """
    model = timed_model(fitted)
    if not model.transitions.n_covariates:
        raise ValueError("this model has no covariates, and so no hazard ratios")

    @np.errstate(over="ignore")
    def ratios(other: Any) -> np.ndarray:
        slopes = [chain.slopes.transpose(2, 0, 1) for *_, chain in other.cluster_parts]
        return np.exp(block_diagonal(slopes))

    columns, keys = _estimates(fitted, ratios, np.inf, level, uncertainty), state_keys(model)
    allowed = np.argwhere(model.transitions.step_matrix() * ~np.eye(model.n_states, dtype=bool))
    return Table(
        {"covariate": name, "from": keys[i], "to": keys[j]}
        | {title: float(array[term, i, j]) for title, array in columns.items()}
        for term, name in enumerate(model.covariate_names[1:])
        for i, j in allowed.tolist()
    )
