"""Choosing the `Source` for whatever the caller passes."""

from typing import Any

import numpy as np

from hmmvt.inputs import as_sequences
from hmmvt.passes.source import Source
from hmmvt.streams import Stream, is_stream


def open_source(X: Any, lengths: Any = None, *, client: Any = None, **description: Any) -> Source:
    """Check the shapes of the data. `description` holds the keywords of `as_sequences`."""
    if type(X) is np.ndarray and client is None:
        return Source(as_sequences(X, lengths, **description))
    if hasattr(X, "__dask_graph__") and X.__dask_graph__() is not None:
        return _on_dask(X, lengths, client, description)
    if client is not None:
        raise ValueError(
            f"client needs a Dask array or bag, but X is a {type(X).__name__}: see "
            "dask.array.from_array and dask.array.from_zarr"
        )
    if not is_stream(X):
        return Source(as_sequences(X, lengths, **description))
    stream = Stream(X, description.get("columns"))
    if lengths is not None and not np.array_equal(lengths, stream.lengths):
        raise ValueError("X gives whole sequences, and lengths disagrees with their lengths")
    data = as_sequences(stream, stream.lengths, **description)
    data.columns = stream.columns
    return Source(data)


def _on_dask(X: Any, lengths: Any, client: Any, description: dict[str, Any]) -> Source:
    from hmmvt.passes import cluster

    if hasattr(X, "to_dask_array"):
        raise ValueError("X is a Dask data frame: pass X.to_dask_array(lengths=True)")
    if hasattr(X, "chunks"):
        return cluster.from_array(getattr(X, "data", X), lengths, client, **description)
    if hasattr(X, "npartitions"):
        return cluster.from_bag(X, lengths, client, **description)
    raise ValueError(f"X must be a Dask array or a bag of sequences, not a {type(X).__name__}")
