"""The one reader for all that comes beside X: covariates, regressors, times, `future` and `at`.

Whatever has names is read by name and goes through the model's formula. Only what has none is
read by position, as finished terms.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmvt.data.by_sequence import are_by_sequence, by_step
from hmmvt.data.dates import Dates, dates_in
from hmmvt.data.formulas import Formula
from hmmvt.data.frames import Frame, frames_in, is_frame
from hmmvt.data.predictors import ROLES, NamedTerms, Predictors, as_numbers
from hmmvt.data.schema import Schema, is_nameless
from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import holds_sequences, is_lazy, is_numeric_array
from hmmvt.data.streams import is_stream
from hmmvt.data.terms import Terms
from hmmvt.data.times import as_times, elapsed
from hmmvt.errors import DataWarning, warn_caller
from hmmvt.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Named:
    """One `role`'s `terms`, together with their `values` or a frame of their columns."""

    role: str
    terms: Terms
    values: object

    @cached_property
    def from_frame(self) -> tuple[Terms | None, Any, list[Frame]]:
        """What `_apart` makes of the frame, once for all the calls that are given it."""
        return _apart(self.values, self.terms, self.role, None)


def terms_named(given: Any, known: Terms | None = None) -> Terms | None:
    """Give the terms for a formula or for names of columns, and None for values.

    The `known` terms stand, with all that they learned, if these are the same in any order.
    """
    if isinstance(given, Terms):
        return given
    if isinstance(given, str) and "~" in given:
        return Formula.parsed(given, known)
    names = [given] if isinstance(given, str) else given
    listed = isinstance(names, list | tuple) and not hasattr(names, "_fields")
    listed = listed or type(names).__name__ == "Index"
    if not (listed and len(names) and all(isinstance(name, str) for name in names)):
        return None
    ordered = known.names if known and sorted(known.names) == sorted(names) else tuple(names)
    return Terms(ordered, ordered)


def checked_terms(given: Mapping[str, object], widths: Mapping[str, int]) -> NamedTerms:
    """Check the names and formulas that a model is given, against the `widths` that it takes."""
    named, values = sorted_out((), given)
    if values:
        raise ValueError(
            f"{next(iter(values))} must be names of columns or a formula here; pass their values "
            "along with the data"
        )
    for role, terms in named:
        if terms.names and len(terms.names) != widths[role]:
            raise ValueError(f"the model takes {widths[role]} {role}, not {list(terms.names)}")
    return named


def sorted_out(known: NamedTerms, given: Mapping[str, object]) -> tuple[NamedTerms, dict[str, Any]]:
    """Split the `given` arguments into terms, which replace the `known` ones, and values."""
    terms, values = dict(known), {}
    for role, argument in given.items():
        if is_numeric_array(argument):
            values[role] = argument
        elif isinstance(argument, Named):
            terms[role] = argument.terms
            values[role] = argument if is_frame(argument.values) else argument.values
        elif role == "times" and not _names_times(argument):
            if argument is not None:
                values[role] = as_frames(argument, terms.get(role))
        elif (named := terms_named(argument, terms.get(role))) is not None:
            terms[role] = named
        elif argument is not None and not (isinstance(argument, list | tuple) and not argument):
            values[role] = as_frames(argument, terms.get(role))
    if "times" in given and (fitted := dict(known).get("times")) and fitted is not terms["times"]:
        terms["times"] = replace(terms["times"], dated=fitted.dated)
    return tuple(terms.items()), values


def _names_times(given: object) -> bool:
    """Tell the name of a column from dates that are written as text."""
    if isinstance(given, list | tuple) and len(given) == 1:
        return isinstance(given[0], str) and not given[0][:1].isdigit()
    return isinstance(given, str | Terms)


def as_frames(given: Any, terms: Terms | None = None) -> Any:
    """Turn whatever else has names into a data frame, also within a list; leave all else."""
    listed = isinstance(given, list | tuple) and len(given) > 0
    if listed and _columns_in(given[0], terms) is not None:
        records = [dict(_columns_in(item, terms) or {}) for item in given]
        if all(record and all(np.ndim(v) == 0 for v in record.values()) for record in records):
            return require("pandas", "pandas", "a list of records").DataFrame(records)
        return [as_frames(item, terms) for item in given]
    if listed and (is_frame(given[0]) or _holds_records(given[0], terms)):
        return [as_frames(item, terms) for item in given]
    if is_frame(given) and (frame := Frame(given)).is_series and frame.column(0).holds_records:
        return as_frames(frame.column(0).items(), terms)
    if hasattr(given, "to_dask_array"):
        return given.compute()
    if (columns := _columns_in(given, terms)) is None:
        return given
    pandas = require("pandas", "pandas", "a dict of columns")
    indexes = [column.index for column in columns.values() if isinstance(column, pandas.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        warn_caller(
            "the series in a dict differ in their indexes, but rows go by position", DataWarning
        )
    series = {name: _as_series(column, pandas) for name, column in columns.items()}
    n_rows = max(map(len, series.values()), default=1)
    if uneven := [name for name, column in series.items() if len(column) not in (1, n_rows)]:
        raise ValueError(f"{uneven[0]!r} has {len(series[uneven[0]])} values, but needs {n_rows}")
    rows = np.arange(n_rows)
    frame = pandas.DataFrame({n: c.array[rows % len(c)] for n, c in series.items()}, index=rows)
    return frame.set_axis(indexes[0]) if indexes and len(indexes[0]) == n_rows else frame


def gathered(given: Any, terms: Terms | None) -> Any:
    """Do as `as_frames` does, with any stream or bag of a few values read into a list."""
    if given is not None and not isinstance(given, list | tuple) and is_stream(given):
        given = list(given() if callable(given) else given)
    return as_frames(given, terms)


def _holds_records(item: object, terms: Terms | None) -> bool:
    return isinstance(item, list) and len(item) > 0 and _columns_in(item[0], terms) is not None


def _columns_in(given: Any, terms: Terms | None) -> Mapping[Hashable, Any] | None:
    """Give the columns of a dict, a named tuple, an array of records or a pandas frame's row."""
    if isinstance(given, Mapping):
        return given
    if isinstance(given, tuple) and hasattr(given, "_asdict"):
        return given._asdict()
    if isinstance(given, np.ndarray | np.void) and given.dtype.names:
        return {name: given[name] for name in given.dtype.names}
    if terms is not None and hasattr(given, "iloc") and given.ndim == 1:
        wanted = terms.required or terms.names
        if given.index.dtype.kind == "O" and any(name in given.index for name in wanted):
            return given.to_dict()
    return None


def _as_series(column: Any, pandas: ModuleType) -> "pd.Series":
    if is_frame(column) and not hasattr(column, "iloc"):
        found = Frame(column).column(0)
        values = found.values()
        column = pandas.Categorical(values, found.categories) if found.categories else values
    if getattr(column, "ndim", None) == 0:
        column = np.atleast_1d(column)
    return pandas.Series(column if pandas.api.types.is_list_like(column) else [column])


def terms_for(first: Frame, terms: Terms | None, role: str) -> Terms | None:
    """Settle which columns to read from frames like the `first`; None takes all, by position."""
    if terms is None:
        dates = dates_in(first)
        labels = tuple(n for n in first.names if not dates or first.is_series or n != dates.name)
        return None if is_nameless(first, labels) else Terms(labels, labels)
    if terms.in_frame and first.has(*terms.required):
        return terms
    if terms.names and first.has(*terms.names):
        return Terms(terms.names, terms.names)
    if is_nameless(first, first.names) or not (wanted := terms.required or terms.names):
        return None
    if first.is_series and len(wanted) == 1 and terms.names == wanted:
        read = f"the model's {role} are {list(wanted)}, but the series {first.names[0]!r} is read"
        warn_caller(f"{read} in their place. If that is meant, pass .to_numpy()", DataWarning)
        return None
    # Reading by these raises the error that names the absent column.
    return terms if terms.in_frame else Terms(terms.names, terms.names)


def values_of(item: object, terms: Terms | None, role: str) -> object:
    """Give the values (n, p) of one sequence's frame, dict or array. `terms` have learned."""
    if role == "times":
        times = _times_apart(as_frames(item, terms), terms)[1]
        _warn_of_other_unit(terms, dated := times.dtype.kind in "Mm")
        return elapsed(times[:1], times) if dated else times  # days since the sequence's first
    if not is_frame(item := as_frames(item, terms)):
        return item
    frame = Frame(item)
    if terms is None or is_nameless(frame, frame.names):
        return frame.values()
    return terms.read([frame], role)[1]


def remembered(known: Terms | None, used: Terms | None) -> Terms | None:
    """Give the terms for a model to keep, once values apart from X were read as `used`."""
    if isinstance(used, Formula):
        return used
    if used is None or known is not None:
        return known
    return Terms(used.names) if all(isinstance(name, str) for name in used.names) else None


def warn_if_learned_anew(before: Terms | None, after: Terms | None, role: str) -> None:
    """Point out knots or centres that come from the data at hand, outside a fit."""
    if not (isinstance(before, Formula) and isinstance(after, Formula)):
        return
    if new := [key for key in after.scalings if key not in before.scalings]:
        warn_caller(
            f"the model was not fitted with this formula for its {role}, so {new[0]} is learned "
            "anew from each table that it is given",
            DataWarning,
        )


def _warn_of_other_unit(fitted: Terms | None, dated: bool) -> None:
    if fitted is not None and fitted.dated not in (None, dated):
        kinds = "numbers", "dates or durations, which count in days"
        warn_caller(
            f"the model was fitted to times that were {kinds[not dated]}, but these are "
            f"{kinds[dated]}. Convert them; or if the unit is the same, use "
            f"model.replace(times={fitted.columns[0] if fitted.columns else None!r})",
            DataWarning,
        )


def _times_apart(given: object, known: Terms | None) -> tuple[Terms | None, Any, list[Frame]]:
    """Do as `_apart` does for times. Their name is needed only to pick one of several columns."""
    if is_lazy(given):
        return known, given, []
    frames = frames_in(given) or []
    if known and known.required and frames and frames[0].has(*known.required):
        return known, known.read(frames, "times")[1], frames
    return known, as_times(given), frames


def _apart(
    given: object, known: Terms | None, role: str, by: Hashable
) -> tuple[Terms | None, Any, list[Frame]]:
    """Read values that come apart from X. Give their terms, the values, and any frames."""
    if role == "times":
        return _times_apart(given, known)
    items = given if isinstance(given, list | tuple) and holds_sequences(given) else [given]
    if not (frames := [Frame(item) for item in items if is_frame(item)]):
        return known, given, []
    # Series that differ in name are named for their sequences.
    by_sequence = all(f.is_series for f in frames) and len({f.names for f in frames}) > 1
    plain = known is None or known.names == (known.required or known.names)
    used = None if by_sequence and plain else terms_for(frames[0], known, role)
    if role == "start_covariates" and known is None and used is not None and by in used.names:
        # That column says whose each row is.
        if not (names := tuple(name for name in used.names if name != by)):
            raise ValueError(f"start_covariates has no column but {by!r}")
        used = Terms(names, names)
    if used is not None and len(frames) == len(items):
        used, values = used.read(frames, role)
        return remembered(known, used), values, frames
    used = used and used.learned(frames, role)
    parts = [np.asarray(values_of(item, used, role)) for item in items]
    return remembered(known, used), parts, frames if len(frames) == len(items) else []


def read_predictors(
    X: object, data: Sequences, schema: Schema, values: Mapping[str, Any]
) -> Predictors | None:
    """Take the `values`, and make the other terms from `X`, in the order of the caller's rows.

    `data` holds what was read from `X`: the values are checked against its lengths, ids and dates.
    """
    terms: dict[str, Any] = dict(schema.terms)
    arrays, origins = {}, []
    for role in ROLES:
        given, known, frames = values.get(role), terms.get(role), None
        if given is not None and is_numeric_array(given):
            terms[role] = known
        elif isinstance(given, Named):
            terms[role], given, frames = given.from_frame
        elif given is not None:
            _refuse_other_lengths(given, X, data, role)
            terms[role], given, frames = _apart(given, known, role, data.context.by)
        elif known is not None and known.in_frame and (frames := frames_in(X)):
            terms[role], given = known.read(frames, role)
        elif known is not None and (known.required or (known.features and not known.has_learned)):
            columns = list(known.required or known.features)
            raise ValueError(
                f"the {role} are made from the columns {columns}, so pass a data frame that has "
                f"them, or their values as {role}="
            )
        else:
            continue
        array = given if is_lazy(given) else as_numbers(given, role)
        if role == "start_covariates" and are_by_sequence(array.shape[0], frames, data):
            array, frames = by_step(as_numbers(np.asarray(array[:]), role), frames, data), None
        arrays[role] = array
        if array.shape[0] != data.n_steps or len(array.shape) > 2:
            sequences = f" or {len(data.lengths)} sequences" * (role == "start_covariates")
            raise ValueError(
                f"{role} must have one row for each of the {data.n_steps} steps{sequences}, but "
                f"has shape {array.shape}"
            )
        if not schema.fitting:
            warn_if_learned_anew(known, terms[role], role)
        if role == "times":
            dated: bool | None = array.dtype.kind in "Mm"
            if not dated and (array.dtype == object or hasattr(array, "dask")):
                dated = None  # a stream's dates are numbers by now
            if schema.fitting:
                terms[role] = replace(terms[role] or Terms(("time",)), dated=dated)
            if dated is not None:
                _warn_of_other_unit(known, dated)
        if frames and role in values:
            _warn_if_misaligned(X, data, frames, terms[role], role)
        if frames and isinstance(terms[role], Formula) and frames[0].has(*terms[role].required):
            origins.append((role, [frame.native for frame in frames]))
    if not (arrays := {role: array for role, array in arrays.items() if 0 not in array.shape}):
        return None
    found = Predictors(arrays, {}, tuple(origins), schema.stationary, schema.mixture)
    kept = {r: t.right_side for r, t in terms.items() if t and len(t.names) == found.width(r) > 0}
    return replace(found, terms=kept) if kept else found


def _refuse_other_lengths(given: Any, X: object, data: Sequences, role: str) -> None:
    """Compare values that come a sequence at a time with the sequences."""
    if is_lazy(given):
        lengths = getattr(given, "lengths", ())
    else:
        lengths = [len(part) for part in given] if holds_sequences(given) else ()
    if len(lengths) != len(data.lengths):
        return
    if data.order is not None and not (isinstance(X, list | tuple) and len(X) == len(lengths)):
        raise ValueError(
            f"the {role} come by sequence, but the rows of X's sequences are interleaved; give "
            "them one row for each row of X"
        )
    if (wrong := np.flatnonzero(data.lengths != lengths)).size:
        first = wrong[0]
        raise ValueError(
            f"sequence {first} has {data.lengths[first]} steps, but {lengths[first]} rows of {role}"
        )


def dates_of(frames: Sequence[Frame], terms: Terms | None) -> Dates | None:
    """Give the dates of frames that come beside X, if all of them have some."""
    found = [dates_in(frame, terms.required if terms else ()) for frame in frames]
    columns = [column for column in found if column is not None]
    return Dates(columns) if columns and len(columns) == len(found) else None


def warn_if_dates_differ(
    dates: Dates | None, theirs: Dates | None, role: str, first: int = 0
) -> bool:
    """Point out the first row, counted from `first`, at which a role is dated otherwise than X."""
    if dates is None or theirs is None or len(dates.local) != len(theirs.local):
        return False
    differing = (dates.instants != theirs.instants) & (dates.local != theirs.local)
    if not (differing := differing & ~np.isnat(dates.local) & ~np.isnat(theirs.local)).any():
        return False
    row = int(differing.argmax())
    ours, other = np.datetime_as_string([dates.local[row], theirs.local[row]], "auto")
    warn_caller(
        f"the dates of the {role} are not those of X: row {first + row} has {other}, where X has "
        f"{ours}. But rows go by position, so align them, or pass .to_numpy() if that is meant",
        DataWarning,
    )
    return True


def _warn_if_misaligned(
    X: object, data: Sequences, frames: list[Frame], terms: Terms | None, role: str
) -> None:
    context = data.context
    if warn_if_dates_differ(context.dates, dates := dates_of(frames, terms), role):
        return
    if (theirs := context.ids_in(frames)) is not None:
        ids = data.in_row_order(np.fromiter(context.ids or (), object).repeat(data.lengths))
        if ids.tolist() != theirs:
            message = f"the column {context.by!r} of the {role} is not that of X"
            return warn_caller(f"{message}, but rows go by position; align them", DataWarning)
    natives = [frame.native for frame in frames]
    undated = dates is None or context.dates is None
    if undated and any(map(_reordered, X if isinstance(X, list | tuple) else [X], natives)):
        message = f"the index of the {role} is that of X in another order, but rows go by position"
        warn_caller(f"{message}; align them with .loc[X.index]", DataWarning)


def _reordered(X: Any, given: Any) -> bool:
    if not (hasattr(X, "iloc") and hasattr(given, "iloc")) or X.index.equals(given.index):
        return False
    return len(X) == len(given) and bool(given.index.isin(X.index).all())
