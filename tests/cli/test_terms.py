"""The command with covariates and regressors gives what the library gives."""

import json

import numpy as np
import pandas as pd
import pytest

from hmmvt import fit, load
from hmmvt.data.formulas import Formula
from tests.covariates import twin

FORMULA = "~ bs(z, df=3) + C(site)"
FIT = "fit --columns y --states 2 --n-init 2"


@pytest.fixture
def frame(hmmvt):
    X, given = twin.simulated(twin.switching(), [150, 150])
    columns = {"y": X[:, 0], "w": given["covariates"][:, 0], "z": given["regressors"][:, 0]}
    table = pd.DataFrame({"id": np.repeat(["a", "b"], 150), **columns, "site": list("pqr") * 100})
    table = table.round(4)
    table.to_csv("data.csv", index=False)
    table.to_parquet("data.parquet")
    return table


@pytest.mark.parametrize("file", ["data.csv", "data.parquet"])
@pytest.mark.parametrize("regressors", ["z", FORMULA])
def test_every_command(hmmvt, frame, file, regressors):
    flags = f"--sequence-column id --covariates w --regressors '{regressors}' --lags 1"
    flags += " --shared lags"
    assert "coefs[lag1]" in hmmvt(f"{FIT} {file} {flags} -o model.json").out
    terms = {"covariates": "w", "regressors": regressors, "lags": 1, "shared": "lags"}
    used = frame if regressors == FORMULA else frame.drop(columns="site")
    expected = fit(used, n_states=2, by="id", n_init=2, random_state=0, **terms)
    model = load("model.json")
    assert model.score(frame) == pytest.approx(expected.log_likelihood, abs=1e-5)
    assert float(hmmvt(f"score model.json {file}").out) == pytest.approx(model.score(frame), 1e-12)
    states = hmmvt(f"decode model.json {file}").column("state")
    np.testing.assert_array_equal(states, model.decode(frame)[1])
    chosen = json.loads(hmmvt(f"select {file} --columns y --states 2 {flags} --json").out)
    assert chosen["rows"][1]["n_parameters"] == expected.n_parameters

    hmmvt(f"sample model.json --given {file} --seed 1 -o simulated.csv")
    simulated = pd.read_csv("simulated.csv")
    drawn = model.sample([150, 150], 1, covariates=frame)[0]
    np.testing.assert_allclose(simulated["y"], drawn[:, 0], atol=1e-12)
    assert float(hmmvt("score model.json simulated.csv").out) == pytest.approx(
        model.score(simulated)
    )


@pytest.mark.parametrize("file", ["data.csv", "data.parquet"])
def test_the_sequences_ids_can_be_a_factor(hmmvt, frame, file):
    hmmvt(f"{FIT} {file} --sequence-column id --regressors '~ z + C(id)' -o model.json")
    table, model = frame[["id", "y", "z"]], load("model.json")
    expected = fit(table, n_states=2, by="id", regressors="~ z + C(id)", n_init=2, random_state=0)
    assert model.score(table) == pytest.approx(expected.log_likelihood, abs=1e-5)
    assert float(hmmvt(f"score model.json {file}").out) == pytest.approx(model.score(table), 1e-12)
    hmmvt(f"sample model.json --given {file} -o simulated.csv")
    assert list(pd.read_csv("simulated.csv")) == ["id", "y", "z", "state"]


def test_a_model_that_has_no_names_takes_them_from_flags(hmmvt, frame):
    (model := twin.switching()).save("model.json")
    assert "give --covariates" in hmmvt("score model.json data.csv --columns y", 1).err
    flags = "--covariates w --regressors z"
    expected = model.score(frame["y"], covariates=frame["w"], regressors=frame["z"])
    assert float(hmmvt(f"score model.json data.csv {flags}").out) == pytest.approx(expected, 1e-12)
    assert "with --given" in hmmvt(f"sample model.json {flags}", 1).err
    report = hmmvt(f"bias model.json --given data.csv {flags} --no-iterate").out
    assert "transition_coefs[to 1, " in report


def test_an_offset_and_the_pictures(hmmvt, frame, tmp_path):
    counts = frame.assign(y=np.random.default_rng(0).poisson(np.exp(frame["z"] + 1)))
    counts.to_csv("counts.csv", index=False)
    hmmvt("fit counts.csv --columns y --states 1 --emission poisson --offset z -o model.json")
    rate = np.exp(load("model.json").emission.coefs.item())
    assert rate == pytest.approx(counts["y"].sum() / np.exp(counts["z"]).sum(), 1e-6)
    hmmvt(f"{FIT} data.csv --covariates w --regressors '{FORMULA}' -o model.json --plot fit.png")
    hmmvt("decode model.json data.csv --plot path.png")
    hmmvt("sample model.json --given data.csv --plot sample.png")
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariates gap", "bad.csv, row 9: column 'gap' of the covariates is missing"),
        ("--regressors '~ gap'", "bad.csv, row 9: column 'gap' of the regressors is missing"),
        ("--regressors '~ sqrt(w)'", "row 3: column 'sqrt(w)' of the regressors is undefined"),
        ("--covariates w,one", "column 'one' of the covariates is constant"),
        ("--covariates site", "--covariates '~ C(site)'"),
        ("--covariates depth", "no column 'depth'; --covariates can choose from"),
        ("--covariates 'w + z'", "a formula begins with ~"),
        ("--regressors y", "column y: the column is chosen twice"),
        ("--regressors '~ len(w)'", "len would be code in a file"),
        ("--regressors z --shared w", "--shared has 'w'"),
        ("--lags 300", "--lags must be less than the number of steps"),
    ],
)
def test_mistakes_are_placed(hmmvt, frame, flags, message):
    frame.assign(gap=frame["w"].mask(frame.index == 7), one=1).to_csv("bad.csv", index=False)
    assert message in hmmvt(f"{FIT} bad.csv {flags}", 1).err


def test_a_level_that_the_model_has_not_seen(hmmvt, frame):
    hmmvt(f"{FIT} data.csv --covariates '~ C(site)' -o model.json")
    frame.replace({"site": {"r": "s"}}).to_csv("new.csv", index=False)
    message = "new.csv, row 4: the column 'site' of the covariates has the level 's'"
    assert message in hmmvt("decode model.json new.csv", 1).err


def test_a_left_side_names_the_features(hmmvt, frame):
    hmmvt("fit data.csv --states 1 --regressors 'y ~ z + site' -o model.json")
    expected = fit(frame, n_states=1, regressors="y ~ z + site").log_likelihood
    assert float(hmmvt("score model.json data.csv").out) == pytest.approx(expected, abs=1e-8)
    assert "names the features" in hmmvt(f"{FIT} data.csv --regressors 'w ~ z'", 1).err


def test_choices(hmmvt, frame):
    flags = "--states 1 --emission categorical --regressors 'site ~ z' --plot fit.png"
    hmmvt(f"fit data.csv {flags} -o model.json")
    expected = fit(frame, n_states=1, emission="categorical", regressors="site ~ z")
    assert load("model.json").score(frame) == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert float(hmmvt("score model.json data.csv").out) == pytest.approx(expected.log_likelihood)
    hmmvt("sample model.json --given data.csv -o simulated.csv")
    assert set(pd.read_csv("simulated.csv")["site"]) == set("pqr")


@pytest.mark.parametrize("slip", ["P", "p.", "\uff50"])
@pytest.mark.parametrize(
    "flags", ["--regressors 'y ~ site'", "--columns site --emission categorical"]
)
def test_another_spelling_is_pointed_out(hmmvt, frame, slip, flags):
    frame.assign(site=frame["site"].mask(frame.index == 9, slip)).to_csv("slip.csv", index=False)
    assert (
        f"holds both 'p' (99 times) and '{slip}' (1)"
        in hmmvt(f"fit slip.csv --states 1 {flags}").err
    )


def test_a_columns_kind_comes_from_the_model(hmmvt, frame):
    table = frame.assign(code=["007", "08", "x"] * 100, flag=frame["w"] > 0)
    model = fit(table, n_states=1, regressors="y ~ code + C(flag)").model
    model.save("model.json")
    for part in table[table["code"] != "x"], table.astype({"flag": int}):
        part.to_csv("part.csv", index=False)
        assert float(hmmvt("score model.json part.csv").out) == pytest.approx(model.score(part))


def test_a_column_named_like_a_constant(hmmvt, frame):
    frame.assign(pi=frame["w"]).to_csv("pi.csv", index=False)
    assert "write `pi`" in hmmvt("fit pi.csv --states 1 --regressors 'y ~ I(pi * z)'", 1).err
    hmmvt("fit pi.csv --states 1 --regressors 'y ~ I(`pi` * z)' -o model.json")
    expected = fit(frame, n_states=1, regressors="y ~ I(w * z)").log_likelihood
    assert float(hmmvt("score model.json pi.csv").out) == pytest.approx(expected, abs=1e-8)


def test_gaps_that_nothing_reads(hmmvt, frame):
    table = frame.assign(w=frame.groupby("id")["w"].shift())
    table.loc[20, ["y", "z", "site"]] = None
    table.to_csv("gaps.csv", index=False)
    hmmvt(f"{FIT} gaps.csv --sequence-column id --covariates w --regressors '~ z + site' -o m.json")
    assert float(hmmvt("score m.json gaps.csv").out) == pytest.approx(load("m.json").score(table))


@pytest.mark.parametrize("command", ["select --states 3", "fit --states 2 --plot fit.png"])
def test_a_formula_is_evaluated_on_the_data_once(hmmvt, frame, monkeypatch, command):
    sizes, read = [], Formula.read

    def counted(formula, frames, role):
        sizes.append(len(frames[0]))
        return read(formula, frames, role)

    monkeypatch.setattr(Formula, "read", counted)
    hmmvt(f"{command} data.csv --regressors 'y {FORMULA}' --max-iter 2 --n-init 1")
    assert sizes.count(len(frame)) == 1
