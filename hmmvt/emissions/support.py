"""The values that a family can emit, and checking data against them."""

import datetime as dt
import math
import numbers
from dataclasses import dataclass, field

import numpy as np

from hmmvt.data.schema import NO_FEATURE
from hmmvt.data.steps import as_steps
from hmmvt.kernels.simd.lanes import all_between, row_view
from hmmvt.parameters.parametric import cached

_CHUNK = 1 << 16
_LARGEST = 1e150  # squares of larger values overflow
_NO_NUMBER = "is not a number; for symbols, use emission='categorical'"


class BadValue(ValueError):
    """A value that a family cannot take. Whoever knows the sequences adds the place."""

    def __init__(self, value: object, row: int, column: int, reason: str) -> None:
        self.value = value.item() if isinstance(value, np.generic) else value
        self.row, self.column, self.reason = int(row), int(column), reason
        super().__init__(self.value, self.row, self.column, reason)

    def __str__(self) -> str:
        return self.at(f"row {self.row}", None)

    def at(self, place: str, columns: tuple[object, ...] | None) -> str:
        """Word the error, given the row's description and the features' names."""
        column = self.column if columns is None else repr(columns[self.column])
        reason = self.reason
        if reason == _NO_NUMBER and isinstance(self.value, dt.date | dt.time):
            reason = f"is a date or a time, which is no feature: {NO_FEATURE}"
        elif reason == _NO_NUMBER and len(columns or ()) > 1:
            reason = (
                f"is not a number. If the column is no feature, {NO_FEATURE}. If it holds symbols, "
                "give each column its own family, with a dict as emission"
            )
        return f"the value {self.value!r} at {place}, column {column} {reason}"


def _as_numbers(X: np.ndarray) -> np.ndarray:
    if X.dtype.kind == "O":
        X = as_steps(X)
    if X.dtype.kind in "biuf":
        return X
    (row, column), value = next(
        (index, value)
        for index, value in np.ndenumerate(X)
        if value is not None and not isinstance(value, numbers.Real)
    )
    raise BadValue(value, row, column, _NO_NUMBER)


def refuse_partial_steps(X: np.ndarray, reason: str) -> None:
    """Raise `BadValue` at the first gap of `X` (n, d) in a step that is not missing altogether."""
    if X.dtype.kind == "f" and (missing := np.isnan(X)).any():
        partial = missing & ~missing.all(axis=1, keepdims=True)
        if partial.any():
            row, column = divmod(int(partial.argmax()), X.shape[1])
            raise BadValue(math.nan, row, column, f"{reason}; mark all its columns as missing")


@dataclass(frozen=True)
class Support:
    """The interval in which each feature lies.

    Parameters
    ----------
    low, high : float
        The ends. Finite ends belong to the interval, unless `exclude_low` is set.
    integer : bool
        Whether only whole numbers occur.
    instead : str, optional
        The name of a family to suggest for data with zeros, where those are outside.
    """

    low: float = -math.inf
    high: float = math.inf
    integer: bool = False
    exclude_low: bool = False
    instead: str | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        limits = [f"{'above' if self.exclude_low else 'from'} {self.low:g}"] * (
            self.low > -math.inf
        )
        limits += [f"up to {self.high:g}"] * (self.high < math.inf)
        return " ".join(["whole numbers" if self.integer else "finite numbers", *limits])

    def _outside(self, x: np.ndarray | float) -> np.ndarray | bool:
        below = x <= self.low if self.exclude_low else x < self.low
        return below | (x > self.high) | (x < -_LARGEST) | (x > _LARGEST)

    @cached
    def _open_bounds(self) -> tuple[float, float]:
        low = self.low if self.exclude_low else math.nextafter(self.low, -math.inf)
        return float(max(low, -_LARGEST)), min(math.nextafter(self.high, math.inf), _LARGEST)

    def admits(self, X: np.ndarray) -> bool:
        """Tell, in one quick read, whether `X` is surely inside and has no gaps."""
        row = row_view(X)
        return row is not None and all_between(row, *self._open_bounds, self.integer)

    def checked(self, X: np.ndarray, reason: str | None = None) -> np.ndarray:
        """Return `X` (n, d) as numbers with NaN for gaps, or raise `BadValue` with any `reason`."""
        X = _as_numbers(X)
        # The extremes take no temporary array, and usually settle it.
        smallest, largest = float(np.fmin.reduce(X, None)), float(np.fmax.reduce(X, None))
        fractions = self.integer and X.dtype.kind == "f"
        if not (fractions or self._outside(smallest) or self._outside(largest)):
            return X
        for top in range(0, len(X), _CHUNK):
            chunk = X[top : top + _CHUNK].astype(np.float64, copy=False)
            bad = np.asarray(self._outside(chunk))
            if fractions:
                bad |= chunk > np.floor(chunk)
            if bad.any():
                row, column = np.argwhere(bad)[0]
                reason = reason or f"is outside what this family emits: {self}"
                if chunk[row, column] == 0 and self.instead:
                    reason += f"; for data with zeros, use emission={self.instead!r}"
                if _LARGEST < abs(chunk[row, column]) < math.inf:
                    reason = "is too large to square; rescale the data"
                raise BadValue(X[top + row, column], top + row, column, reason)
        return X
