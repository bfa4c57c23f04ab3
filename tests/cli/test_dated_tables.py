"""Dates and other columns of the user's table are checked, drawn and handed on."""

import json
from pathlib import Path

import numpy as np
import pytest

from hmmvt import HMM, fit, load
from hmmvt.emissions import Gaussian

pd = pytest.importorskip("pandas")
DAYS = pd.date_range("2020-01-01", periods=60)
STATES = np.arange(60) // 20 % 2


@pytest.fixture
def write(hmmvt):
    """Write a table with these dates, and model.json, which decodes it to `STATES`."""
    HMM(Gaussian([0, 9], [1, 1]), [[0.9, 0.1], [0.1, 0.9]], columns=["x"]).save("model.json")

    def write(dates, kind="csv", **others):
        table = pd.DataFrame({"date": dates, "x": 9 * STATES + np.sin(np.arange(60)), **others})
        method = {"csv": table.to_csv, "parquet": table.to_parquet, "xlsx": table.to_excel}[kind]
        method(f"data.{kind}", index=False)
        return f"data.{kind}"

    return write


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx"])
def test_kept_columns_come_out_as_written(hmmvt, write, kind, monkeypatch):
    monkeypatch.setattr("hmmvt.cli.rows._CELLS_IN_BLOCK", 7)
    monkeypatch.setattr("hmmvt.cli.reading.parquet.BLOCK_ROWS", 11)
    codes, prices = ["007", "a,b", "-1,5"] * 20, [1.234, None, -2.5] * 20
    file = write(DAYS, kind, state=codes, price=prices)
    rows = hmmvt(f"decode model.json {file} --keep date,price,state").rows
    assert [list(row.values()) for row in rows] == [
        [str(day.date()), str(price or ""), code, str(state)]
        for day, price, code, state in zip(DAYS, prices, codes, STATES, strict=True)
    ]
    assert list(rows[0]) == ["date", "price", "input_state", "state"]
    runs = json.loads(hmmvt(f"decode model.json {file} --keep date --segments --json").out)["rows"]
    assert [(run["first_date"], run["last_date"]) for run in runs] == [
        (str(DAYS[i].date()), str(DAYS[i + 19].date())) for i in (0, 20, 40)
    ]
    assert "--keep can choose from" in hmmvt(f"decode model.json {file} --keep day", 1).err


def test_text_keeps_its_digits(hmmvt, write):
    Path("data.csv").write_text("x;price\n0,10;1,50\n9,00;01.10\n")
    rows = hmmvt("decode model.json data.csv --keep x,price").rows
    assert [(row["x"], row["price"]) for row in rows] == [("0,10", "1,50"), ("9,00", "01.10")]


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize(
    ("dates", "fault", "step"),
    [
        (DAYS[::-1], "newest first", 1),
        (DAYS[np.r_[:9, 30, 10:30, 9, 31:60]], "out of order", 10),
        (DAYS[np.r_[:9, 8:59]], "repeated", 9),
        (DAYS[:30].append(DAYS[30:] + pd.Timedelta(days=99)), "hole of 100 days", 30),
    ],
)
def test_dates_out_of_step_get_one_warning(hmmvt, write, kind, dates, fault, step):
    file = write(dates, kind)
    [line] = hmmvt(f"score model.json {file} --quiet").err.splitlines()
    assert fault in line and f"row {step + 1 + (kind != 'parquet')} has" in line
    assert not hmmvt(f"fit {file} --columns x --states 2 --chain iid --quiet").err


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y-%m-%dT%H:%MZ"]
)
def test_other_spellings_with_one_meaning_are_dates(hmmvt, write, form):
    assert not hmmvt(f"score model.json {write(DAYS.strftime(form))} -q").err
    assert "newest first" in hmmvt(f"score model.json {write(DAYS[::-1].strftime(form))} -q").err


def test_the_calendar_gets_no_warning(hmmvt, write):
    hours = pd.date_range("2020-01-01", periods=60, freq="h")
    for dates, others in [
        (pd.bdate_range("2019-12-02", periods=63).delete([17, 18, 22]), {}),
        (pd.date_range("2020-01-31", periods=60, freq="ME"), {}),
        (DAYS[[0] * 60], {}),
        (DAYS[::-1], {"seen": DAYS}),
        (pd.date_range("2020-01-01", periods=60, freq="MS").strftime("%d/%m/%Y"), {}),
    ]:
        assert not hmmvt(f"score model.json {write(dates, **others)} -q").err
    table = pd.DataFrame({"day": hours.date, "time": hours.time, "x": STATES})
    table.to_csv("data.csv", index=False)
    assert not hmmvt("score model.json data.csv -q").err
    file = write(DAYS[:30].append(DAYS[:30]), id=["a"] * 30 + ["b"] * 30)
    assert not hmmvt(f"score model.json {file} --sequence-column id -q").err
    assert "--sequence-column" in hmmvt(f"score model.json {file} -q").err


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    "line",
    ["decode model.json {}", "fit {} --columns x,w --emission gaussian,categorical --states 2"],
)
def test_plots_have_a_date_axis_and_warn_no_further(hmmvt, write, line):
    matplotlib = pytest.importorskip("matplotlib")
    for dates, warnings in (DAYS, 0), (DAYS[::-1], 1):
        file = write(dates, w=["u", "v", None] * 20)
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            err = hmmvt(f"{line.format(file)} --plot out.svg -q").err
        picture = Path("out.svg").read_text()
        assert ">date<" in picture and "2020" in picture and len(err.splitlines()) == warnings


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_text_labels_name_the_states_everywhere(hmmvt, write, kind):
    names = np.array(["run", "rest"])[STATES].tolist()
    file = write(DAYS, kind, label=[*names[:45], "?", *[None] * 14], odd=[*names[:59], "fly"])
    out = hmmvt(f"fit {file} --columns x --label-column label --states 2 -o named.json").out
    assert "run" in out and load("named.json").state_names == ("rest", "run")
    decoded = hmmvt(f"decode named.json {file} --posteriors")
    assert decoded.column("state", str).tolist() == names
    assert decoded.column("p_rest", float).round().tolist() == STATES.tolist()
    assert [row["state"] for row in hmmvt(f"decode named.json {file} --segments").rows] == names[
        ::20
    ]
    assert set(hmmvt("sample named.json -n 500 --seed 0").column("state", str)) == {"run", "rest"}
    err = hmmvt(f"fit {file} --start named.json --label-column odd", 1).err
    assert f"row {60 + (kind == 'csv')}, column odd: the label is 'fly'" in err


def test_python_and_the_command_share_the_sequence_column(hmmvt, write):
    file = write(DAYS, id=["a"] * 25 + ["b"] * 35)
    table = pd.read_csv(file)
    model = fit(table[["id", "x"]], by="id", n_states=2, random_state=0).model
    model.save("python.json")
    expected = model.score(table["x"].to_numpy(), [25, 35])
    assert float(hmmvt(f"score python.json {file}").out) == pytest.approx(expected, rel=1e-12)
    assert "sequence" not in hmmvt(f"decode python.json {file} --one-sequence").rows[0]
    for flag, by in ("", "id"), ("--one-sequence", None):
        hmmvt(f"fit {file} --start python.json {flag} -o command.json")
        assert load("command.json").by == by


def test_dates_written_as_numbers_are_checked(hmmvt):
    days = pd.date_range("2021-08-22", periods=40)[::-1].strftime("%Y%m%d")
    pd.DataFrame({"day": days, "y": np.sin(np.arange(40))}).to_csv("compact.csv", index=False)
    assert "newest first" in hmmvt("fit compact.csv --columns y --states 1").err
