"""Dates that do not run forwards in even steps are pointed out, and calendars are not."""

import numpy as np
import pandas as pd
import pytest

from hmmvt.data.dates import date_problem

DAYS = np.datetime64("2020-01-01") + np.arange(400)
HOURS = np.datetime64("2020-01-01T00") + np.arange(2000)
MONTHS = np.datetime64("2000-01") + np.arange(100)


def problem(dates):
    return date_problem(np.asarray(dates), np.array([0, len(dates)]))


@pytest.mark.parametrize("unit", ["D", "s", "ns"])
@pytest.mark.parametrize(
    ("dates", "words"),
    [
        (DAYS[::-1], ["newest first", "row 1 ", "sort"]),
        (DAYS[[0, 1, 2, 4, 3, 5]], ["out of order", "row 4 has 2020-01-04, after 2020-01-05"]),
        (DAYS[[0, 1, 2, 2, 3]], ["repeated", "row 3 ", "by="]),
        (np.delete(DAYS, range(200, 299)), ["hole of 100 days", "row 200 ", "missing values"]),
        (np.delete(MONTHS, 50), ["hole", "row 50 "]),
    ],
)
def test_faults_are_named_with_their_row(dates, words, unit):
    message = problem(dates.astype(f"datetime64[{unit}]"))
    assert [word for word in words if word not in message] == []


def test_a_week_is_a_hole_in_readings_that_never_stop():
    assert "hole of 7 days" in problem(np.delete(HOURS, range(500, 667)))


@pytest.mark.parametrize(
    "dates",
    [
        DAYS[:1],
        MONTHS,
        np.arange("1900", "2000", dtype="datetime64[Y]"),
        pd.bdate_range("2020-01-01", periods=400).delete(range(20, 28)),
        *(pd.date_range("2020-01-01", periods=60, freq=f) for f in ("ME", "BME", "QE", "W", "SME")),
        pd.date_range("2020-01-01", periods=400, freq="bh").delete(range(100, 140)),
        HOURS[0] + np.random.default_rng(0).geometric(0.01, 5000).cumsum(),
        np.where(np.arange(400) % 50, DAYS, np.datetime64("NaT", "D")),
    ],
)
def test_calendars_are_no_fault(dates):
    assert problem(dates) is None


def test_each_sequence_has_its_own_dates():
    assert date_problem(np.tile(DAYS, 2), np.array([0, 400, 800])) is None
    assert "line 402" in date_problem(np.tile(DAYS, 2), [0, 800], lambda i: f"line {i + 2}")
