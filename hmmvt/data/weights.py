"""The weights of sequences, given in order or by id."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmmvt.data.frames import is_frame
from hmmvt.data.sequences import Context


def _in_order(weights: Any, context: Context) -> object:
    """Put weights that come in a dict or an indexed series into the order of the sequences."""
    indexed = is_frame(weights) and hasattr(weights, "iloc") and weights.ndim == 1
    if context.ids is None or not (indexed or isinstance(weights, Mapping)):
        return weights
    named = dict(weights.items())
    if absent := [name for name in context.ids if name not in named]:
        raise ValueError(
            f"sequence_weights has no weight for {context.by} {absent[0]!r}. Index it by that "
            "column's values, or give a plain list in order of first appearance"
        )
    if len(named) < len(weights):
        raise ValueError(f"sequence_weights has several weights for one {context.by}")
    return [named[name] for name in context.ids]


def as_weights(weights: object, n_sequences: int, context: Context) -> np.ndarray:
    """Give one weight for each sequence."""
    weights = _in_order(weights, context)
    try:
        given = np.array(np.asarray(weights), dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            "sequence_weights must be numbers, one for each sequence; with by, a dict or a "
            f"pandas series can hold them by name. This is a {type(weights).__name__}"
        ) from None
    if given.shape != (n_sequences,):
        raise ValueError(
            f"sequence_weights must have one weight per sequence, shape ({n_sequences},), "
            f"but has shape {given.shape}"
        )
    if not (np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise ValueError("sequence_weights must be finite, at least 0, and not all 0")
    return given
