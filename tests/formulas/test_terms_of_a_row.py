"""A row's terms depend on that row and on what the fit learned, and on nothing else."""

from decimal import Decimal

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from hmmvt import HMM, analysis, fit, load, plot
from hmmvt.data.formulas import variables
from hmmvt.emissions import Regression
from hmmvt.errors import DataError, DataWarning

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::hmmvt.errors.DataWarning")


def least_squares(table, *columns):
    return sm.OLS(table["y"], sm.add_constant(np.column_stack(columns).astype(float))).fit().llf


@pytest.mark.parametrize(
    "factor",
    [
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "x.shift(fill_value=0)",
        "np.cumsum(x)",
        "I(x > x.median())",
        "I(hour / hour.max())",
        "x.rank()",
        "pd.qcut(x, 3, labels=False)",
        "C(pd.cut(x, 3))",
    ],
)
def test_a_factor_that_reads_other_rows_is_pointed_out(table, regress, factor):
    with pytest.warns(DataWarning, match="depends on the other rows"):
        model = regress(table, f"y ~ {factor}").model
    with pytest.warns(DataWarning, match="depends on the other rows"):
        model.score(table)


@pytest.mark.parametrize(
    "terms",
    [
        "I(center(x) * (center(x) > 0))",
        "center(x) + I(center(x) ** 2) + scale(center(x) ** 3)",
        "center(x).clip(0) + np.where(x > 0, 1, z)",
        "C(pd.cut(x, [-9, 0, 1, 9]))",
        "center(bs(x, df=4))",
        "center(`a b`) + center(a_b)",
    ],
)
def test_the_halves_of_a_table_score_as_the_whole(table, regress, terms):
    table = table.assign(**{"a b": table["x"] + 3, "a_b": table["z"]})
    result = regress(table, f"y ~ {terms}")
    halves = result.model.score(table[:150]) + result.model.score(table[150:])
    assert halves == pytest.approx(result.log_likelihood, rel=1e-12)


def test_a_formula_that_was_never_fitted_says_that_it_learns_anew(table):
    model = HMM(Regression("gaussian", [[0, 1]], covars=[1]), [[1]], regressors="y ~ center(x)")
    with pytest.warns(DataWarning, match=r"center\(x\) is learned anew"):
        model.score(table)
    assert fit(table, start=model).log_likelihood == pytest.approx(least_squares(table, table["x"]))


@pytest.mark.parametrize("again", ["~center( x )+z", "y ~ z + center(x)"])
def test_the_same_formula_in_other_words_keeps_what_was_learned(table, regress, again):
    model = regress(table, "y ~ center(x) + z").model
    assert model.score(table[:50], regressors=again) == model.score(table[:50])


@pytest.mark.parametrize("name", ["pi", "np", "contr", "Sum", "log", "C", "scale"])
def test_a_column_wins_over_a_name_that_formulas_provide(table, regress, name, tmp_path):
    table = table.assign(**{name: table["z"]})
    result = regress(table, f"y ~ I({name} * x) + np.log(price) + scale(log(hour + 1))")
    terms = table["z"] * table["x"], np.log(table["price"]), np.log(table["hour"] + 1)
    assert result.log_likelihood == pytest.approx(least_squares(table, *terms), abs=1e-8)
    result.model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json").score(table) == result.log_likelihood
    with pytest.raises(ValueError, match=f"the column '{name}' is needed"):
        load(tmp_path / "model.json").score(table.drop(columns=name))


def test_a_model_that_learned_with_the_constant_keeps_it(table, regress, tmp_path):
    regress(table, "y ~ sin(pi * x)").model.save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    assert model.score(table.assign(pi=1.0)) == model.score(table)


def test_a_column_wins_over_a_variable_of_the_caller(table):
    temp = pd.Series(np.linspace(0, 20, 400))  # noqa: F841
    table = table.assign(temp=10 + 2 * table["x"])
    found = fit(table, n_states=1, regressors="y ~ I(temp.clip(8, 12))").log_likelihood
    assert found == pytest.approx(least_squares(table, table["temp"].clip(8, 12)), abs=1e-8)


@pytest.mark.parametrize("terms", ["C(flag)", "flag", "I(~flag)", "I(flag + (x > 1))"])
@pytest.mark.parametrize("kind", [int, float, "boolean", "Int8", object, "category"])
def test_true_and_one_are_the_same(table, regress, terms, kind):
    result = regress(table, f"y ~ {terms}")
    assert result.model.score(table.astype({"flag": kind})) == result.log_likelihood


def test_a_level_outside_those_listed_is_refused(table, regress):
    with pytest.raises(DataError, match=r"'soil' .* has the level 'moist' in row \d"):
        regress(table, "y ~ C(soil, levels=['dry', 'wet'])")
    named = regress(table, "y ~ C(soil, levels=['wet', 'moist', 'dry'])")
    assert named.log_likelihood == pytest.approx(smf.ols("y ~ soil", table).fit().llf, abs=1e-8)
    assert "[T.dry]" in str(named)


def test_parts_whose_categoricals_differ_share_their_levels(table, regress):
    parts = [table[table["k"] != 1][:150], table[table["k"] != 3][-150:]]
    expected = smf.ols("y ~ C(k)", pd.concat(parts)).fit().llf
    parts = [part.astype({"k": "category"}) for part in parts]
    for data in parts, lambda: iter(parts):
        result = regress(data, "y ~ k")
        assert result.log_likelihood == pytest.approx(expected, abs=1e-8)
        assert result.model.term_names(result.model.emission, [0])[1:] == ["k[T.2]", "k[T.3]"]
    ahead = analysis.forecast(result.model, parts[0], future={"k": [2]})
    assert ahead.mean.item() == pytest.approx(result.model.emission.coefs[0, 0, :2].sum())


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize("regressors", ["y ~ price", "price"])
def test_decimals_are_numbers(table, regress, kind, regressors):
    table = table[["y", "price"]].round({"price": 0})
    exact = kind(table.assign(price=[Decimal(int(value)) for value in table["price"]]))
    found = regress(exact, regressors).log_likelihood
    assert found == pytest.approx(least_squares(table, table["price"]), abs=1e-8)


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("x", {"x": "high"}, "'x' .* holds 'high', but the model was fitted to numbers"),
        ("I(k == 1)", {"k": "1"}, "'k' .* holds '1', but the model was fitted to numbers"),
        ("I(soil == 'wet')", {"soil": 1}, "'soil' .* holds 1, but the model was fitted to text"),
        ("C(k)", {"k": 2.5}, "has the level 2.5 in row 0"),
    ],
)
def test_a_column_of_another_kind_is_refused(table, regress, terms, change, message):
    with pytest.raises(DataError, match=message):
        regress(table, f"y ~ {terms}").model.score(table.assign(**change))


def test_a_number_may_come_as_a_categorical(table, regress):
    result = regress(table, "y ~ k + log(k)")
    assert result.model.score(table.astype({"k": "category"})) == result.log_likelihood


def test_bins_are_levels_in_plots_and_files(table, regress, tmp_path):
    table = table.assign(bin=pd.cut(table["price"], [0, 30, 60, 100]))
    result = regress(table, "y ~ x + bin")
    intercept, slope, _, high = result.model.emission.coefs[0, 0]
    ax = plot.regressions(result, "x", at={"bin": pd.Interval(60, 100)})
    grid, drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(drawn, intercept + high + slope * grid)
    assert plot.regressions(result, at=table.iloc[[3]][["bin"]]).get_xlabel() == "x"
    matplotlib.pyplot.close("all")
    result.model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json").score(table) == result.log_likelihood


@pytest.mark.parametrize("slip", ["WET", "wet.", "\uff57\uff45\uff54", "wet ", "w\u200bet", "Wet"])
def test_another_spelling_of_a_level_or_symbol_is_pointed_out(table, regress, slip):
    table = table.assign(soil=table["soil"].mask(table.index == 7, slip))
    for call in (
        lambda: regress(table, "y ~ soil"),
        lambda: regress(pl.from_pandas(table), "y ~ C(soil)"),
        lambda: regress(table, "y ~ I(soil == 'wet')"),
        lambda: regress(table.astype({"soil": "category"}), "y ~ soil"),
        lambda: fit(table["soil"], n_states=1, emission="categorical"),
        lambda: fit(table, n_states=1, emission={"y": "gaussian", "soil": "categorical"}),
        lambda: fit(table["y"], n_states=4, labels=table["soil"], prior=None, max_iter=0, n_init=1),
    ):
        with pytest.warns(DataWarning, match="holds both 'wet'") as caught:
            call()
        assert sum(own.category is DataWarning for own in caught) == 1


@pytest.mark.parametrize("slip", ["wte", "<b>wet</b>", "\x1b[31mwet\x1b[0m", "we\nt wet"])
def test_a_level_that_occurs_once_is_pointed_out(table, regress, slip):
    with pytest.warns(DataWarning, match="'soil' of the regressors holds .* only once"):
        regress(table.assign(soil=table["soil"].mask(table.index == 7, slip)), "y ~ soil")


def test_symbols_that_differ_on_purpose_pass():
    fit("ACGTacgt" * 20, n_states=1, emission="categorical")
    fit(["A", "A+", "A-"] * 20 + ["B"], n_states=1, emission="categorical")


def test_numbers_held_as_text_are_pointed_out(table, regress):
    table = table.assign(hour=table["hour"].astype(str).mask(table.index == 7, "noon"))
    with pytest.warns(DataWarning, match="only once|numbers as text, because of 'noon'") as caught:
        regress(table, "y ~ hour")
    assert "numbers as text" in str(caught[-1].message)


@pytest.mark.parametrize("spline", ["cc", "cr", "cs"])
def test_a_spline_that_spans_the_intercept_fits(table, regress, spline, tmp_path):
    result = regress(table, f"y ~ {spline}(hour, df=4)")
    expected = smf.ols(f"y ~ {spline.replace('cs', 'cr')}(hour, df=4) - 1", table).fit().llf
    assert result.log_likelihood == pytest.approx(expected, abs=1e-8)
    by_soil = regress(table, f"y ~ {spline}(hour, df=4) * soil + {spline}(x, df=3)")
    assert by_soil.n_parameters == 4 * 3 + 2 + 1
    by_soil.model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json").score(table) == by_soil.log_likelihood


def test_a_stream_teaches_a_formula_all_its_levels_and_range(table, regress, monkeypatch):
    ordered = table.sort_values(["soil", "x"])
    parts = [ordered[low : low + 40] for low in range(0, 400, 40)]
    formula = "y ~ bs(x, df=5) + soil + C(hour // 8)"
    whole = regress(ordered, formula).log_likelihood
    assert regress(lambda: iter(parts), formula).log_likelihood == pytest.approx(whole, abs=1e-8)
    # A long stream is thinned. A cubic with no inner knots spans the same curves on any sample.
    monkeypatch.setattr(variables, "_MOST_LEARNED_ROWS", 64)
    formula = "y ~ bs(x, df=3) + soil"
    whole = regress(ordered, formula).log_likelihood
    assert regress(lambda: iter(parts), formula).log_likelihood == pytest.approx(whole, abs=1e-8)


def test_the_left_side_names_the_features(table):
    options = {"n_states": 2, "random_state": 0, "n_init": 2}
    plain = fit(table["y"], **options)
    assert fit(table, covariates="y ~ 1", **options).aic == pytest.approx(plain.aic)
    both = fit(table, regressors="z + y ~ x", covariates="y + z ~ price", **options).model
    assert set(both.columns) == {"y", "z"}
    assert fit(table, n_states=1, regressors="z + y ~ x").model.columns == ("z", "y")
    for formula in "~ 1", "~ z":
        with pytest.warns(DataWarning, match=r"\['y', 'x'.* are all taken for features"):
            fit(table[["y", "x", "z"]], covariates=formula, **options)
    for mistake, message in (
        ({"regressors": "y ~ x", "covariates": "z ~ x"}, "names the features"),
        ({"regressors": "y ~ y + x"}, "cannot both be a feature"),
        ({"regressors": "Y ~ x"}, r"reads the columns \['Y'\]"),
        ({"regressors": "y * z ~ x"}, "only names of columns"),
        ({"regressors": "y ~ x - 1"}, "must keep it"),
        ({"regressors": "y ~ 2 * x"}, r"within I\(\)"),
        ({"regressors": "y ~ ."}, "out of place"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(table, **mistake, **options)
