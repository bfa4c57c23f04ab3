"""The time of each row, as numbers, dates or durations, and the intervals between times.

Times keep their own type until they are subtracted, so that short intervals lose no digits.
"""

import datetime as dt
from typing import Any

import numpy as np

from hmmvt.data.frames import Column, Frame, is_frame
from hmmvt.data.steps import is_missing
from hmmvt.data.timestamps import parsed_dates
from hmmvt.errors import DataError

_DAY = np.timedelta64(1, "D")
_KINDS = {"M": "dates", "m": "durations"}


def kind_of(times: np.ndarray) -> str:
    """Say whether times are "numbers", "dates" or "durations"."""
    return _KINDS.get(times.dtype.kind, "numbers")


def as_times(given: Any) -> np.ndarray:
    """Turn times, whole or by sequence, into an array (n, 1). Dates go to universal time."""
    nested = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    if nested and not is_frame(given) and len(given) and (is_frame(given[0]) or np.ndim(given[0])):
        return joined_times([as_times(part) for part in given])
    if is_frame(given):
        if len((frame := Frame(given)).names) != 1:
            raise ValueError(f"times must be one column, not the columns {list(frame.names)}")
        return times_in(frame.column(0))
    if isinstance(given, np.ma.MaskedArray):
        given = given.tolist()
    times = np.asarray(given)
    if not (times.ndim == 1 or times.shape[1:] == (1,)):
        raise ValueError(f"times must have one value for each row, but has shape {times.shape}")
    return _checked_type(times.reshape(-1), "times")[:, None]


def joined_times(parts: list[np.ndarray]) -> np.ndarray:
    """Put the times of several sequences or frames end to end."""
    if len(kinds := sorted(set(map(kind_of, parts)))) > 1:
        raise DataError(f"the times must be of one kind, but some are {' and some '.join(kinds)}")
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def times_in(column: Column) -> np.ndarray:
    """Give a column's times, (n, 1)."""
    if column.holds_dates:
        return column.dates[0][:, None]
    values = column.series.to_numpy() if column.is_temporal else column.values()
    return _checked_type(values, f"the times in the column {column.name!r}")[:, None]


def _checked_type(times: np.ndarray, what: str) -> np.ndarray:
    if times.dtype.kind in "Mm" and np.datetime_data(times.dtype)[0] in ("Y", "M"):
        if times.dtype.kind == "m":
            raise DataError(f"{what} are months or years, which vary in length; give numbers")
        return times.astype("datetime64[D]")
    if times.dtype.kind in "iufMm":
        return times
    items = [None if is_missing(item) else item for item in times.tolist()]
    present = [item for item in items if item is not None]
    try:
        if all(isinstance(item, dt.date | np.datetime64 | str) for item in present):
            if texts := [item for item in present if isinstance(item, str) and "-" not in item]:
                raise ValueError(f"{texts[0]!r} is text")
            return parsed_dates(items)[0]
        if all(isinstance(item, dt.timedelta | np.timedelta64) for item in present):
            return np.array(items, "timedelta64[us]")
        if times.dtype.kind != "O" or any(isinstance(item, str) for item in present):
            raise ValueError(f"they hold {times.dtype}")
        return np.array(items, np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers or dates, so convert them: {error}") from None


def elapsed(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Subtract times, as floats. Dates and durations count in days."""
    if kind_of(earlier) != kind_of(later):
        raise DataError(f"the times are {kind_of(earlier)}, but these are {kind_of(later)}")
    if later.dtype.kind in "Mm":
        return (later - earlier) / _DAY
    if later.dtype.kind in "iu" and earlier.dtype.kind in "iu":
        return np.subtract(later, earlier, dtype=np.int64, casting="unsafe").astype(np.float64)
    return np.subtract(later, earlier, dtype=np.float64)


def as_days(given: object) -> np.ndarray:
    """Give lengths of time as an array, with durations of any library in days."""
    spans = np.asarray(given)
    if spans.dtype.kind == "O" and all(isinstance(span, dt.timedelta) for span in spans.flat):
        return np.asarray(spans / dt.timedelta(days=1), np.float64)
    return spans / _DAY if spans.dtype.kind == "m" else spans


def spell_dates(times: np.ndarray) -> bool:
    """Tell whether numbers all read as dates, as 20210822 does."""
    if kind_of(times) != "numbers" or not ((times > 19e6) & (times < 21e6)).all():
        return False
    try:
        parsed_dates(np.unique(times).tolist())
    except ValueError:
        return False
    return True


def lack_digits(times: np.ndarray, intervals: np.ndarray) -> bool:
    """Tell whether short floats, such as seconds since 1970, are too coarse for the intervals."""
    if times.dtype not in (np.float16, np.float32) or not intervals.any():
        return False
    return bool(np.spacing(np.abs(times).max()) > 0.01 * np.median(intervals[intervals > 0]))


def shown(time: object) -> str:
    """Write one time for a message."""
    return str(np.datetime_as_string(time, "auto") if isinstance(time, np.datetime64) else time)
