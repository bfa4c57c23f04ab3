"""A bounded, evenly spread sample of the data, the same wherever they are kept."""

from functools import partial

import numpy as np

from hmmvt.data.labels import unknown_label
from hmmvt.data.predictors import end_to_end
from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import is_missing, joined
from hmmvt.emissions.base import Emission
from hmmvt.emissions.names import Guess
from hmmvt.emissions.support import BadValue
from hmmvt.emissions.symbols import distinct
from hmmvt.errors import DataError
from hmmvt.parameters.parametric import cached
from hmmvt.passes.design import steps_for
from hmmvt.passes.encoding import encoded, placed
from hmmvt.passes.exact import without_exact_values
from hmmvt.passes.source import Block, Source

_WINDOWS, _WINDOW_STEPS = 16, 2048  # several windows follow a drift, and long ones show long stays
_FLOOR_STEPS = 1024  # floors and priors need only the order of magnitude of each column's spread
_LARGEST_MASK = 1 << 26  # bytes


class Sample:
    """Evenly spaced windows on a source, or all of a small one, as sequences of their own."""

    def __init__(self, source: Source, n_windows: int = 0, window_steps: int = 0) -> None:
        self.source, whole = source, source.data
        count, size = n_windows or _WINDOWS, window_steps or _WINDOW_STEPS
        self.complete = whole.n_steps <= 2 * count * size
        self.ranges = [(0, whole.n_steps)] if self.complete else _windows(whole, count, size)

    @cached
    def parts(self) -> list[Sequences]:
        """The windows, read into memory."""
        whole = self.source.data
        if self.complete and self.source.in_memory:
            return [whole]
        read = zip(self.ranges, self.source.rows(self.ranges), strict=True)
        return [whole.window(low, high, values) for (low, high), values in read]

    def set_exact(self, exact: tuple[tuple[int, ...], ...]) -> None:
        """Tell the data, and any windows that have been read, a model's exact states."""
        for data in self.source.data, *vars(self).get("parts", ()):
            data.exact = exact

    def data(self, emission: Emission) -> Sequences:
        """Give the sample, checked and encoded for a family."""
        parts = [encoded(part, emission) for part in self.parts]
        lengths = [_lengths_within(part) for part in parts]

        def gathered(name: str) -> np.ndarray | None:
            arrays = [getattr(part, name) for part in parts]
            return None if arrays[0] is None else np.concatenate(arrays, dtype=arrays[0].dtype)

        return Sequences(
            np.concatenate([part.values for part in parts], dtype=np.float64),
            np.cumsum(np.concatenate([[0], *lengths])),
            gathered("labels"),
            gathered("weights"),
            parts[0].columns,
            gaps=any(part.gaps for part in parts),
            predictors=end_to_end([part.predictors for part in parts]),
        )

    def joined(self, emission: Emission, gap: int) -> Sequences:
        """Give `data`, with each sequence's windows joined into one, `gap` missing steps apart."""
        data = self.data(emission)
        gap = max(gap, 1) if emission.needs and emission.needs.lags else gap
        numbers = np.concatenate([p.origin[1] + np.arange(len(p.offsets) - 1) for p in self.parts])
        opens = np.diff(numbers, prepend=-1) > 0
        joints = data.offsets[:-1][~opens].repeat(gap)
        offsets = data.offsets[np.append(opens, True)]
        unknown = -1 if data.labels is None else unknown_label(data.labels)
        return Sequences(
            np.insert(data.values, joints, np.nan, axis=0),
            offsets + joints.searchsorted(offsets),
            None if data.labels is None else np.insert(data.labels, joints, unknown, axis=0),
            None if data.weights is None else data.weights[opens],
            gaps=bool(data.gaps or joints.size),
            predictors=data.predictors
            and data.predictors.take(np.insert(np.arange(data.n_steps), joints, joints)),
        )

    def typical_steps(self, emission: Emission) -> tuple[np.ndarray, np.ndarray]:
        """Give a few encoded steps (m, d) that count in the fit, and their weights (m,).

        A column is constant in them only if it always is.
        """
        whole = self.source.data
        plain = whole.gaps is False and whole.weights is None and emission.needs is None
        if plain and whole.n_steps <= _FLOOR_STEPS:
            return np.asarray(whole.values, np.float64), np.ones(whole.n_steps)
        parts = [_counted_steps(encoded(part, emission), emission) for part in self.parts]
        stride = -(-sum(len(values) for values, _ in parts) // _FLOOR_STEPS)
        steps, weights = (
            np.concatenate([array[::stride] for array in arrays], dtype=np.float64)
            for arrays in zip(*parts, strict=True)
        )
        columns = np.ascontiguousarray(steps.T[: self.source.n_features])
        if stride > 1 and not (np.fmin.reduce(columns, 1) < np.fmax.reduce(columns, 1)).all():
            ends = np.concatenate(self.source.survey(partial(_extremes, emission)))
            steps = np.concatenate([steps, steps[np.zeros(len(ends), int)]])  # any terms will do
            steps[-len(ends) :, : len(columns)] = ends
            weights = np.pad(weights, (0, len(steps) - len(weights)), "minimum")
        if np.isnan(steps[:, : len(columns)]).all():
            raise DataError("X has no data: every value is missing", "every value is missing")
        return steps, weights

    def gaps(self, emission: Emission) -> np.ndarray | None:
        """Mark the missing values (m, d): in all the data, or in the sample if they are huge."""
        whole = self.source.data
        if whole.gaps is False:
            return None
        if self.complete or whole.n_steps * self.source.n_features > _LARGEST_MASK:
            missing = np.isnan(self.data(emission).values)
        else:
            missing = np.concatenate(self.source.survey(partial(_missing, emission)))
        return missing if missing.any() else None

    def guess(self, guess: Guess, n_states: int) -> Emission:
        """Make a rough family that can take all the data."""
        values = joined([without_exact_values(part.values, part) for part in self.parts])[0]
        if not self.complete and not _seen_in_every_column(values).all():
            values = joined([values, *self.source.survey(_first_seen)])[0]
        if not (seen := _seen_in_every_column(values)).all():
            column = int(seen.argmin())
            name = column if self.parts[0].columns is None else repr(self.parts[0].columns[column])
            message = f"every value in column {name} is missing"
            raise DataError(message, "every value is missing", column=column)
        try:
            emission = guess(values, n_states)
            if not self.complete and emission.enumerated_columns:
                rare = self.source.survey(partial(_one_of_each, emission.enumerated_columns))
                emission = guess(joined([values, *rare])[0], n_states)
        except BadValue as bad:
            rows = np.concatenate([np.arange(*bounds) for bounds in self.ranges])
            step = rows[bad.row] if bad.row < len(rows) else None
            raise placed(bad, self.source.data, step) from None
        if not isinstance(emission, Emission) or emission.n_states != n_states:
            raise ValueError(f"emission must make a family with {n_states} states: {emission!r}")
        return emission


def _windows(data: Sequences, count: int, size: int) -> list[tuple[int, int]]:
    """Spread the windows over the steps that have weight.

    Each begins where a sequence does, if one is near: chains may depend on that.
    """
    counted = data.lengths if data.weights is None else data.lengths * (data.weights > 0)
    ends = np.cumsum(counted)
    spacing = max(int(ends[-1]) // count, 1)
    ranges: list[tuple[int, int]] = []
    for place in range(0, int(ends[-1]), spacing)[:count]:
        sequence = ends.searchsorted(place, "right")
        left = ends[sequence] - place
        if (
            left < min(counted[sequence], spacing)
            and ends[sequence] < ends[-1]
            and (left + size <= spacing or spacing > size)
        ):
            sequence = ends.searchsorted(ends[sequence], "right")
            left = counted[sequence]
        low, covered = int(data.offsets[sequence + 1] - left), ranges[-1][1] if ranges else 0
        if low < covered:
            continue
        if spacing < size:  # so few steps have weight that none need be skipped
            low = max(int(data.offsets[sequence]), covered)
        ranges.append((low, min(low + size, data.n_steps)))
    return ranges


def _lengths_within(part: Sequences) -> np.ndarray:
    return np.diff(np.clip(part.offsets, 0, part.n_steps))


def _counted_steps(part: Sequences, emission: Emission) -> tuple[np.ndarray, np.ndarray]:
    """Give the values of the steps that have weight, and those weights."""
    values = part.values if emission.needs is None else steps_for(emission, part)
    if part.weights is None:
        return values, np.ones(part.n_steps, bool)
    weights = np.repeat(part.weights, _lengths_within(part))
    return values[weights > 0], weights[weights > 0]


def _seen(values: np.ndarray) -> np.ndarray:
    return (
        ~np.vectorize(is_missing, otypes=[bool])(values)
        if values.dtype == object
        else values == values
    )


def _seen_in_every_column(values: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce(_seen(values))


def _first_seen(block: Block, _: object) -> np.ndarray:
    values = block.window.values
    return values[np.unique(_seen(values).argmax(axis=0))]


def _missing(emission: Emission, block: Block, _: object) -> np.ndarray:
    return np.isnan(encoded(block.window, emission).values[block.start : block.stop])


def _extremes(emission: Emission, block: Block, _: object) -> np.ndarray:
    values = encoded(block.window, emission).values
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)], np.float64)


def _one_of_each(columns: tuple[int, ...], block: Block, _: object) -> np.ndarray:
    """Pick steps that between them hold every distinct value of `columns`."""
    values, rows = without_exact_values(block.window.values, block.window), []
    for column in columns:
        found, places = distinct(values[:, column])
        example = np.empty(len(found), np.intp)
        example[places] = np.arange(len(places))
        rows.append(example)
    return values[np.unique(np.concatenate(rows))]
