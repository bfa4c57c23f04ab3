"""Choosing the `Source` for whatever the caller passes."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.inputs import NO_SCHEMA, as_sequences, described
from hmmvt.data.predictors import ROLES, sorted_out
from hmmvt.data.steps import agreed_lengths
from hmmvt.data.streams import Stream, is_stream
from hmmvt.data.terms import Terms
from hmmvt.passes.source import Source

_LONGEST_SYMBOL = 32  # letters, on average


def open_source(X: Any, lengths: Any = None, *, client: Any = None, **description: Any) -> Source:
    """Check the shapes of the data. `description` holds the keywords of `as_sequences`."""
    if type(X) is np.ndarray and client is None:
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
    for role in description.keys() & ROLES:
        if description[role] is not None and is_stream(description[role]):
            description[role] = Stream(description[role], NO_SCHEMA)
    if not is_stream(X):
        return Source(as_sequences(X, lengths, **description))
    items = X if callable(X) else lambda: X
    for role, make in _from_frames(lambda: next(iter(items()), None), description).items():
        description[role] = Stream(partial(_mapped, make, items), NO_SCHEMA)
    stream = Stream(X, description.get("schema", NO_SCHEMA))
    data = as_sequences(stream, agreed_lengths(lengths, stream.lengths), **description)
    return Source(described(data, stream.reader))


def _from_frames(first: Callable[[], Any], description: dict[str, Any]) -> dict[str, Any]:
    """Give, for each role that is made from frames, the function that does so for one of them.

    Formulas learn their levels and scalings from the `first`. That goes into `description`.
    """
    schema = description.get("schema", NO_SCHEMA)
    given = {role: description.pop(role) for role in description.keys() & ROLES}
    named, values = sorted_out(schema.terms, given)
    terms, makers = dict(named), {}
    for role, own in named:
        if own.in_frame and role not in values and is_frame(frame := first()):
            terms[role] = own.read([Frame(frame)], role)[0]
            makers[role] = partial(_made, terms[role], role)
    description.update(values, schema=schema._replace(terms=tuple(terms.items())))
    return makers


def _made(terms: Terms, role: str, frame: Any) -> np.ndarray:
    return terms.read([Frame(frame)], role)[1]


def _mapped(make: Callable[[Any], Any], items: Callable[[], Any]) -> Any:
    return map(make, items())


def _refuse_lookalikes(X: Any) -> None:
    """Catch what holds data, or names them, and would otherwise be read as symbols."""
    if isinstance(X, os.PathLike) or (isinstance(X, str) and "." in X and os.path.isfile(X)):
        raise ValueError(
            f"X is the name of a file, {os.fspath(X)}: read it first, as with "
            "np.load(X, mmap_mode='r') or pandas.read_csv(X), or use the command hmmvt"
        )
    if isinstance(X, Mapping):
        raise ValueError(f"X is a {type(X).__name__}: pass one of its arrays, or a list of them")
    texts = isinstance(X, list | tuple) and X and all(isinstance(item, str) for item in X)
    if texts and sum(map(len, X)) > _LONGEST_SYMBOL * len(X) and len(set(X)) > len(X) / 2:
        raise ValueError(
            "X is a list of long strings, which would each be one symbol. For sequences of "
            "letters, pass ''.join(X) with lengths=[len(s) for s in X]; for symbols, np.array(X)"
        )


def _on_dask(X: Any, lengths: Any, client: Any, description: dict[str, Any]) -> Source:
    from hmmvt.passes import cluster

    if hasattr(X, "to_dask_array"):
        raise ValueError("X is a Dask data frame: pass X.to_dask_array(lengths=True)")
    if hasattr(X, "chunks"):
        return cluster.from_array(getattr(X, "data", X), lengths, client, **description)
    if hasattr(X, "npartitions"):
        first = partial(cluster.first_item, X, client)
        for role, make in _from_frames(first, description).items():
            description[role] = X.map(make)
        for role in description.keys() & ROLES:
            if hasattr(description[role], "map_partitions"):
                description[role] = cluster.bag_as_array(description[role], client)
        return cluster.from_bag(X, lengths, client, **description)
    raise ValueError(f"X must be a Dask array or a bag of sequences, not a {type(X).__name__}")
