"""Start covariates that come with one row for each sequence, in place of one for each step."""

from collections.abc import Hashable

import numpy as np

from hmmvt.data.frames import Frame
from hmmvt.data.sequences import Sequences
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
