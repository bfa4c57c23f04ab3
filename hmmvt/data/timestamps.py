"""Dates of any type or spelling as datetime64, in universal time and on the local clock."""

import datetime as dt
import numbers
import re
from collections.abc import Iterable

import numpy as np

_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T ]?(\d\d):?(\d\d)(?::?(\d\d))?)?")
_OFFSET = re.compile(r"(?<=\d)\s*(?:Z|UTC|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)$")


def parsed_dates(items: Iterable[object]) -> tuple[np.ndarray, np.ndarray]:
    """Convert dates, ISO 8601 text, or numbers such as 20210822. None is a missing date."""
    clocks, offsets = zip(*map(_clock_and_offset, items), strict=True)
    local = np.array(clocks, "datetime64[us]")
    return local - np.array(offsets, "timedelta64[s]"), local


def _clock_and_offset(item: object) -> tuple[object, int]:
    """Give what the clock showed, in a form that NumPy reads, and the seconds east of Greenwich."""
    if isinstance(item, dt.datetime) and (east := item.utcoffset()) is not None:
        return item.replace(tzinfo=None), int(east.total_seconds())
    if isinstance(item, numbers.Real):
        if not (10**7 <= float(item) < 10**8 and float(item).is_integer()):
            raise ValueError(f"it holds numbers, and {item} is no date such as 20210822")
        item = str(int(float(item)))
    if not isinstance(item, str):
        return item, 0
    text, seconds = item.strip(), 0
    if re.search("[T ]", text) and (zone := _OFFSET.search(text)):
        seconds = 3600 * int(zone["hours"] or 0) + 60 * int(zone["minutes"] or 0)
        text, seconds = text[: zone.start()], -seconds if zone["sign"] == "-" else seconds
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{}T{}:{}:{}".format(*compact.groups("00"))
    elif text.isdigit() and len(text) != 4:  # NumPy would take it for a year
        raise ValueError(f"{item!r} is no date")
    return text, seconds


def on_local_clock(instants: np.ndarray, zone: dt.tzinfo) -> np.ndarray:
    """Give what the clocks of a `zone` show at a few `instants`, in the same unit."""

    def east(instant: dt.datetime | None) -> dt.timedelta | None:
        return instant.replace(tzinfo=dt.UTC).astimezone(zone).utcoffset() if instant else None

    offsets = list(map(east, instants.astype("datetime64[us]").tolist()))
    return (instants + np.array(offsets, "timedelta64[s]")).astype(instants.dtype)
