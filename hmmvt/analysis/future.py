"""The steps that a forecast looks ahead to: their number, terms, ids and dates."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hmmvt.data.dates import date_problem
from hmmvt.data.frames import is_frame
from hmmvt.data.predictor_reader import dates_of, frames_in, gathered
from hmmvt.data.predictors import ROLES, as_numbers
from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import holds_sequences, is_lazy
from hmmvt.data.terms import Terms
from hmmvt.data.times import elapsed, kind_of, shown
from hmmvt.data.timestamps import on_local_clock
from hmmvt.emissions.base import Arrays
from hmmvt.errors import DataWarning, warn_caller
from hmmvt.model import HMM
from hmmvt.passes.design import predictors_for, widths_of
from hmmvt.runtime.arguments import whole_number


class Future(NamedTuple):
    """There are `horizon` rows for each sequence in turn, in the arrays `given` and the rest."""

    horizon: int
    given: Arrays
    ids: np.ndarray
    dates: np.ndarray | None
    times: np.ndarray | None = None


def read_future(model: HMM, future: object, horizon: int | None, data: Sequences) -> Future:
    """Read the arguments `future` and `horizon` of a forecast that follows `data`."""
    roles = [role for role, width in widths_of(model, continued=True).items() if width]
    if future is None and not roles:
        horizon = whole_number("horizon", 1 if horizon is None else horizon)
        return Future(horizon, {}, _ids(data, horizon), _dates(data, horizon, None))
    if not roles:
        raise ValueError("future was given, but this model has no covariates or regressors")
    holding = model.transitions.timed and "covariates" in roles and _lacks_covariates(model, future)
    given = _by_role(model, future, [r for r in roles if not (holding and r == "covariates")])
    first = next(iter(given.values()))
    listed = isinstance(first, list | tuple) and holds_sequences(first)
    lengths = [len(part) for part in (first if listed else [first])]
    rows = _rows_by_id(first, data)
    if rows is None:
        rows = _rows_in_turn(lengths, horizon, len(data.lengths))
    if horizon not in (None, rows.shape[1]):
        raise ValueError(f"horizon is {horizon}, but future has {rows.shape[1]} rows for each")
    if holding:
        given["covariates"] = np.zeros((sum(lengths), model.transitions.n_covariates))
    arrays = predictors_for(model, np.array([0, sum(lengths)]), given, continued=True)
    if model.transitions.timed:
        return _at_times({r: part[rows] for r, part in arrays.items()}, data, holding)
    columns = Terms((), tuple(n for _, terms in model.schema.terms for n in terms.required))
    dates = dates_of(frames_in(first) or [], columns)
    horizon, flat = rows.shape[1], rows.ravel()
    zone = None if data.context.dates is None else data.context.dates.zone
    stated = None if dates is None else (dates.instants[rows], dates.in_zone(zone)[rows])
    ahead = {role: array[flat] for role, array in arrays.items()}
    return Future(horizon, ahead, _ids(data, horizon), _dates(data, horizon, stated))


def _lacks_covariates(model: HMM, future: object) -> bool:
    """Tell whether the steps ahead come without covariates, so that the last ones hold."""
    terms = dict(model.schema.terms).get("covariates")
    names = [*(terms.required or terms.names if terms else ()), "covariates"]
    if isinstance(future, Mapping):
        return not any(name in future for name in names)
    frames = frames_in(gathered(future, None)) or []
    return not any(frame.has(name) for frame in frames for name in names)


def _at_times(ahead: dict[str, np.ndarray], data: Sequences, holding: bool) -> Future:
    """Go on from each sequence's last row, with the arrays (S, horizon, p) of the steps `ahead`."""
    assert data.predictors is not None
    times, lasts = ahead.pop("times")[..., 0], data.offsets[1:] - 1
    roles = ahead.keys() & {"covariates"} | {"times"}
    last = {role: _rows_at(data.given[role], lasts, role) for role in roles}
    if is_lazy(data.given["times"]) and kind_of(last["times"]) != kind_of(times):
        raise ValueError("a stream's dates become days since each sequence began, so give those")
    inputs = np.column_stack(
        [elapsed(last["times"], times[:, :1]), elapsed(times[:, :-1], times[:, 1:])]
    )
    if (wrong := np.argwhere(~((inputs >= 0) & (inputs < np.inf)))).size:
        sequence, step = wrong[0]
        before = times[sequence, step - 1] if step else last["times"][sequence, 0]
        raise ValueError(
            f"the times in future must go on from the data's, but sequence {sequence} would go "
            f"from {shown(before)} to {shown(times[sequence, step])}"
        )
    inputs, horizon = inputs[..., None], times.shape[1]
    if (covariates := ahead.pop("covariates", None)) is not None:
        gaps = data.predictors.filled.get("covariates")
        if not np.isfinite(last["covariates"]).all() or (gaps is not None and gaps[lasts].any()):
            raise ValueError(
                "a sequence's last covariates drive its forecast, but some are missing"
            )
        first = last["covariates"][:, None]
        held = first.repeat(horizon, axis=1) if holding else np.hstack([first, covariates[:, :-1]])
        inputs = np.dstack([held, inputs])
    given = {r: a.reshape(times.size, -1) for r, a in (ahead | {"covariates": inputs}).items()}
    dates, past = times.ravel() if times.dtype.kind == "M" else None, data.context.dates
    if dates is not None and past is not None and past.zone is not None:
        dates = on_local_clock(dates, past.zone)
    return Future(horizon, given, _ids(data, horizon), dates, times.ravel())


def _rows_at(values: Any, rows: np.ndarray, role: str) -> np.ndarray:
    """Read a few rows of an array that may lie on disk, or be a stream."""
    if isinstance(values, np.ndarray) or hasattr(values, "dask"):
        return as_numbers(np.asarray(values[rows]), role)
    return np.concatenate([as_numbers(values[row : row + 1], role) for row in rows.tolist()])


def _by_role(model: HMM, future: Any, roles: list[str]) -> dict[str, Any]:
    terms = dict(model.schema.terms)
    columns = {name for known in terms.values() for name in known.required or known.names}
    # A column may have a role's name, and must then go through any formula.
    by_role = isinstance(future, Mapping) and set() < future.keys() <= set(ROLES)
    if by_role and future.keys() != columns:
        return {role: _in_memory(part, terms.get(role)) for role, part in future.items()}
    future = _in_memory(future, terms.get(roles[0]))
    if future is None or not (frames_in(future) or len(roles) == 1):
        raise ValueError(
            f"a forecast needs the {' and '.join(roles)} of the steps ahead: pass future=, as a "
            f"data frame or as a dict with the keys {roles}"
        )
    return dict.fromkeys(roles, future)


def _in_memory(given: object, terms: Terms | None) -> object:
    values = gathered(given, terms)
    scalar = values is not None and not is_frame(values) and not hasattr(values, "__len__")
    return np.atleast_1d(values) if scalar else values


def _rows_in_turn(lengths: list[int], horizon: int | None, n_sequences: int) -> np.ndarray:
    """Give each sequence its rows (S, horizon), from parts of these `lengths`."""
    n_rows = sum(lengths)
    if len(lengths) > 1 and (len(lengths) != n_sequences or len(set(lengths)) > 1):
        raise ValueError(
            f"a list as future needs equally many rows for each of the {n_sequences} sequences, "
            f"but its parts have {lengths[:10]}"
        )
    horizon = whole_number(
        "horizon", lengths[0] if horizon is None or len(lengths) > 1 else horizon
    )
    if n_rows not in (horizon, horizon * n_sequences):
        raise ValueError(
            f"future must have horizon={horizon} rows, or as many for each of the {n_sequences} "
            f"sequences, but has {n_rows}"
        )
    return np.arange(horizon * n_sequences).reshape(n_sequences, horizon) % n_rows


def _rows_by_id(future: object, data: Sequences) -> np.ndarray | None:
    """Find each sequence's rows (S, horizon) in frames that have the column of their ids."""
    by, ids, keys = data.context.by, data.context.ids, data.context.ids_in(frames_in(future))
    if ids is None or keys is None:
        return None
    found: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        found.setdefault(key, []).append(row)
    rows = [found.get(key, []) for key in ids]
    horizon = max(1, *map(len, rows))
    for key, part in zip(ids, rows, strict=True):
        if len(part) < horizon:
            raise ValueError(
                f"future has {len(part)} rows for the sequence {key!r}, but needs {horizon}; "
                f"without the column {by!r}, its rows would serve every sequence"
            )
    return np.array(rows)


def _ids(data: Sequences, horizon: int) -> np.ndarray:
    named = data.context.ids
    ids = np.arange(len(data.lengths)) if named is None else np.fromiter(named, object)
    return np.repeat(ids, horizon)


def _dates(
    data: Sequences, horizon: int, given: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray | None:
    """Give the local dates ahead, checking any `given` instants and local dates (S, horizon)."""
    if given is not None:
        steps = np.diff(given[0], axis=1)
        if (steps <= np.timedelta64(0, "s")).any():
            offsets = np.arange(len(steps) + 1) * horizon
            raise ValueError(f"in future, {date_problem(given[0].ravel(), offsets)}")
    if (past := data.context.dates) is None:
        return None if given is None else given[1].ravel()
    each = np.split(data.in_step_order(np.arange(data.n_steps)), data.offsets[1:-1])
    expected = np.array([past.following(rows, horizon) for rows in each])
    if given is None:
        return expected.ravel()
    for rows, ours, theirs in zip(each, expected, given[1], strict=True):
        last, half = past.local[rows[-1]], len(rows) // 2
        if (ours == theirs).all():
            continue
        even = half > 1 and (past.following(rows[:-half], half) == past.local[rows[-half:]]).all()
        if even or theirs[0] <= last or _skips(past.local[rows], theirs):
            step = int((ours != theirs).argmax())
            warn_caller(
                f"the data end on {shown(last)}, but row {step} of future is dated "
                f"{shown(theirs[step])}. Its rows are taken for the very next steps, so give those",
                DataWarning,
            )
            break
    return given[1].ravel()


def _skips(past: np.ndarray, ahead: np.ndarray) -> bool:
    """Tell whether the dates `ahead` bring a hole that the `past` does not have."""
    joined = np.concatenate([past, ahead])
    before, after = (date_problem(part, np.array([0, len(part)])) for part in (past, joined))
    return before is None and after is not None
