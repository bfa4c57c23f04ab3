"""Dates beside the data: whether they run forwards in even steps, and how they would go on."""

import datetime as dt
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np

from hmmvt.data.frames import Column, Frame
from hmmvt.data.timestamps import on_local_clock

_LONG_WEEKEND, _LONGEST_HOLIDAY = np.timedelta64(4, "D"), np.timedelta64(15, "D")
_DAY, _SHORTEST_DAY = np.timedelta64(1, "D"), np.timedelta64(23, "h")
_EVEN = 0.15  # months differ by up to a tenth, and more when they end on working days
_EVEN_HOLE, _UNEVEN_HOLE = 1.5, 30  # usual steps


class Dates:
    """The date of each of the caller's rows, from a column of each of their frames.

    Attributes
    ----------
    instants, local : ndarray of datetime64, shape (n,)
        In universal time, and as the local clock showed them.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self.name, self._columns = columns[0].name, columns
        self.instants, self.local = map(
            np.concatenate, zip(*(column.dates for column in columns), strict=True)
        )

    def items(self, rows: np.ndarray) -> list[dt.date]:
        """List the dates of some rows as their owner sees them, with any time zone."""
        items, first = np.empty(len(rows), object), 0
        for column in self._columns:
            inside = (rows >= first) & (rows < first + len(column.series))
            items[inside] = column.items(rows[inside] - first)
            first += len(column.series)
        return items.tolist()

    @cached_property
    def zone(self) -> dt.tzinfo | None:
        """The time zone of the last date, if it has one."""
        return getattr(self.items(np.array([len(self.local) - 1]))[0], "tzinfo", None)

    def in_zone(self, zone: dt.tzinfo | None) -> np.ndarray:
        """Give a few dates as the clocks of another `zone` show them, if both zones are known."""
        return (
            self.local if zone is None or self.zone is None else on_local_clock(self.instants, zone)
        )

    def following(self, rows: np.ndarray, horizon: int) -> np.ndarray:
        """Continue the dates of one sequence's `rows`, in local time.

        Across a change of the clocks, steps shorter than a day keep their length, as in pandas.
        """
        instants, local = self.instants[rows], self.local[rows]
        steps = np.diff(instants)
        usual = _usual(steps) if len(steps) else None
        elapsed = usual is not None and usual < _SHORTEST_DAY
        if not elapsed or (np.diff(local) == usual).sum() > (steps == usual).sum():
            return following_dates(local, horizon)
        ahead, zone = following_dates(instants, horizon), self.zone
        return ahead + (local[-1] - instants[-1]) if zone is None else on_local_clock(ahead, zone)


def dates_in(
    frame: Frame,
    used: Sequence[Hashable] = (),
    lengths: np.ndarray | None = None,
    order: np.ndarray | None = None,
) -> Column | None:
    """Find the rows' dates: in the index, or else in the only column of dates that is not `used`.

    Dates that never change within a sequence, such as a date of birth, are not those of its steps.
    `lengths` and `order` are those of the sequences.
    """
    column = frame.index_dates()
    if column is not None and (column.name is None or column.name not in used):
        return column if _advances(column, lengths, order) else None
    spare = [j for j, name in enumerate(frame.names) if name not in used]
    columns = map(frame.column, frame.other_than_numbers(spare))
    found = [c for c in columns if c.holds_dates and _advances(c, lengths, order)]
    return found[0] if len(found) == 1 else None


def _advances(column: Column, lengths: np.ndarray | None, order: np.ndarray | None) -> bool:
    try:
        dates = column.dates[0]
    except ValueError:  # nobody said that these were the dates
        return False
    lengths = np.array([len(dates)]) if lengths is None else lengths
    dates = dates if order is None else dates[order]
    changes = dates.view(np.int64)[1:] != dates.view(np.int64)[:-1]
    changes[np.cumsum(lengths)[:-1] - 1] = False
    return bool(changes.any()) or len(lengths) == len(dates)


def date_problem(
    dates: np.ndarray,
    offsets: np.ndarray,
    place: Callable[[int], str] = "row {}".format,
    by: str = "by=",
    times: str = "times=",
) -> str | None:
    """Describe the worst fault in the dates' order or spacing, and its cure; or give None.

    Weekends, holidays, nights and months of unequal length are no faults.

    Parameters
    ----------
    dates : ndarray of datetime64, shape (n,)
        Sequence after sequence. Missing dates (NaT) are passed over.
    offsets : ndarray of shape (n_sequences + 1,)
        Where each sequence starts, and the last one ends.
    place : callable
        Words for where the date at an index stands, such as a line of a file.
    by, times : str
        What the reader calls the options that split rows into sequences, and that give times.
    """
    if np.datetime_data(dates.dtype)[0] in ("Y", "M"):
        dates = dates.astype("datetime64[D]")
    gaps = np.diff(dates)
    gaps[np.asarray(offsets)[1:-1] - 1] = np.timedelta64("NaT", "s")
    zero = np.timedelta64(0, "D")

    def first(faulty: np.ndarray) -> str:
        step = int(faulty.argmax()) + 1
        before, after = np.datetime_as_string(dates[step - 1 : step + 1], "auto")
        return f"{place(step)} has {after}, after {before}"

    if (back := gaps < zero).any():
        if not (gaps > zero).any():
            return (
                f"the dates run newest first: {first(back)}. Rows are read from the top as time "
                "passes, so sort them by date, oldest first."
            )
        return (
            f"the dates are out of order: {first(back)}. Sort the rows by date, or if they hold "
            f"several sequences, tell those apart with {by}."
        )
    if (same := gaps == zero).any():
        return (
            f"a date is repeated: {first(same)}. Each row counts as a step of its own, so drop "
            f"the duplicates, or if the rows hold several sequences, tell those apart with {by}."
        )
    if (gaps > _LONG_WEEKEND).any() and (holes := gaps > _longest_pause(dates, gaps)).any():
        others = f" (the first of {holes.sum()})" * bool(holes.sum() > 1)
        return (
            f"the dates have a hole of {gaps[holes.argmax()] / _DAY:.0f} days{others}: "
            f"{first(holes)}. It counts as one step, so add rows of missing values for the dates "
            f"between, begin a new sequence there with {by}, or use continuous time, with {times}."
        )
    return None


def _longest_pause(dates: np.ndarray, gaps: np.ndarray) -> np.timedelta64:
    """Find the longest gap between rows that the calendar, or uneven sampling, explains."""
    days = gaps[~np.isnat(gaps)] / _DAY
    usual = float(np.quantile(days, 0.5, method="lower"))
    even = np.mean(np.abs(days - usual) <= _EVEN * usual) > 0.5
    hole = np.timedelta64(round(24 * usual * (_EVEN_HOLE if even else _UNEVEN_HOLE)), "h")
    weekdays = dates[~np.isnat(dates)].astype("datetime64[D]").astype(np.int64) % 7
    never_closed = usual < 0.5 and np.bincount(weekdays, minlength=7).all()
    return max(hole, _LONG_WEEKEND if never_closed else _LONGEST_HOLIDAY)


def following_dates(dates: np.ndarray, horizon: int) -> np.ndarray:
    """Continue one sequence's dates by `horizon` steps; they are NaT if the steps are uneven.

    Steps may be of a fixed length, working days, or months. Holidays are not foreseen.
    """
    ahead, unknown = np.arange(1, horizon + 1), np.full(horizon, None, dates.dtype)
    if np.isnat(dates[-1]):
        return unknown
    dates = dates[~np.isnat(dates)]
    gaps = np.diff(dates)
    if not len(gaps) or not (gaps > np.timedelta64(0, "D")).all():
        return unknown
    days = dates.astype("datetime64[D]")
    months, clock = days.astype("datetime64[M]"), dates[-1] - days[-1]
    working = bool(np.is_busday(days).all())
    if gaps.min() >= 25 * _DAY and (stride := _usual(np.diff(months))):
        later = _in_months(days, months[-1] + stride * ahead, working)
        if later is not None:
            return later + clock
    if (step := _usual(gaps)) is None:
        return unknown
    if step == _DAY and working and (gaps > _DAY).any():
        return np.busday_offset(days[-1], ahead) + clock
    return dates[-1] + step * ahead


def _usual(gaps: np.ndarray) -> np.timedelta64 | None:
    """Give the length that most gaps have, or None."""
    middle = np.sort(gaps)[(len(gaps) - 1) // 2]
    return middle if np.mean(gaps == middle) > 0.5 else None


def _in_months(days: np.ndarray, later: np.ndarray, working: bool) -> np.ndarray | None:
    """Place a date in each of the `later` months as `days` lie in theirs, if they lie alike."""
    months = days.astype("datetime64[M]")
    into = (days - months).max()

    def last_day(month: np.ndarray) -> np.ndarray:
        return (month + np.timedelta64(1, "M")).astype("datetime64[D]") - _DAY

    rules = [last_day, lambda month: np.minimum(month + into, last_day(month))]
    if working:
        rules.append(lambda month: np.busday_offset(last_day(month), 0, "backward"))
        rules.append(lambda month: np.busday_offset(month.astype("datetime64[D]"), 0, "forward"))
    shares = [np.mean(rule(months) == days) for rule in rules]
    return rules[np.argmax(shares)](later) if max(shares) > 0.5 else None
