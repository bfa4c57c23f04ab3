"""What a model remembers of its data, and choosing a frame's columns by that."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from hmmvt.data.frames import Column, Frame, is_frame
from hmmvt.data.predictors import NamedTerms

Names = tuple[Hashable, ...]  # of columns

NO_FEATURE = "drop it, or use it as the index, as by= or as times="
BOTH_ROLES = (
    "the column {!r} cannot both be a feature and explain the features; to use its earlier values, "
    "pass lags, or add a shifted copy of it"
)


class Schema(NamedTuple):
    """How to read data for a model. What is None is taken from the data.

    Attributes
    ----------
    columns : tuple, optional
        The features' names.
    by : hashable, optional
        The column that names the sequences, in frames that have it.
    state_names : tuple of str, optional
    n_features : int, optional
        None until there is a model.
    mixture : bool
        Whether the steps are independent, so that their order does not matter.
    only : tuple, optional
        Without `columns`: the keys of a dict of families, which name the columns to use.
    terms : tuple
        Pairs of a role, such as "covariates", and its `Terms`, for those that have names.
    n_families : int
        How many families were listed, in a dict or a list. Dates may be the symbols of one.
    stationary : bool
        Whether the covariates of a sequence's first row set the law of its first state.
    fitting : bool
        Whether the data are read for a fit, from which formulas are meant to learn.
    exact : tuple of tuples of int
        The states that are never hidden and emit nothing, such as death. A label stands for all
        those in its group, which has one from each cluster.
    labels : hashable, optional
        The column of known states, in frames that have it.
    """

    columns: Names | None = None
    by: Hashable = None
    state_names: tuple[str, ...] | None = None
    n_features: int | None = None
    mixture: bool = False
    only: Names | None = None
    n_families: int = 0
    terms: NamedTerms = ()
    stationary: bool = True
    fitting: bool = False
    exact: tuple[tuple[int, ...], ...] = ()
    labels: Hashable = None


def checked_schema(
    columns: Iterable[Hashable] | None,
    by: Hashable,
    state_names: Iterable[str] | None,
    n_states: int,
    n_features: int,
    mixture: bool,
) -> Schema:
    """Check the names that a model is given."""
    columns = None if columns is None else tuple(columns)
    if columns is not None and len(columns) != n_features:
        raise ValueError(f"the emission has {n_features} features, but columns is {columns}")
    if by is not None and (not isinstance(by, Hashable) or by in (columns or ())):
        raise ValueError(f"by must be the name of one column that is not a feature, not {by!r}")
    if state_names is not None:
        names = tuple(state_names) if isinstance(state_names, Iterable) else ()
        texts = all(isinstance(name, str) and name for name in names)
        if isinstance(state_names, str) or not (
            texts and len(set(names)) == len(names) == n_states
        ):
            raise ValueError(
                f"state_names must be {n_states} different strings, one for each state, not "
                f"{state_names!r}"
            )
        state_names = tuple(map(str, names))
    return Schema(columns, by, state_names, n_features, mixture)


def with_left_sides(schema: Schema) -> Schema:
    """Make the columns that formulas have to the left of their ~ the features."""
    for _, terms in schema.terms:
        if not (named := terms.features):
            continue
        if schema.columns is not None and set(named) != set(schema.columns):
            raise ValueError(
                f"a formula names the features {list(named)}, but the model or its other formula "
                f"has {list(schema.columns)}"
            )
        if both := [name for _, other in schema.terms for name in other.required if name in named]:
            raise ValueError(BOTH_ROLES.format(both[0]))
        schema = schema._replace(columns=schema.columns or named)
    return schema


def named_column(frame: Frame, name: Hashable, argument: str) -> Column:
    """Find the column, or the level of the index, that an argument names."""
    if not isinstance(name, Hashable) or is_frame(name):
        raise ValueError(
            f"{argument} must be the name of one column of X, not a {type(name).__name__}; add "
            "the values to the data frame as a column"
        )
    if name in frame or name in frame.index_names:
        return frame.named(name)
    if frame.is_series:
        raise ValueError(f"{argument}={name!r} names a column, so X must be a data frame")
    raise ValueError(f"{argument}={name!r} is not among the columns {list(frame.names)}")


def features_in(
    frame: Frame, schema: Schema, taken: Sequence[Hashable]
) -> tuple[list[int], Names | None, str | None]:
    """Choose the features among the columns that have not been `taken` for another purpose.

    Give their positions, their names, and any doubt that they are the model's.
    """
    free = [j for j, name in enumerate(frame.names) if frame.is_series or name not in taken]
    names, wanted = tuple(frame.names[j] for j in free), schema.columns
    if wanted is not None and names == wanted:
        return free, wanted, None
    if wanted is not None and all(name in names for name in wanted):
        return [frame.position(name) for name in wanted], wanted, None
    used = _named_by(schema.only, names) if wanted is None else ()
    if used and (len(used) < len(names) or not _are_positions(names)):
        return [frame.position(name) for name in used], used, None

    nameless = is_nameless(frame, names)
    if wanted is None:
        _refuse_non_features(frame, free, schema)
        shuffled = schema.n_features and not nameless and set(names) == set(range(len(names)))
        doubt = f"the columns are labelled {list(names)}, but are read by position"
        return free, None if nameless else names, doubt if shuffled else None

    mismatch = f"the model reads the columns {list(wanted)}, but the data have {list(names)}"
    textual = all(isinstance(name, str) for name in (*names, *wanted)) and not frame.is_series
    if not nameless and (textual or len(names) != len(wanted)):
        raise ValueError(f"{mismatch}; rename them, or pass X.to_numpy()")
    _refuse_non_features(frame, free, schema)
    doubt = f"{mismatch}, which are read in their place. If that is meant, pass X.to_numpy()"
    return (free, None, None) if nameless else (free, names, doubt)


def is_nameless(frame: Frame, names: Names) -> bool:
    """Tell whether these labels of a frame's columns were chosen by nobody."""
    return _are_positions(names) or (frame.is_series and names[0] in (None, ""))


def _are_positions(names: Names) -> bool:
    """Tell whether these are the labels that a frame gets when it is made from an array."""
    return all(name in (j, f"column_{j}") for j, name in enumerate(names))


def _named_by(keys: Names | None, names: Names) -> Names:
    """List the columns that the keys of a dict of families name; none, if they are positions."""
    listed = [name for key in keys or () for name in key_columns(key, names)]
    if absent := [name for name in listed if name not in names and isinstance(name, str)]:
        raise ValueError(
            f"emission names the column {absent[0]!r}, but X has the columns {list(names)}"
        )
    return tuple(name for name in names if name in listed) if set(listed) <= set(names) else ()


def key_columns(key: Hashable, names: Names | None) -> Names:
    """Give the columns of one key of a dict of families. A tuple is a group, or else a label."""
    return key if isinstance(key, tuple) and key not in (names or ()) else (key,)


def _refuse_non_features(frame: Frame, positions: list[int], schema: Schema) -> None:
    """Catch a column that was not asked for, and would be misread as a feature."""
    unasked = [] if schema.n_families == len(positions) else positions
    for column in map(frame.column, frame.other_than_numbers(unasked)):
        if column.is_temporal:
            raise ValueError(
                f"the column {column.name!r} holds dates or times, which are no feature: "
                f"{NO_FEATURE}. A fitted model skips such a column, and takes its dates from it"
            )
    if schema.n_features is not None and len(positions) > schema.n_features:
        names = [frame.names[j] for j in positions]
        raise ValueError(
            f"the model takes data of shape (steps, {schema.n_features}), but X has shape "
            f"{len(frame), len(names)}, with the columns {names}. If a column is no feature, "
            f"{NO_FEATURE}"
        )
