"""All beside X is read by name, checked by date, and may have gaps where nothing reads it."""

import dask
import dask.bag
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmmvt import HMM, analysis, fit
from hmmvt.emissions import Gaussian, Regression
from hmmvt.errors import DataError, DataWarning
from hmmvt.transitions import Logit

pytestmark = pytest.mark.filterwarnings("error::hmmvt.errors.DataWarning")
TERMS = {"regressors": "y ~ log(price) + soil * center(x) + C(flag)", "covariates": "~ z + C(k)"}


@pytest.fixture(scope="module")
def model(table):
    return fit(table, by="id", n_states=2, random_state=0, n_init=2, max_iter=20, **TERMS).model


def by_hand(model, table):
    """Score finished terms that NumPy made."""
    x, moist, wet = table["x"] - table["x"].mean(), table["soil"] == "moist", table["soil"] == "wet"
    regressors = [np.log(table["price"]), moist, wet, x, table["flag"], moist * x, wet * x]
    arrays = {
        "regressors": regressors,
        "covariates": [table["z"], table["k"] == 2, table["k"] == 3],
    }
    arrays = {role: np.column_stack(columns).astype(float) for role, columns in arrays.items()}
    return model.score(table["y"].to_numpy(), [100] * 4, **arrays)


LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas with nulls": lambda frame: frame.convert_dtypes(),
    "polars": pl.from_pandas,
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}
BESIDE = LIBRARIES | {
    "dict": lambda frame: frame.to_dict("list"),
    "dict of series": dict,
    "records": lambda frame: frame.to_records(index=False),
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
    "dicts of rows": lambda frame: frame.to_dict("records"),
    "struct": lambda frame: pl.from_pandas(frame).to_struct(),
}


def in_form(form, frames, convert):
    parts = [convert(frame) for frame in frames]
    if form == "whole":
        return convert(pd.concat(frames)[frames[0].columns].reset_index(drop=True))
    if form == "bag":
        return dask.bag.from_sequence(parts, npartitions=2)
    return parts if form == "list" else lambda: iter(parts)


FORMS = st.sampled_from(["whole", "list", "stream", "bag"])


@settings(max_examples=120)
@given(st.data())
def test_one_table_has_one_likelihood_in_every_form(table, model, data):
    retyped = {
        "soil": ["str", "category", object],
        "k": [int, float, "category"],
        "flag": [bool, int],
    }

    def frames(columns):
        parts = [table.loc[table["id"] == key, columns] for key in range(4)]
        types = {
            name: data.draw(st.sampled_from(retyped[name])) for name in retyped if name in columns
        }
        return [part.astype(types)[data.draw(st.permutations(columns))] for part in parts]

    library, form = data.draw(st.sampled_from(list(LIBRARIES))), data.draw(FORMS)
    apart = data.draw(st.lists(st.sampled_from(list(TERMS)), unique=True))
    features = frames(["y", "id"] if len(apart) == 2 else list(table))
    beside = {
        role: (frames(list(table)[1:]), data.draw(st.sampled_from(list(BESIDE)))) for role in apart
    }
    with dask.config.set(scheduler="synchronous"):
        if data.draw(st.booleans(), label="sequence by sequence"):
            found = sum(
                model.score(
                    LIBRARIES[library](features[s]),
                    **{role: BESIDE[kind](parts[s]) for role, (parts, kind) in beside.items()},
                )
                for s in range(4)
            )
        else:
            options = {r: in_form(data.draw(FORMS), p, BESIDE[k]) for r, (p, k) in beside.items()}
            found = model.score(in_form(form, features, LIBRARIES[library]), **options)
    assert found == pytest.approx(by_hand(model, table), rel=1e-12)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, lambda d: [pd.DataFrame(d)]])
def test_a_misspelt_column_is_named(table, regress, kind):
    model, wrong = regress(table, "y ~ log(price)").model, kind({"Price": [80.0]})
    intercept, slope = model.emission.coefs[0, 0]
    ahead = analysis.forecast(model, table, future=kind({"price": [80.0]}))
    assert ahead.mean.item() == pytest.approx(intercept + slope * np.log(80))
    plain = regress(table[["y", "price"]], "price").model
    for call in (
        lambda: analysis.forecast(model, table, future=wrong),
        lambda: analysis.forecast(model, table, future={"regressors": wrong}),
        lambda: analysis.forecast(plain, table, future=wrong),
        lambda: model.score([1.0], regressors=wrong),
        lambda: model.sample(1, regressors=wrong),
        lambda: analysis.OnlineFilter(model).update([1.0], regressors=wrong),
    ):
        with pytest.raises(ValueError, match=r"'price' is needed .* only \['Price'\]"):
            call()


def test_a_series_of_another_name(table, regress):
    renamed = table["price"].rename("cost")
    with pytest.raises(ValueError, match="'price' is needed"):
        regress(table, "y ~ log(price)").model.score(table["y"], regressors=renamed)
    result = regress(table[["y", "price"]], "price")
    with pytest.warns(DataWarning, match="the series 'cost' is read in their place"):
        assert result.model.score(table["y"], regressors=renamed) == result.log_likelihood


def test_rows_dicts_and_names_go_through_the_formula(table, model):
    row = table.iloc[5]
    expected = model.transmat_at([[row["z"], row["k"] == 2, row["k"] == 3]])
    for values in (
        row,
        dict(row),
        table.iloc[[5]],
        [dict(row)],
        table.to_records()[5],
        lambda: [table[5:6]],
    ):
        np.testing.assert_array_equal(model.transmat_at(values), expected)
    online = analysis.OnlineFilter(model)
    first = online.step(table["y"][0], regressors=dict(table.iloc[0]), covariates=table.iloc[0])
    np.testing.assert_allclose([first, online.step(table.iloc[1])], model.filter(table)[:2])
    plain = fit(table[["y", "x", "z"]], n_states=1, regressors=["x", "z"])
    assert plain.model.score(table, regressors=["z", "x"]) == plain.log_likelihood


@pytest.mark.parametrize("labels", [["x", "z"], [101, 202]])
@pytest.mark.parametrize("form", ["list", "stream"])
def test_the_first_frame_of_a_list_names_the_columns(table, regress, labels, form):
    terms = table[["x", "z"]].set_axis(labels, axis=1)
    parts = in_form(form, [terms[:200], terms[200:][labels[::-1]]], pd.DataFrame)
    found = regress([table["y"][:200], table["y"][200:]], parts).log_likelihood
    assert found == pytest.approx(regress(table["y"], terms).log_likelihood, abs=1e-8)


def test_a_list_as_future_has_a_part_for_each_sequence(table, model):
    future = table.groupby("id").head(2)
    expected = analysis.forecast(model, table, future=future).mean
    parts = [part.drop(columns="id") for _, part in future.groupby("id")]
    for form in parts, lambda: iter(parts), [future[4:], future[:4]]:
        np.testing.assert_array_equal(analysis.forecast(model, table, future=form).mean, expected)


@pytest.fixture(scope="module")
def dated(table):
    return table[["y", "x"]].set_index(pd.date_range("2021-01-01", periods=400, name="day"))


def test_terms_dated_otherwise_than_the_data_are_pointed_out(dated, regress):
    late = dated[["x"]].shift(freq="D")
    halves = [[own[:200], own[200:]] for own in (dated[["y"]], late)]
    for X, regressors in (
        (dated["y"], late),
        (dated["y"].rename(None), late["x"]),
        (dated["y"], {"x": late["x"]}),
        (dated["y"], pl.from_pandas(late.reset_index())),
        halves,
        (halves[0], lambda: halves[1]),
        (lambda: halves[0], lambda: halves[1]),
    ):
        with pytest.warns(DataWarning, match="row 0 has 2021-01-02, where X has 2021-01-01"):
            regress(X, regressors)
    aligned = regress(dated["y"], pl.from_pandas(dated[["x"]].reset_index()))
    assert aligned.log_likelihood == regress(dated, "x").log_likelihood


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda frame: pl.from_pandas(frame.reset_index())])
def test_the_same_instants_in_another_zone_are_no_fault(dated, regress, kind):
    hours = dated.set_axis(pd.date_range("2024-03-25", periods=400, freq="h", tz="Europe/Paris"))
    result, universal = regress(hours[:390], "x"), hours.tz_convert("UTC")
    assert (
        result.model.score(hours[:390], regressors=kind(universal[:390])) == result.log_likelihood
    )
    ahead = analysis.forecast(result.model, hours[:390], future=kind(universal[390:]))
    np.testing.assert_array_equal(ahead.dates, hours.index[390:].tz_localize(None))


def test_terms_with_other_ids_are_pointed_out(table, model):
    with pytest.warns(DataWarning, match="'id' of the covariates is not that of X"):
        model.score(table, covariates=table[::-1].reset_index(drop=True))


def test_the_dates_of_a_future_must_go_on_from_the_data(dated, regress):
    model, past, future = regress(dated, "x").model, dated[:390], dated[390:395]
    ahead = analysis.forecast(model, past, future=future)
    np.testing.assert_array_equal(ahead.dates, future.index)
    for wrong in future[::-1], pl.from_pandas(future[::-1].reset_index()):
        with pytest.raises(ValueError, match="in future, the dates run newest first"):
            analysis.forecast(model, past, future=wrong)
    for wrong in dated[391:396], dated[389:394], future[::2]:
        with pytest.warns(DataWarning, match="taken for the very next steps"):
            analysis.forecast(model, past, future=wrong)
    # A holiday among working days is no fault, and the forecast takes the dates that it is given.
    working = dated.set_axis(pd.bdate_range("2021-01-01", periods=403).delete([300, 392, 393]))
    ahead = analysis.forecast(model, working[:390], future=working[390:395])
    np.testing.assert_array_equal(ahead.dates, working.index[390:395])


@pytest.mark.parametrize("regressors", [["x"], "y ~ center(x) + soil"])
@pytest.mark.parametrize("lags", [0, 2])
def test_a_regressor_may_be_missing_where_its_step_is(table, regressors, lags, tiny_pieces):
    columns = ["y", "x"] + ["soil"] * isinstance(regressors, str)
    gaps = np.isin(table.index, [0, 19, 20, 21, 160, 399])
    complete = table[columns].assign(y=table["y"].mask(gaps))
    unread = gaps | (np.isin(table.index, [1, 22, 23, 162]) & bool(lags))
    gapped = complete.assign(**{name: complete[name].mask(unread) for name in columns[1:]})
    options = {"n_states": 2, "regressors": regressors, "lags": lags, "n_init": 1, "max_iter": 4}
    result = fit(gapped, random_state=0, **options)
    model = result.model
    assert result.log_likelihood == pytest.approx(model.score(complete), rel=1e-13)
    assert model.score(lambda: [gapped]) == pytest.approx(result.log_likelihood, rel=1e-13)
    online = analysis.OnlineFilter(model)
    for low in range(0, 400, 11):
        online.update(gapped[low : low + 11])
    assert online.log_likelihood == pytest.approx(result.log_likelihood, rel=1e-12)
    assert np.isnan(analysis.fitted_values(model, gapped)[unread]).all()
    wrong = gapped.assign(x=gapped["x"].mask(table.index == 60))
    for call in lambda: model.score(wrong), lambda: model.score(lambda: [wrong]):
        with pytest.raises(DataError, match=r"x.* of the regressors is missing in row 60"):
            call()
    online.reset()
    online.update(wrong[:60])
    with pytest.raises(DataError, match="is missing in row 60"):
        online.update(wrong[60:])


@pytest.mark.parametrize("covariates", ["before", "~ scale(before)"])
def test_a_first_covariate_may_be_missing_unless_the_start_is_stationary(table, covariates):
    shifted = table[["y", "id"]].assign(before=table.groupby("id")["x"].shift())
    options = {"by": "id", "n_states": 2, "covariates": covariates, "n_init": 1, "max_iter": 5}
    result = fit(shifted, **options)
    model = result.model
    assert result.log_likelihood == pytest.approx(model.score(shifted.fillna(77)), rel=1e-13)
    mean = shifted["before"].mean() * (covariates == "before")
    assert model.transitions.centre.item() == pytest.approx(mean, abs=1e-12)
    drawn = [model.sample([100] * 4, 0, covariates=own)[0] for own in (shifted, shifted.fillna(77))]
    np.testing.assert_array_equal(*drawn)
    for call in (
        lambda: fit(shifted, startprob="stationary", **options),
        lambda: fit(shifted, chain="iid", **options),
        lambda: model.replace(startprob="stationary").score(shifted),
        lambda: analysis.forecast(model, shifted[:100], future=shifted[:2]),
    ):
        with pytest.raises(DataError, match="of the covariates is missing in row 0"):
            call()
    online = analysis.OnlineFilter(model)
    online.update(shifted[:100])
    for call in lambda: online.update(shifted[100:200]), lambda: model.score(shifted, [400]):
        with pytest.raises(DataError, match="of the covariates is missing in row 100"):
            call()


def test_a_mixture_reads_no_covariate_at_a_gap_and_an_offset_may_be_infinite_there():
    odds = Logit([[[0, 0], [0.5, 1]], [[-0.5, -1], [0, 0]]])
    mixture = HMM(Gaussian([0, 3], [1, 1]), odds, chain="iid")
    expected = mixture.score([0.1, 2.0], covariates=[1, -1])
    assert mixture.score([0.1, np.nan, 2.0], covariates=[1, np.nan, -1]) == pytest.approx(expected)
    with pytest.raises(DataError, match="missing in row 1"):
        mixture.score([0.1, np.nan, 2.0], covariates=[1, np.nan, -1], labels=[-1, 0, -1])
    counts = HMM(Regression("poisson", [[0.0]], offset=True), [[1.0]])
    assert counts.score([0, np.nan], offset=[0, -np.inf]) == pytest.approx(-1)
