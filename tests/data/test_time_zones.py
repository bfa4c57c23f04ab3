"""Dates in every type and spelling are checked, and continued as pandas continues them."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hmmvt import HMM, analysis, fit
from hmmvt.emissions import Gaussian
from hmmvt.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error")
MODEL = HMM(Gaussian([0, 3], [1, 1]), [[0.9, 0.1], [0.2, 0.8]], columns=["y"])
Y = np.sin(np.arange(60))
DAYS = pd.date_range("2021-08-22", periods=63)


def in_column(values):
    return pd.DataFrame({"y": Y, "day": values[:60]}), {"dates": "day"}


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (pd.Series(Y, DAYS[:60]), {}),
        (pd.Series(Y, DAYS[:60].tz_localize("dateutil/Europe/Berlin"), name="y"), {}),
        (pd.DataFrame({"y": Y, "t": DAYS[:60].tz_localize("dateutil/Asia/Tokyo")}), {}),
        (pd.Series(Y, DAYS[:60].tz_localize(dt.timezone(dt.timedelta(hours=2)))), {}),
        in_column(DAYS.strftime("%Y%m%d")),
        in_column(DAYS.strftime("%Y%m%d").astype(int)),
        in_column(DAYS.strftime("%Y%m%dT%H%M%S")),
        in_column(DAYS.strftime("%Y-%m-%dT%H:%M:%S+02:00")),
        in_column(DAYS.strftime("%Y-%m-%d %H:%M -0700")),
        in_column(DAYS.strftime("%Y-%m-%dT%H:%MZ")),
        in_column(pd.Index(DAYS.tz_localize("America/New_York").to_pydatetime(), object)),
    ],
)
def test_each_form_is_checked_and_continued(X, options):
    np.testing.assert_array_equal(
        analysis.forecast(MODEL, X, horizon=3, **options).dates, DAYS[60:]
    )
    with pytest.warns(DataWarning, match="newest first"):
        MODEL.score(X[::-1], **options)


@pytest.mark.parametrize("values", [np.arange(60), np.arange(60).astype(str), ["210822"] * 60])
def test_other_numbers_are_no_dates(values):
    X, options = in_column(values)
    with pytest.raises(ValueError, match="'day' must hold dates"):
        MODEL.score(X, **options)


@pytest.mark.parametrize("library", ["pandas", "dateutil", "polars"])
@pytest.mark.parametrize("step", ["h", "15min", "6h", "D"])
@pytest.mark.parametrize("change", ["2021-03-28 01:00", "2021-10-31 01:00"])
@pytest.mark.parametrize("before", [30, 62])
def test_a_change_of_the_clocks(library, step, change, before):
    zone = "dateutil/" * (library == "dateutil") + "Europe/Berlin"
    first = pd.date_range(end=change, periods=before, freq=step, tz=zone)[0]
    stamps = pd.date_range(first, periods=70, freq=step)
    X = pd.DataFrame({"y": Y, "t": stamps[:60]})
    ahead = analysis.forecast(MODEL, pl.from_pandas(X) if library == "polars" else X, horizon=10)
    np.testing.assert_array_equal(ahead.dates, stamps[60:].tz_localize(None))


@pytest.mark.parametrize("kind", [pa.dictionary(pa.int8(), pa.string()), pa.string_view()])
def test_arrow_types_in_a_pandas_frame(kind):
    plain = pd.DataFrame({"y": Y, "id": np.repeat(["a", "b"], 30), "word": ["u", "v", None] * 20})
    columns = {
        name: pd.arrays.ArrowExtensionArray(pa.array(plain[name], pa.string()).cast(kind))
        for name in ("id", "word")
    }
    for options in (
        {"by": "id", "emission": {"y": "gaussian", "word": "categorical"}},
        {"regressors": "y ~ id"},
        {"labels": "word", "emission": {"y": "gaussian"}},
    ):
        options |= {"n_states": 2, "n_init": 1, "max_iter": 2, "random_state": 0}
        found = fit(plain.assign(**columns), **options).log_likelihood
        assert found == pytest.approx(fit(plain, **options).log_likelihood, rel=1e-9)


def test_annotating_columns_of_several_levels():
    labels = pd.MultiIndex.from_tuples([("close", "a"), ("open", "a")], names=["field", "ticker"])
    frame = pd.DataFrame(np.column_stack([Y, -Y]), np.zeros(60), labels)
    model = MODEL.replace(columns=[("close", "a")])
    found = model.annotate(frame)
    np.testing.assert_array_equal(found["state"], model.decode(frame)[1])
    assert found.columns.names == labels.names and found.iloc[:, :2].equals(frame)
    with pytest.raises(ValueError, match="has a column 'state' already"):
        model.annotate(found)
