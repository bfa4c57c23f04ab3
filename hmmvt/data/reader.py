"""Reading frames: the features, and the columns that serve as ids, labels and dates."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hmmvt.data.dates import Dates, dates_in
from hmmvt.data.formulas import Formula
from hmmvt.data.frames import Column, Frame, is_frame
from hmmvt.data.schema import BOTH_ROLES, Schema, features_in, named_column, with_left_sides
from hmmvt.data.sequences import Context
from hmmvt.data.steps import as_steps, joined


class Groups(NamedTuple):
    """Rows gathered into sequences, which come in order of first appearance.

    `order` is the row for each step, and None if the rows are in that order already.
    """

    lengths: np.ndarray
    order: np.ndarray | None = None
    ids: list[Hashable] | None = None


def groups_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Gather equal `keys` (n,): give the `lengths` and `order` of `Groups`, and the first rows."""
    # Ids usually come in long runs, and then only the first of each run need be looked up.
    heads = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    if keys.dtype.kind == "O":
        found: dict[Hashable, int] = {}
        first = np.array([found.setdefault(k, i) for i, k in enumerate(keys[heads].tolist())])
    else:
        _, index, inverse = np.unique(keys[heads], return_index=True, return_inverse=True)
        first = index[inverse]
    is_first, runs = first == np.arange(len(heads)), np.diff(heads, append=len(keys))
    if is_first.all():
        return runs, None, heads
    codes = np.repeat((np.cumsum(is_first) - 1)[first], runs)
    return np.bincount(codes), np.argsort(codes, kind="stable"), heads[is_first]


def _grouped(column: Column) -> Groups:
    keys, missing = column.exact_values(), column.series.is_null().to_numpy()
    if missing.any() or (missing := keys != keys).any():
        raise ValueError(f"the column {column.name!r} is missing in row {missing.argmax()}")
    lengths, order, firsts = groups_of(keys)
    return Groups(lengths, order, column.items(firsts))


class _Part(NamedTuple):
    """What one frame holds, in the order of its rows."""

    values: np.ndarray
    groups: Groups | None = None
    labels: Column | None = None
    dates: Column | None = None


class FrameReader:
    """Reads one frame after another. The first settles which columns all must have.

    Parameters
    ----------
    schema : Schema
    by, labels, dates : optional
        The columns that the caller named. `dates` is False to ignore any dates.

    Attributes
    ----------
    columns : tuple, or None
        The features' names.
    doubt : str, or None
        A reason to think that the features are not the model's.
    """

    def __init__(
        self, schema: Schema, by: Hashable = None, labels: Hashable = None, dates: Hashable = None
    ) -> None:
        self._schema = with_left_sides(schema) if schema.terms else schema
        self._by, self._by_given = schema.by if by is None else by, by is not None
        self._labels, self._dates = labels, dates
        self.columns: tuple[Hashable, ...] | None = None
        self.doubt: str | None = None
        self._categories: dict[int, dict[Hashable, None]] = {}
        self._begun, self.label_column = False, schema.labels

    @property
    def categories(self) -> tuple[tuple[Hashable, ...] | None, ...]:
        """The symbols that each feature declares, as in `Context`."""
        found = self._categories
        return tuple(tuple(found.get(j, ())) or None for j in range(max(found, default=-1) + 1))

    def absorb(self, other: "FrameReader") -> None:
        """Add what another reader learned from further frames of the same data."""
        self.doubt = self.doubt or other.doubt
        if other.columns != self.columns:
            self.columns = None
        for feature, symbols in enumerate(other.categories):
            if symbols:
                self._categories.setdefault(feature, {}).update(dict.fromkeys(symbols))

    def _ids(self, frame: Frame) -> Column | None:
        by = self._by
        wanted = by is not None and (self._by_given or by in frame or by in frame.index_names)
        return named_column(frame, by, "by") if wanted else None

    def _features(self, frame: Frame, taken: list[Hashable]) -> tuple[np.ndarray, list[int]]:
        schema = self._schema
        if self._begun and schema.columns is None and not frame.is_series:
            schema = schema._replace(columns=self.columns)
        used = [name for _, terms in schema.terms for name in terms.columns]
        features = schema.only or [name for name in frame.names if name not in used] or frame.names
        if schema.columns is None and (both := [name for name in used if name in features]):
            raise ValueError(BOTH_ROLES.format(both[0]))
        taken = [*taken, *[schema.labels] * (schema.labels is not None)]
        taken += [name for name in used if name not in (schema.columns or ())]
        positions, names, doubt = features_in(frame, schema, taken)
        values = as_steps(frame.values(positions))
        if values.shape[1] > len(positions):  # one column that holds an array in each row
            names = None
        if not self._begun:
            doubt = doubt or _unnamed_features(schema, names)
            self.columns, self._begun = names, True
        elif frame.is_series and names != self.columns:
            self.columns = None  # series that differ in name are named for their sequences
        self.doubt = self.doubt or doubt
        for position in frame.other_than_numbers(positions):
            if declared := frame.column(position).categories:
                symbols = self._categories.setdefault(positions.index(position), {})
                symbols.update(dict.fromkeys(declared))
        return values, positions

    def _part(self, X: object) -> _Part:
        if not is_frame(X):
            if self._by_given or self._labels is not None:
                raise ValueError("by and labels name columns here, so each must be a data frame")
            return _Part(as_steps(X))
        frame, labels, dates = Frame(X), None, None
        ids = self._ids(frame)
        if self._labels is not None:
            labels = named_column(frame, self._labels, "labels")
        if self._dates is not None and self._dates is not False:
            dates = named_column(frame, self._dates, "dates")
        taken = [column.name for column in (ids, labels, dates) if column is not None]
        values, positions = self._features(frame, taken)
        groups = None if ids is None else _grouped(ids)
        if self._dates is None:
            used = [*taken, *(frame.names[j] for j in positions)]
            dates = dates_in(frame, used, *(groups or ())[:2])
        return _Part(values, groups, labels, dates)

    def one_sequence(self, X: object) -> np.ndarray:
        """Give the features of a frame that stands for one sequence, as those of a stream do."""
        frame = Frame(X)
        ids = self._ids(frame)
        values = self._features(frame, [] if ids is None else [ids.name])[0]
        if ids is not None and len(_grouped(ids).lengths) > 1:
            raise ValueError(
                f"the column {ids.name!r} names several sequences, but each frame of a stream or "
                "a bag must be one"
            )
        return values

    def rows(self, X: Any) -> tuple[np.ndarray, Groups | None, list[object], Context]:
        """Give the values, sequences, labels and context of a frame, or of a list of them.

        No sequence runs on from one frame into the next. One frame without ids has no `Groups`.
        """
        if is_frame(X):
            parts = [self._part(X)]
            values, groups = parts[0].values, parts[0].groups
        else:
            parts = []
            for index, item in enumerate(X):
                try:
                    parts.append(self._part(item))
                except ValueError as error:
                    raise ValueError(f"sequence {index}: {error}") from None
            values, lengths = joined([part.values for part in parts])
            groups = _end_to_end(parts, lengths)
        ids = None if groups is None else groups.ids
        by = None if ids is None else self._by
        dated = [part.dates for part in parts if part.dates is not None]
        dates = Dates(dated) if len(dated) == len(parts) else None
        labels = [part.labels.series for part in parts if part.labels is not None]
        return values, groups, labels, Context(by, ids, dates, self.categories, labels=self._labels)


def _unnamed_features(schema: Schema, names: tuple[Hashable, ...] | None) -> str | None:
    """Point out that several columns became features only because a formula left them out."""
    chosen = schema.columns or schema.n_features or schema.n_families
    formulas = [terms.text for _, terms in schema.terms if isinstance(terms, Formula)]
    if chosen or not formulas or names is None or len(names) < 2:
        return None
    return (
        f"the columns {list(names)} are all taken for features, since no formula uses them. Name "
        f"the features to the left of the ~, as in '{names[0]} {formulas[0]}'"
    )


def _end_to_end(parts: Sequence[_Part], lengths: list[int]) -> Groups:
    if all(part.groups is None for part in parts):
        return Groups(np.array(lengths))
    each = [part.groups or Groups(np.array([n])) for part, n in zip(parts, lengths, strict=True)]
    ids, order = [name for group in each for name in group.ids or [None]], None
    if any(group.order is not None for group in each):
        rows = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
        pairs = zip(rows, each, strict=True)
        order = np.concatenate([r if group.order is None else r[group.order] for r, group in pairs])
    return Groups(np.concatenate([group.lengths for group in each]), order, ids)
