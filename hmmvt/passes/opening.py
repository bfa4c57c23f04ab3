"""Choosing the `Source` for whatever the caller passes."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.inputs import NO_SCHEMA, as_sequences, described
from hmmvt.data.predictor_reader import (
    as_frames,
    dates_of,
    frames_in,
    remembered,
    sorted_out,
    terms_for,
    values_of,
    warn_if_dates_differ,
    warn_if_learned_anew,
)
from hmmvt.data.predictors import ROLES
from hmmvt.data.schema import Schema, named_column
from hmmvt.data.steps import agreed_lengths, is_lazy, is_numeric_array
from hmmvt.data.streams import Stream, is_stream
from hmmvt.data.terms import Terms
from hmmvt.passes.source import Source

if TYPE_CHECKING:
    from distributed import Client

_ROLES = frozenset(ROLES)
_LONGEST_SYMBOL = 32  # letters, on average


def open_source(
    X: Any, lengths: Any = None, *, client: "Client | None" = None, **description: Any
) -> Source:
    """Check the shapes of the data. `description` holds the keywords of `as_sequences`."""
    roles = description.keys() & _ROLES
    plain = not roles or all(is_numeric_array(description[role]) for role in roles)
    if plain and type(X) is np.ndarray and client is None:
        return Source(as_sequences(X, lengths, **description))
    if isinstance(client, str) and ":" in client:
        raise TypeError(f"client must be a distributed.Client, such as Client({client!r})")
    _refuse_lookalikes(X)
    if hasattr(X, "__dask_graph__") and X.__dask_graph__() is not None:
        return _on_dask(X, lengths, client, description)
    if client is not None:
        raise ValueError(
            f"client needs a Dask array or bag, but X is a {type(X).__name__}: see "
            "dask.array.from_array and dask.array.from_zarr"
        )
    if not is_stream(X):
        if roles:
            _open_terms(description, None, lazily=is_lazy(X))
        return Source(as_sequences(X, lengths, **description))
    _open_terms(description, _items_of(X))
    stream = Stream(X, description["schema"])
    data = as_sequences(stream, agreed_lengths(lengths, stream.lengths), **description)
    return Source(described(data, stream.reader))


class _Items(NamedTuple):
    """The sequences of a stream or a bag: a way to `fetch` them, and to `map` them to an array."""

    fetch: Callable[[], Iterable[Any]]
    map: Callable[[Callable[..., object] | None], object]


def _items_of(source: Any, client: "Client | None" = None) -> _Items:
    if _is_bag(source):
        from hmmvt.passes import cluster

        return _Items(
            partial(cluster.items_of, source, client),
            lambda make: cluster.bag_as_array(source.map(make) if make else source, client),
        )
    fetch = source if callable(source) else lambda: source
    return _Items(
        fetch, lambda make: Stream(partial(_mapped, make, fetch) if make else source, NO_SCHEMA)
    )


def _mapped(make: Callable[..., object], fetch: Callable[[], Iterable[object]]) -> Iterable[object]:
    return map(make, fetch())


def _is_bag(source: object) -> bool:
    return hasattr(source, "map_partitions") and not hasattr(source, "to_dask_array")


def _open_terms(
    description: dict[str, Any],
    X: _Items | None,
    client: "Client | None" = None,
    lazily: bool = True,
) -> None:
    """Replace, in `description`, the terms that are made a sequence at a time by lazy arrays.

    Those come from streams of their own, or from the frames of `X` if that is a stream. A formula
    first learns its levels and scalings from all the frames.
    """
    schema = description.get("schema", NO_SCHEMA)
    if X is not None:
        schema = _gather_labels(description, schema, X)
    given = {role: description.pop(role) for role in description.keys() & ROLES}
    named, values = sorted_out(schema.terms, given)
    terms: dict[str, Any] = dict(named)
    for role in ROLES:
        known, source = terms.get(role), values.get(role)
        if source is not None and (_is_bag(source) or is_stream(source)):
            items = _items_of(source, client)
        elif source is None and X is not None and known is not None and known.in_frame:
            items = X
        else:
            continue
        first = as_frames(next(iter(items.fetch()), None), known)
        if not is_frame(first):
            if items is not X and role == "times":
                values[role] = items.map(partial(values_of, terms=None, role=role))
            elif items is not X:
                values[role] = items.map(None)
        elif not lazily:
            values[role] = list(items.fetch())
        else:
            used = known if items is X or role == "times" else terms_for(Frame(first), known, role)
            frames = (Frame(as_frames(item, known)) for item in items.fetch())
            used = used and used.learned(frames, role)
            if not schema.fitting:
                warn_if_learned_anew(known, used, role)
            if X is not None and items is not X:
                _compare_dates(X, items, used, role)
            terms[role] = remembered(known, used)
            if used is None or used.names:
                values[role] = items.map(partial(values_of, terms=used, role=role))
    kept = tuple((role, formula) for role, formula in terms.items() if formula is not None)
    description.update(values, schema=schema._replace(terms=kept))


def _gather_labels(description: dict[str, Any], schema: Schema, X: _Items) -> Schema:
    """Read any column of labels from the frames of a stream, and keep it out of the features."""
    given = description.get("labels")
    name = schema.labels if given is None else given if isinstance(given, str) else None
    first = None if name is None else next(iter(X.fetch()), None)
    if not is_frame(first) or (given is None and not Frame(first).has(name)):
        return schema
    columns = (named_column(Frame(item), name, "labels") for item in X.fetch())
    description["labels"] = [column.series.to_native() for column in columns]
    return schema._replace(labels=name)


def _compare_dates(X: _Items, beside: _Items, terms: Terms | None, role: str) -> None:
    row = 0
    for ours, theirs in zip(X.fetch(), beside.fetch(), strict=False):
        dates = dates_of(frames_in(ours) or [], None), dates_of(frames_in(theirs) or [], terms)
        if None in dates or warn_if_dates_differ(*dates, role, row):
            return
        row += len(ours)


def _refuse_lookalikes(X: object) -> None:
    """Catch what holds data, or names them, and would otherwise be read as symbols."""
    if isinstance(X, os.PathLike) or (isinstance(X, str) and "." in X and os.path.isfile(X)):
        raise ValueError(
            f"X is the name of a file, {os.fspath(X)}: read it first, as with "
            "np.load(X, mmap_mode='r') or pandas.read_csv(X), or use the command hmmvt"
        )
    if isinstance(X, Mapping):
        raise ValueError(f"X is a {type(X).__name__}: pass one of its arrays, or a list of them")
    if not (isinstance(X, list | tuple) and all(isinstance(item, str) for item in X)):
        return
    if sum(map(len, X)) > _LONGEST_SYMBOL * len(X) and len(set(X)) > len(X) / 2:
        raise ValueError(
            "X is a list of long strings, which would each be one symbol. For sequences of "
            "letters, pass ''.join(X) with lengths=[len(s) for s in X]; for symbols, np.array(X)"
        )


def _on_dask(X: Any, lengths: Any, client: "Client | None", description: dict[str, Any]) -> Source:
    from hmmvt.passes import cluster

    if hasattr(X, "to_dask_array"):
        raise ValueError("X is a Dask data frame: pass X.to_dask_array(lengths=True)")
    if hasattr(X, "chunks"):
        _open_terms(description, None, client)
        return cluster.from_array(getattr(X, "data", X), lengths, client, **description)
    if hasattr(X, "npartitions"):
        _open_terms(description, _items_of(X, client), client)
        return cluster.from_bag(X, lengths, client, **description)
    raise ValueError(f"X must be a Dask array or a bag of sequences, not a {type(X).__name__}")
