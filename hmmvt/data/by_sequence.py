"""What is given once for each sequence, in order or by id: start covariates and weights."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.sequences import Context, Sequences
from hmmvt.data.steps import is_lazy


class Repeated:
    """Each of the `rows` (S, p), at every step of its sequence. A slice of it is an array."""

    def __init__(self, rows: np.ndarray, offsets: np.ndarray) -> None:
        self.rows, self.offsets = rows, offsets
        self.shape, self.dtype = (int(offsets[-1]), rows.shape[1]), rows.dtype

    def __getitem__(self, steps: slice) -> np.ndarray:
        places = np.arange(*steps.indices(self.shape[0]))
        return self.rows[self.offsets.searchsorted(places, "right") - 1]


def _keys(frames: list[Frame] | None, data: Sequences) -> list[Hashable] | None:
    """Give the sequence that each row names: by the column `by`, or an index of just their ids."""
    ids, named = data.context.ids, data.context.ids_in(frames)
    if named is not None or ids is None or not frames:
        return named
    if len(frames) == 1 and frames[0].index_names == [None] and len(frames[0]) == len(ids):
        keys = frames[0].index_level(0).items()
        if keys != list(range(len(keys))) and set(keys) == set(ids):
            return keys
    return None


def by_step(rows: np.ndarray, frames: list[Frame] | None, data: Sequences) -> np.ndarray | Repeated:
    """Give each of the caller's rows those `rows` (S, p) that belong to its sequence.

    A frame that has the sequences' names, as a column or as its index, is matched by them.
    """
    if (keys := _keys(frames, data)) is not None and (ids := data.context.ids) is not None:
        places = {key: row for row, key in enumerate(keys)}
        if absent := [key for key in ids if key not in places]:
            raise ValueError(f"start_covariates has no row for {data.context.by} {absent[0]!r}")
        rows = rows[[places[key] for key in ids]]
    if is_lazy(data.values):
        return Repeated(rows, data.offsets)
    return data.in_row_order(rows.repeat(data.lengths, axis=0))


def are_by_sequence(n_rows: int, frames: list[Frame] | None, data: Sequences) -> bool:
    """Tell whether so many rows are one for each sequence, or for each of a table of more."""
    if (keys := _keys(frames, data)) is not None and len(set(keys)) == n_rows:
        return True
    return n_rows == len(data.lengths) != data.n_steps


def _weights_in_order(weights: Any, context: Context) -> object:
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
    weights = _weights_in_order(weights, context)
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
