"""The one checked form that data take: steps end to end, and where each sequence starts."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.dates import Dates
from hmmvt.data.frames import Frame
from hmmvt.data.predictors import Predictors

Lengths = ArrayLike | None  # None is one sequence, or the sequences that X itself shows


@dataclass(frozen=True, slots=True)
class Context:
    """What the caller's data say besides their numbers. Answers use it, and passes never do.

    Attributes
    ----------
    by : hashable, optional
        The column that named the sequences.
    ids : list, optional
        Each sequence's value in that column.
    dates : Dates, optional
    categories : tuple
        For each feature, the symbols that its column declares, or None; empty if none does.
    state_names : tuple of str, optional
        The names behind labels that came as text.
    frames : tuple
        Each role whose terms were made from data frames, with a list of those.
    labels : hashable, optional
        The column that held the labels.
    """

    by: Hashable = None
    ids: list[Hashable] | None = None
    dates: Dates | None = None
    categories: tuple[tuple[Hashable, ...] | None, ...] = ()
    state_names: tuple[str, ...] | None = None
    frames: tuple[tuple[str, list[object]], ...] = ()
    labels: Hashable = None

    def ids_in(self, frames: list[Frame] | None) -> list[Hashable] | None:
        """Give the sequence that each row of other `frames` names, if they have the column `by`."""
        if self.ids is None or not frames or not all(frame.has(self.by) for frame in frames):
            return None
        return [key for frame in frames for key in frame.named(self.by).items()]


NO_CONTEXT = Context()


@dataclass(slots=True)
class Sequences:
    """A run of steps, which may be a window on a longer one.

    Attributes
    ----------
    values : array of shape (n, d)
        Numbers with NaN for gaps, or symbols. Anything that gives an array when sliced will do.
    offsets : ndarray of shape (n_sequences + 1,)
        Where each sequence starts, and the last one ends. A window's first and last sequences may
        reach beyond it, so that the ends lie outside [0, n].
    labels : array of shape (n,) or (n, K), optional
        Known states, and -1 where the state is unknown; or marks on each step's possible states.
    weights : ndarray of shape (n_sequences,), optional
    columns : tuple, optional
        The features' names.
    order : ndarray of shape (n,), optional
        The caller's row for each step, if rows were gathered into sequences.
    origin : tuple of int
        The index of the first step and of the first sequence in the whole data.
    gaps : bool, optional
        Whether any value is missing; None until a family has checked and encoded the values.
    context : Context
        A window has none.
    predictors : Predictors, optional
        The covariates, regressors, offset and times. They are checked along with the values.
    exact : tuple
        As in `Schema`.
    """

    values: Any
    offsets: np.ndarray
    labels: Any = None
    weights: np.ndarray | None = None
    columns: tuple[Hashable, ...] | None = None
    order: np.ndarray | None = None
    origin: tuple[int, int] = (0, 0)
    gaps: bool | None = None
    context: Context = NO_CONTEXT
    predictors: Predictors | None = None
    exact: tuple[tuple[int, ...], ...] = ()

    @property
    def n_steps(self) -> int:
        return self.values.shape[0]

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def timed(self) -> bool:
        """Whether the steps have times."""
        return self.predictors is not None and "times" in self.predictors.arrays

    @property
    def exact_states(self) -> tuple[int, ...]:
        return tuple(state for group in self.exact for state in group)

    def sequence_at(self, step: int) -> int:
        """Find the sequence that holds a step."""
        return 0 if len(self.offsets) == 2 else int(self.offsets.searchsorted(step, "right")) - 1

    def row_of(self, step: int) -> int:
        """Find a step's position among the caller's rows."""
        return int(self.origin[0] + step if self.order is None else self.order[step])

    def place(self, step: int) -> str:
        """Describe a step for an error message."""
        sequence = self.sequence_at(step)
        place = f"sequence {self.origin[1] + sequence}, step {step - self.offsets[sequence]}"
        row = self.row_of(step)
        return place if row == step - self.offsets[sequence] else f"{place} (row {row})"

    def window(self, low: int, high: int, values: ArrayLike | None = None) -> "Sequences":
        """Take the steps [low, high), reading them unless their `values` are given."""
        first, last = self.sequence_at(low), self.sequence_at(high - 1)
        return Sequences(
            values=self.values[low:high] if values is None else values,
            offsets=self.offsets[first : last + 2] - low,
            labels=None if self.labels is None else self.labels[low:high],
            weights=None if self.weights is None else self.weights[first : last + 1],
            columns=self.columns,
            gaps=self.gaps,
            order=None if self.order is None else self.order[low:high],
            origin=(self.origin[0] + low, self.origin[1] + first),
            predictors=None if self.predictors is None else self.predictors.take(slice(low, high)),
            exact=self.exact,
        )

    def subset(self, sequences: np.ndarray) -> "Sequences":
        """Take some whole sequences of checked data in memory."""
        offsets, rows = chosen_sequences(self.offsets, sequences)
        return Sequences(
            values=self.values[rows],
            offsets=offsets,
            labels=None if self.labels is None else self.labels[rows],
            weights=None if self.weights is None else self.weights[sequences],
            gaps=self.gaps,
            predictors=self.predictors and self.predictors.take(rows),
        )

    @property
    def given(self) -> Mapping[str, Any]:
        """The arrays of any predictors, by role."""
        return {} if self.predictors is None else self.predictors.arrays

    def in_step_order(self, per_row: np.ndarray) -> np.ndarray:
        """Arrange what has an entry for each of the caller's rows, sequence after sequence."""
        return per_row if self.order is None else per_row[self.order]

    def in_row_order(self, per_step: np.ndarray) -> np.ndarray:
        """Arrange an output per step like the rows that the caller passed."""
        if self.order is None:
            return per_step
        arranged = np.empty_like(per_step)
        arranged[self.order] = per_step
        return arranged


def chosen_sequences(offsets: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay some sequences end to end: give their new offsets, and each step's old row."""
    new = offsets_of(lengths := np.diff(offsets)[chosen])
    return new, np.repeat(offsets[chosen] - new[:-1], lengths) + np.arange(new[-1])


def offsets_of(lengths: object) -> np.ndarray:
    """Check sequence lengths, and accumulate them."""
    given = np.asarray(lengths)
    if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "iuf":
        raise ValueError(f"lengths must be a flat list of whole numbers, not {lengths!r}")
    bad = ~((given >= 1) & (given < 2**62) & (given == np.floor(given)))
    if bad.any():
        index = int(bad.argmax())
        raise ValueError(
            f"lengths must be whole numbers of at least 1, but lengths[{index}] is {given[index]}"
        )
    offsets = np.zeros(given.size + 1, np.int64)
    np.cumsum(given.astype(np.int64), out=offsets[1:])
    return offsets
