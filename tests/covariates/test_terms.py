"""Names, formulas, files, sources and bad input, for covariates and regressors."""

import json
import pickle
import tracemalloc

import dask.array
import dask.bag
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

from hmmvt import HMM, analysis, fit, interop, load, plot
from hmmvt.emissions import Gaussian, Regression
from hmmvt.errors import DataWarning
from hmmvt.estimation.parameters import Parameters
from hmmvt.transitions import Logit
from tests.covariates import twin

matplotlib.use("Agg")
FORMULA = "~ bs(z, df=3) + C(site) * scale(w) + sin(2 * pi * z) + I(`a b` ** 2)"


@pytest.fixture(scope="module")
def frame():
    X, given = twin.simulated(twin.switching(), 600)
    columns = {"y": X[:, 0], "w": given["covariates"][:, 0], "z": given["regressors"][:, 0]}
    return pd.DataFrame({**columns, "site": list("abc") * 200, "a b": np.cos(np.arange(600))})


@pytest.fixture(scope="module")
def result(frame):
    return fit(
        frame, n_states=2, covariates="w", regressors=f"y {FORMULA}", random_state=0, n_init=2
    )


def test_names_give_the_fit_of_arrays_in_any_order_of_rows(frame):
    options = {"start": twin.switching(), "max_iter": 5}
    plain = fit(
        frame["y"].to_numpy(), [300, 300], covariates=frame[["w"]], regressors=frame["z"], **options
    )
    mixed = (
        frame[["y", "w", "z"]]
        .assign(id=np.repeat([0, 1], 300))
        .iloc[np.arange(600).reshape(2, -1).T.ravel()]
    )
    for own in mixed, pl.from_pandas(mixed):
        named = fit(own, by="id", covariates=["w"], regressors="z", **options)
        np.testing.assert_allclose(
            Parameters.of(named.model).vector, Parameters.of(plain.model).vector, rtol=1e-9
        )
        assert named.model.columns == ("y",) and named.model.score(own) == named.log_likelihood
    assert "coefs[z]" in str(named) and "transition_coefs[to 1, w]" in repr(named.uncertainty())


def test_a_saved_formula_keeps_its_levels_and_scalings(frame, result, tmp_path):
    result.model.save(tmp_path / "model.json")
    part = frame[frame["site"] == "b"].iloc[:50]
    whole = dict(result.model.schema.terms)["regressors"]
    values = result._data.source.data.predictors.arrays["regressors"][part.index]
    expected = result.model.score(
        part["y"].to_numpy(), covariates=part["w"].to_numpy(), regressors=values
    )
    for model in load(tmp_path / "model.json"), pickle.loads(pickle.dumps(result.model)):
        assert model == result.model and model.score(part) == pytest.approx(expected, rel=1e-12)
    assert "C(site)[T.b]:scale(w)" in whole.names
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2


@pytest.mark.parametrize("chain", ["markov", "iid"])
@pytest.mark.parametrize("family", twin.LAWS)
def test_files_are_exact(family, chain, tmp_path):
    odds = (
        [[[0, 0], [-np.inf, 0]], [[1, 2], [0, 0]]]
        if chain == "markov"
        else [[[0, 0], [1, 2]], [[-1, -2], [0, 0]]]
    )
    model = HMM(twin.switching(family).emission, Logit(odds), [0.5, 0.5], chain)
    model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json") == model == model.reorder([1, 0]).reorder([1, 0])
    np.testing.assert_array_equal(model.transitions.coefs, odds)


def test_only_listed_transforms_are_saved_or_loaded(frame, result, tmp_path):
    def own(values):
        return values**3

    model = fit(frame[["y", "z"]], n_states=1, regressors="~ own(z)").model
    with pytest.raises(ValueError, match="cannot be saved, since own would be code"):
        model.save(tmp_path / "model.json")
    result.model.save(tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    for formula in "~ len(z)", "~ I(z.sum())", "~ np.cumsum(z)", "~ I([v for v in z])":
        document["regressors"]["formula"] = formula
        (tmp_path / "model.json").write_text(json.dumps(document))
        with pytest.raises(ValueError, match="cannot be loaded"):
            load(tmp_path / "model.json")


def test_a_loaded_formula_takes_every_name_from_the_data(frame, result, tmp_path):
    result.model.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    document["regressors"]["formula"] = "~ I(len)"
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="the column 'len' is needed"):
        load(path).score(frame)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "int64", "float32"])
def test_a_formula_does_not_overflow_its_columns_type(frame, kind, dtype):
    y, hour = frame["y"].to_numpy(), np.arange(600) % 24
    terms = np.column_stack([hour >= 12, (hour - 12.0) ** 2, (hour + 0.0) ** 15])
    formula = "~ C(half) + I((hour - 12) ** 2) + I(hour ** 15)"
    table = kind({"y": y, "hour": hour.astype(dtype), "half": (hour // 12).astype("int8")})
    found = fit(table, n_states=1, regressors=formula)
    assert "C(half)[T.1]" in str(found)
    expected = sm.OLS(y, sm.add_constant(terms / terms.std(axis=0))).fit().llf
    assert found.log_likelihood == pytest.approx(expected, abs=1e-8)


def test_a_dict_and_a_crossing_of_terms_are_understood(frame):
    terms = {"w": frame["w"], "z": frame["z"], "both": frame["w"] * frame["z"]}
    by_dict = fit(frame["y"], n_states=1, regressors=terms)
    crossed = fit(frame[["y", "w", "z"]], n_states=1, regressors="~ (w + z) ** 2")
    assert by_dict.log_likelihood == pytest.approx(crossed.log_likelihood, abs=1e-8)
    assert "coefs[both]" in str(by_dict)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_future_with_ids_is_matched_by_them(frame, kind):
    model = twin.switching().replace(covariates="w", regressors="z")
    table = frame[["y", "w", "z"]].iloc[:46].assign(id=list("ab") * 20 + list("babaab"))
    past, future = table.iloc[:40], table.iloc[40:]
    found = analysis.forecast(model, kind(past), by="id", future=kind(future))
    alone = [
        analysis.forecast(model, past[past["id"] == key].iloc[:, :3], future=own).mean
        for key, own in future.groupby("id")
    ]
    np.testing.assert_allclose(found.mean, np.concatenate(alone), rtol=1e-12)
    with pytest.raises(ValueError, match="2 rows for the sequence 'b', but needs 3"):
        analysis.forecast(model, past, by="id", future=future.iloc[:-1])


def test_every_source_gives_the_same_fit(frame, tiny_pieces, tmp_path):
    options, lengths = {"start": twin.switching(), "max_iter": 3, "method": "em"}, [200] * 3
    y, w, z = (frame[name].to_numpy() for name in "ywz")
    expected = Parameters.of(fit(y, lengths, covariates=w, regressors=z, **options).model).vector
    parts = [frame[["y", "w", "z"]].iloc[low : low + 200] for low in (0, 200, 400)]
    lazy = [dask.array.from_array(own, 130) for own in (y, w, z)]
    fit(
        y,
        lengths,
        covariates=w,
        regressors=z,
        checkpoint=tmp_path / "fit.json",
        **options | {"max_iter": 1},
    )
    for X, given in (
        (lazy[0], {"lengths": lengths, "covariates": lazy[1], "regressors": z}),
        (lambda: iter(parts), {"covariates": "w", "regressors": "~ z"}),
        (
            lambda: iter(np.split(y, 3)),
            {"covariates": lambda: iter(np.split(w, 3)), "regressors": z},
        ),
        (np.split(y, 3), {"covariates": np.split(w, 3), "regressors": lazy[2]}),
        (dask.bag.from_sequence(parts, npartitions=2), {"covariates": "w", "regressors": "z"}),
        (
            y,
            {
                "lengths": lengths,
                "covariates": w,
                "regressors": z,
                "checkpoint": tmp_path / "fit.json",
            },
        ),
    ):
        with dask.config.set(scheduler="synchronous"):
            np.testing.assert_allclose(
                Parameters.of(fit(X, **given, **options).model).vector, expected, 1e-8
            )


@pytest.mark.parametrize("role", ["covariates", "regressors"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f["z"].mask(f.index == 7), "column 'z' of the .* is missing in row 7"),
        (lambda f: f["z"].mask(f.index == 7, np.inf), "column 'z' of the .* is inf in row 7"),
        (lambda f: 0.1, "column 'z' of the .* is constant"),
        (lambda f: 3 - 2 * f["w"], "column 'z' of the .* is collinear"),
        (lambda f: "text", "'z' of the .* does not hold numbers"),
    ],
)
def test_bad_columns_are_named(frame, role, change, message):
    with pytest.raises(ValueError, match=message):
        fit(frame[["y", "w", "z"]].assign(z=change), n_states=2, **{role: ["w", "z"]})


def test_other_mistakes_are_named(frame, result):
    y, plain = frame["y"].to_numpy(), HMM(Gaussian([0], [1]), [[1.0]])
    for mistake, message in (
        (lambda: fit(y, n_states=2, covariates=y[1:]), "one row for each of the 600 steps"),
        (lambda: fit(y, n_states=2, covariates="w"), "pass a data frame"),
        (lambda: fit(y, n_states=2, lags=1, shared="age"), "shared has 'age'"),
        (lambda: fit(y, n_states=2, lags=-1), "lags must be a whole number"),
        (lambda: fit(y, n_states=2, lags=1, emission="von-mises"), "to have regressors"),
        (lambda: fit(y[:2], n_states=1, lags=2), "no step has its 2 lags"),
        (lambda: plain.score(y, regressors=y), "has no regressors"),
        (lambda: plain.score(y, covariates=y), "has no covariates"),
        (lambda: plain.sample(5, covariates=y[:5]), "has no covariates"),
        (lambda: twin.switching().decode(y), "needs covariates"),
        (lambda: twin.switching().sample(5), "needs covariates"),
        (lambda: result.model.score(frame.drop(columns="w")), "'w' is needed for the covariates"),
        (
            lambda: result.model.score(frame.replace({"site": {"c": "d"}})),
            "'site' .* level 'd' in row 2",
        ),
        (lambda: fit(frame, n_states=2, regressors="log(y) ~ z"), "only names of columns"),
        (lambda: fit(frame, n_states=2, regressors="~ z + z^2"), r"write I\(z \*\* 2\)"),
        (lambda: fit(frame, n_states=2, covariates="~ abs(z) ** 2"), r"write I\(abs"),
        (
            lambda: fit(np.split(y, [100]), n_states=2, covariates=np.split(y, [500])),
            "sequence 0 has 100 steps, but 500 rows of covariates",
        ),
        (
            lambda: fit(lambda: np.split(y, [100]), n_states=2, regressors=lambda: np.split(y, 2)),
            "sequence 0 has 100 steps, but 300 rows of regressors",
        ),
        (
            lambda: fit(
                frame.assign(y=frame["y"].mask(frame["site"] == "c")),
                n_states=2,
                emission={"y": "gaussian", "w": "gaussian"},
                regressors="~ site",
            ),
            r"'site\[T.c\]' .* is constant among the steps that are fitted.* Drop any level",
        ),
        (lambda: fit(frame[["y"]], n_states=2, regressors="y"), "'y' cannot both be a feature"),
        (lambda: fit(frame[["y", "z"]], n_states=2, regressors="z + y"), "begins with ~"),
        (
            lambda: fit(frame[["y"]].assign(t=pd.Timestamp(0)), n_states=1, regressors="~ t"),
            "turn the dates in 't' into numbers",
        ),
        (
            lambda: fit(frame[["y", "z"]], n_states=1, regressors="~ C(sign(z))").model.score(
                frame.assign(z=0.0)
            ),
            r"'C\(sign\(z\)\)' of the regressors has the level 0.0 in row 0",
        ),
        (
            lambda: fit(y, n_states=2, chain="iid", covariates=frame["w"], method="va2"),
            "the weights depend on covariates. Use method='va2-joint'",
        ),
        (lambda: Logit(np.ones((2, 2, 2))), r"coefs\[i, i\] must be 0"),
        (lambda: HMM(Gaussian([0, 1], [1, 1]), Logit(twin.ODDS), chain="iid"), "same weights"),
        (lambda: Regression("gaussian", [[0, 1]], 2, covars=[1]), "lags=2"),
        (lambda: interop.to_hmmlearn(twin.switching()), "no covariates"),
        (lambda: plot.densities(twin.switching()), "use plot.regressions"),
        (lambda: analysis.viterbi_bias(twin.switching()), "needs covariates"),
    ):
        with pytest.raises(ValueError, match=message):
            mistake()


def test_memory_does_not_grow_with_the_data():
    def peak(n):
        X, given = twin.simulated(model := twin.switching(), n)
        given = {role: own.repeat(2, axis=1)[:, :1] for role, own in given.items()}  # strided
        tracemalloc.start()
        fit(X, start=model, max_iter=1, n_jobs=1, **given)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(n := 1 << 21)  # the tiles' arrays are made once
    assert peak(n) < 8 * n / 4  # a quarter of one column


def test_a_series_in_another_order_is_pointed_out(frame):
    with pytest.warns(DataWarning, match="rows go by position"):
        fit(frame["y"], n_states=1, regressors=frame["z"].sort_values())


@pytest.mark.parametrize(
    "terms",
    [
        "cr(z, df=3, constraints='center') + cc(w, df=3, constraints='center')",
        "cs(z, df=3, constraints='center') + poly(w, 2)",
        "bs(z, df=4, extrapolation='clip') + standardize(w) + center(`a b`) + Q('a b'):z",
        "C(site, contr.sum) + C(site, contr.helmert):z + C(w > 0)",
        "C(site, contr.diff) + C(site, contr.poly):np.abs(z) + maximum(w, 0)",
        "C(site, contr.treatment('b')) + {z * w}",
    ],
)
def test_each_listed_transform_survives_a_file(frame, terms, tmp_path):
    emission = {"y": "gaussian"}
    fitted = fit(frame, n_states=1, emission=emission, regressors=f"~ {terms}")
    fitted.model.save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    parts = [model.score(frame.iloc[:2]), model.score(frame.iloc[2:])]
    assert sum(parts) == pytest.approx(fitted.log_likelihood, rel=1e-12)


def test_frames_serve_every_call(frame, result):
    model = result.model
    assert model.sample(600, 0, covariates=frame)[0].shape == (600, 1)
    ahead = analysis.forecast(model, frame.iloc[:-2], future=frame.iloc[-2:])
    by_dict = analysis.forecast(model, frame.iloc[:-2], future=frame.iloc[-2:].to_dict("list"))
    np.testing.assert_array_equal(by_dict.mean, ahead.mean)
    np.testing.assert_allclose(
        ahead.states[1], ahead.states[0] @ model.transmat_at({"w": frame["w"].iloc[-1]})[0]
    )
    np.testing.assert_allclose(
        analysis.OnlineFilter(model).step(frame.iloc[0]), model.filter(frame)[0]
    )


def test_the_plots(frame, result):
    ax = plot.covariate_effects(result, "w", kind="transitions")
    grid, drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(
        drawn, twin.matrices(result.model.transitions.coefs, grid[:, None])[:, 0, 1]
    )
    # At a covariate of 0, the interval is that of the intercept.
    band, errors = ax.collections[0].get_paths()[0].vertices, result.uncertainty()
    lower = np.interp(0, grid, band[1 : len(grid) + 1, 1])
    assert np.log(lower / (1 - lower)) == pytest.approx(
        errors.lower["transition_coefs"][0, 1, 0], 1e-2
    )
    assert len(plot.covariate_effects(result).collections) == 2
    # A variable moves all the terms that are made from it.
    curved = fit(frame[["y", "z"]], n_states=1, regressors="~ z + I(z ** 2)")
    grid, drawn = plot.regressions(curved).lines[0].get_data()
    np.testing.assert_allclose(drawn, np.polyval(np.polyfit(frame["z"], frame["y"], 2), grid))
    assert plot.regressions(result, "z", at={"site": "b"}).get_xlabel() == "z"
    lagged = fit(frame["y"], n_states=2, lags=1, random_state=0)
    grid, drawn = plot.regressions(lagged).lines[1].get_data()
    np.testing.assert_allclose(
        drawn, lagged.model.emission.coefs[1, 0] @ [np.ones(len(grid)), grid]
    )
    # Lags and a formula's variables can be varied and set together.
    both = fit(frame[["y", "z", "site"]], n_states=1, lags=1, regressors="~ I(z ** 2) + site")
    intercept, square, _, site_c, lag = both.model.emission.coefs[0, 0]
    grid, drawn = plot.regressions(both, "lag1", at={"site": "c", "z": 2}).lines[0].get_data()
    np.testing.assert_allclose(drawn, intercept + 4 * square + site_c + lag * grid)
    grid, drawn = plot.regressions(both, "z", at={"lag1": 3}).lines[0].get_data()
    np.testing.assert_allclose(drawn, intercept + square * grid**2 + 3 * lag)
    plot.states(result.model, frame)
    plot.posteriors(result.model, frame)
    matplotlib.pyplot.close("all")
