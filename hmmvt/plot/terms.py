"""Pictures of what covariates and regressors do."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from hmmvt.data.formulas import Formula
from hmmvt.data.frames import Frame
from hmmvt.data.predictor_reader import as_frames, frames_in
from hmmvt.data.sequences import Lengths
from hmmvt.emissions.categorical_regression import CategoricalRegression
from hmmvt.emissions.product import inputs_of, leaves
from hmmvt.emissions.regression import Regression
from hmmvt.errors import NoStationaryLawError
from hmmvt.estimation.entries import state_keys
from hmmvt.estimation.uncertainty import Uncertainty, checked_level
from hmmvt.inference import Options, open_job
from hmmvt.model import HMM
from hmmvt.passes.design import steps_for
from hmmvt.passes.evidence import DataEvidence, by_sequence
from hmmvt.passes.job import Job, Want
from hmmvt.passes.source import Source
from hmmvt.plot.style import add_key, axes_for, literal, state_colours
from hmmvt.runtime.arguments import check_choice
from hmmvt.training.methods import TRAINERS
from hmmvt.training.reporting.effects import Quantity, log_odds
from hmmvt.training.result import FitResult
from hmmvt.training.starts.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_POINTS, _MOST_DOTS = 101, 5000
_DASHES = "-", "--", ":", "-."


class _Sweep(NamedTuple):
    """One variable's `grid` and its `observed` values, and the terms (m, p) along the grid."""

    name: str
    grid: np.ndarray
    observed: np.ndarray
    terms: np.ndarray


def _opened(
    fitted: FitResult | HMM, X: object, lengths: Lengths, options: Options
) -> tuple[HMM, Source]:
    if not isinstance(fitted, FitResult | HMM):
        raise TypeError(f"pass the result of a fit or a model, not a {type(fitted).__name__}")
    model = fitted if isinstance(fitted, HMM) else fitted.model
    if X is not None:
        return model, open_job(model, X, lengths, Want.STATES, **options)[0]
    if isinstance(fitted, HMM):
        raise ValueError("a model has no data, so pass X too, or pass the result of its fit")
    return model, fitted.setup().problem.source


def _variables(
    model: HMM, role: str, source: Source, named: list[Hashable]
) -> tuple[Formula | None, "DataFrame"]:
    """Give a role's formula and the table of its variables; or None and (), if there are none."""
    formula, frames = dict(model.schema.terms).get(role), dict(source.data.context.frames)
    if not isinstance(formula, Formula):
        return None, ()
    if role in frames:
        variables = formula.variables(list(map(Frame, frames[role])), role)
        rows = np.flatnonzero(~variables.incomplete)
        columns = variables.take(rows).series(formula.kinds or {}, role)
        return formula, as_frames(columns).set_axis(rows).reindex(range(variables.n_rows))
    if formula.names != formula.columns and any(n in (None, *formula.columns) for n in named):
        raise ValueError("to vary a variable of a formula, pass a data frame in memory as X")
    return None, ()


def _settings(model: HMM, role: str, at: object) -> Mapping[Hashable, object]:
    """Read `at`. Of a frame's row, only the columns that the role's terms use count."""
    if at is None or isinstance(at, Mapping):
        return at or {}
    terms = dict(model.schema.terms).get(role)
    frames = frames_in(as_frames(at, terms))
    if frames is None or sum(map(len, frames)) != 1:
        raise ValueError("at must be a dict, or one row of a data frame")
    used = (*terms.required, *terms.names) if terms else ()
    names = [name for name in frames[0].names if name in used] or frames[0].names
    return {name: frames[0].column(frames[0].position(name)).items()[0] for name in names}


def _sweep(
    model: HMM,
    role: str,
    source: Source,
    names: list[str],
    values: np.ndarray,
    against: Hashable,
    given: object,
) -> _Sweep:
    """Vary a formula's variable, or a column of the terms' `values` (n, p), which have `names`.

    All else is at its mean or commonest level, unless it is `given`.
    """
    at = _settings(model, role, given)
    formula, table = _variables(model, role, source, [against, *at])

    def position(term: Any) -> int:
        if term in names or term in range(len(names)):
            return names.index(term) if term in names else term
        raise ValueError(f"{term!r} is not among {list(dict.fromkeys([*table, *names]))}")

    levels = formula.levels_by_column if formula else ()
    numeric = [name for name in table if name not in levels and table[name].dtype.kind in "iuf"]
    against = next(iter(numeric), 0) if against is None else against
    if (variable := against in table) and against not in numeric:
        raise ValueError(f"against must be one of the numeric variables, {numeric}")
    observed = table[against].to_numpy() if variable else values[:, position(against)]
    grid = np.linspace(np.nanmin(observed), np.nanmax(observed), _POINTS)
    terms, settings = np.tile(values.mean(axis=0), (_POINTS, 1)), {**at, against: grid}
    if formula:
        typical = {n: table[n].mean() if n in numeric else table[n].mode()[0] for n in table}
        rows = as_frames({name: settings.pop(name, value) for name, value in typical.items()})
        terms[:, : len(formula.names)] = formula.read([Frame(rows)], role)[1]
    for term, value in settings.items():
        terms[:, position(term)] = value
    name = str(against) if variable else names[position(against)]
    return _Sweep(name, grid, source.data.in_step_order(observed) if variable else observed, terms)


def _half_widths(
    fitted: FitResult | HMM, curve: Quantity, level: float | None, uncertainty: Uncertainty | None
) -> np.ndarray | None:
    """Give the distances (2, ...) from a curve to its intervals' ends, if there is a way."""
    from scipy.special import ndtri

    if level is None:
        return None
    level = checked_level(level)
    if uncertainty is not None and uncertainty.replicates:
        errors = np.std([curve(refit) for refit in uncertainty.replicates], axis=0, ddof=1)
    elif isinstance(fitted, FitResult) and TRAINERS[fitted.method].maximises_likelihood:
        errors = fitted.errors_of(curve)
    else:
        return None
    return np.multiply.outer([-1, 1], ndtri((1 + level) / 2) * errors)


def covariate_effects(
    fitted: FitResult | HMM,
    against: Hashable = None,
    X: Any = None,
    lengths: Lengths = None,
    *,
    kind: str = "stationary",
    at: object = None,
    level: float | None = 0.95,
    uncertainty: Uncertainty | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw the stationary law, or the transition probabilities, against one covariate.

    Parameters
    ----------
    fitted : FitResult or HMM
        A result gives intervals, from the observed information.
    against : str or int, optional
        The covariate, by default the first.
    X, lengths, **options
        The data, as for the methods of `HMM`. A result has its own.
    kind : {"stationary", "transitions"}
        The second draws each change of state, in the colour of the state that it leaves.
    at : dict, or one row of a data frame, optional
        Values for other covariates. They are otherwise at their means, or commonest levels.
    level : float or None
        The intervals' confidence level at each point.
    uncertainty : Uncertainty, optional
        A bootstrap to take the intervals from.
    ax : matplotlib.axes.Axes, optional
    """
    from scipy.special import expit

    check_choice("kind", kind, ("stationary", "transitions"))
    model, source = _opened(fitted, X, lengths, options)
    if not model.transitions.n_covariates:
        raise ValueError("this model has no covariates; plot.transitions draws its matrix")
    given: Any = Sample(source).data(model.emission).predictors
    terms = model.covariate_names[1:], given.arrays["covariates"]
    sweep = _sweep(model, "covariates", source, *terms, against, at)

    def curve(other: HMM) -> np.ndarray:
        probabilities = other.stationary_at if kind == "stationary" else other.transmat_at
        return log_odds(probabilities(sweep.terms))

    try:
        middle = curve(model)
    except NoStationaryLawError as error:
        raise NoStationaryLawError(f"{error}; to draw it, pass kind='transitions'") from None
    band = _half_widths(fitted, curve, level, uncertainty)
    ax, colours, keys = axes_for(ax), state_colours(model.n_states), state_keys(model)
    allowed = np.argwhere(model.transmat * (1 - np.eye(model.n_states))).tolist()
    for place in [[k] for k in range(model.n_states)] if kind == "stationary" else allowed:
        index: Any = (..., *place)
        style: dict[str, Any] = {}
        if kind == "transitions":
            dashes = _DASHES[(place[1] - (place[1] > place[0])) % len(_DASHES)]
            style = {"ls": dashes, "label": " to ".join(literal(keys[k]) for k in place)}
        ax.plot(sweep.grid, expit(middle[index]), color=colours[place[0]], **style)
        if band is not None:
            ends = expit(middle + band)[index]
            ax.fill_between(sweep.grid, *ends, color=colours[place[0]], alpha=0.2, lw=0)
    law = "weight" if model.transitions.independent else "stationary probability"
    ax.set(xlabel=literal(sweep.name), ylim=(0, 1))
    ax.set_ylabel(law if kind == "stationary" else "transition probability")
    add_key(ax, model)
    return ax


def regressions(
    fitted: FitResult | HMM,
    against: Hashable = None,
    X: Any = None,
    lengths: Lengths = None,
    *,
    feature: Any = None,
    at: object = None,
    level: float | None = 0.95,
    uncertainty: Uncertainty | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw each state's fitted mean against one regressor or lag, over the decoded data.

    `feature` is a name or a number, by default the first that has a regression. Any offset is at
    its mean. The other arguments are those of `covariate_effects`.
    """
    model, source = _opened(fitted, X, lengths, options)
    names = list(model.columns or range(model.emission.n_features))
    parts = list(zip(leaves(model.emission), inputs_of(model.emission), strict=True))
    choices = {
        j: part
        for part, ((_, family, group), _) in enumerate(parts)
        for j in group
        if isinstance(family, Regression) and family.coefs.shape[2] > 1
    }
    column = names.index(feature) if feature in names else feature
    if (column := min(choices, default=None) if feature is None else column) not in choices:
        raise ValueError(f"the features that have a regression are {[names[j] for j in choices]}")
    family: Any
    (_, family, group), inputs = parts[choices[column]]
    if isinstance(family, CategoricalRegression):
        raise ValueError(
            "symbols have no mean to draw; analysis.forecast gives their probabilities"
        )
    job = Job(model.emission, model.operator, Want.STATES)
    data = DataEvidence(source, job).data
    steps = steps_for(model.emission, data)[:, inputs]
    seen, first = ~np.isnan(steps[:, group.index(column)]), len(group) + family.offset
    terms = model.term_names(family, group)[1:], steps[seen, first:]
    sweep = _sweep(model, "regressors", source, *terms, against, at)
    observed = sweep.observed[seen] if len(sweep.observed) == len(seen) else sweep.observed
    points = np.tile(np.nan_to_num(steps[seen]).mean(axis=0), (_POINTS, 1))
    points[:, first:] = sweep.terms

    def predictors(other: HMM) -> np.ndarray:
        part: Any = list(leaves(other.emission))[choices[column]][1]
        return part.predictors(points)

    def means(eta: np.ndarray) -> np.ndarray:
        additive = family.family == "student-t"  # whose mean may not exist
        return (eta if additive else family.law_at(eta).expectations())[..., group.index(column)]

    ax, colours = axes_for(ax), state_colours(model.n_states)
    path = by_sequence(Source(data), replace(job, viterbi=True))[seen]
    dots = slice(None, None, -(-len(path) // _MOST_DOTS))
    values = steps[seen, group.index(column)]
    ax.scatter(observed[dots], values[dots], s=8, c=colours[path[dots]], alpha=0.4, lw=0)
    middle, band = predictors(model), _half_widths(fitted, predictors, level, uncertainty)
    for k, colour in enumerate(colours):
        ax.plot(sweep.grid, means(middle)[:, k], color=colour, lw=2)
        if band is not None:
            ends = means(middle + band)[..., k]
            ax.fill_between(sweep.grid, *ends, color=colour, alpha=0.2, lw=0)
    ax.set(xlabel=literal(sweep.name), ylabel=literal(names[column]) if model.columns else "value")
    add_key(ax, model)
    return ax
