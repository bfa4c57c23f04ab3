"""Choosing the `Source` for whatever the caller passes."""

from typing import Any

from hmmvt.inputs import as_sequences
from hmmvt.passes.source import Source


def open_source(X: Any, lengths: Any = None, *, client: Any = None, **description: Any) -> Source:
    """Check the shapes of the data. `description` holds the keywords of `as_sequences`."""
    if isinstance(X, Source):
        return X
    return Source(as_sequences(X, lengths, **description))
