"""Plain starts for richer models, tables at given covariates, fitted values, and choices."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from hmmvt import HMM, Prior, analysis, fit, load
from hmmvt.emissions import (
    Categorical,
    CategoricalRegression,
    Gaussian,
    Poisson,
    Product,
    Regression,
    VonMises,
)
from hmmvt.errors import NoStationaryLawError, SeparationWarning
from hmmvt.transitions import Logit, SemiMarkov
from tests.covariates import twin

STICKY = [[0.95, 0.05], [0.1, 0.9]]


@pytest.fixture(scope="module")
def plain(table):
    return fit(table["y"], n_states=2, random_state=0, n_init=2).model


@pytest.mark.parametrize("chain", ["markov", "iid"])
@pytest.mark.parametrize(
    "terms",
    [
        {"covariates": "x"},
        {"regressors": "y ~ x + soil"},
        {"regressors": ["x", "z"], "covariates": "~ C(k)"},
    ],
)
def test_a_plain_start_begins_with_slopes_of_zero(table, plain, terms, chain):
    start = (
        plain
        if chain == "markov"
        else HMM.mixture(plain.emission, [0.4, 0.6]).replace(columns=["y"])
    )
    result = fit(table, start=start, max_iter=3, **terms)
    assert result.history[0] == pytest.approx(start.score(table), rel=1e-12)
    assert result.log_likelihood > result.history[0] and result.model.chain == chain


def test_lags_and_further_terms_are_added_by_name(table, plain):
    lagged = fit(table, start=plain, lags=1, max_iter=1)
    without_first = table.assign(y=table["y"].mask(table.index == 0))
    assert lagged.history[0] == pytest.approx(plain.score(without_first), rel=1e-12)
    small = fit(table, start=lagged.model, regressors="~ z", covariates="~ x", max_iter=5)
    large = fit(table, start=small.model, regressors="~ soil + z", covariates="~ k + x", max_iter=1)
    assert large.history[0] == pytest.approx(small.log_likelihood, rel=1e-12)
    assert fit(table, start=small.model, lags=3, max_iter=0).model.emission.coefs.shape == (2, 1, 5)
    with pytest.raises(ValueError, match="lags is 1, but start has 2"):
        fit(table, start=fit(table, start=plain, lags=2, max_iter=0).model, lags=1)
    other = fit(
        table, start=small.model, regressors="~ x + k + z", covariates="~ z + k", max_iter=0
    )
    coefs, before = other.model.emission.coefs, small.model.emission.coefs
    np.testing.assert_array_equal(coefs[..., [0, 3, 4]], before)
    assert not coefs[..., 1:3].any() and not other.model.transitions.coefs[..., 1:].any()


@pytest.mark.parametrize("terms", ["center(x)", "scale(x) + poly(z, 2)", "soil", "C(soil):x"])
def test_a_smaller_start_keeps_what_its_formula_learned(table, terms):
    small = fit(table[:200], n_states=2, regressors=f"y ~ {terms}", n_init=1, max_iter=5).model
    moved = table.assign(
        x=table["x"] + 10, soil=table["soil"].astype(pd.CategoricalDtype(["wet", "moist", "dry"]))
    )
    larger = fit(moved, start=small, regressors=f"y ~ price + {terms}", max_iter=1)
    assert larger.history[0] == pytest.approx(small.score(moved), rel=1e-12)


def test_a_new_offset_leaves_the_states_at_their_levels():
    start = HMM(Poisson([2.0, 9.0]), STICKY)
    counts = start.sample(200, 0)[0]
    result = fit(counts, start=start, offset=np.full(200, 12.0), max_iter=1)
    assert result.history[0] == pytest.approx(start.score(counts), rel=1e-12)


def test_a_forbidden_transition_survives_its_own_coefficients():
    odds = np.array([[[0, 0], [-2.0, 1]], [[-np.inf, 0], [0, 0]]])
    model = HMM(Gaussian([0, 3], [1, 1]), Logit(odds), [1, 0])
    for own in model.transitions.coefs, model.parameters["transition_coefs"]:
        assert model.replace(transition_coefs=own) == model
    with pytest.raises(NoStationaryLawError, match="Use transmat_at") as caught:
        model.stationary_at([0.0])
    assert "startprob" not in str(caught.value)


@pytest.fixture(scope="module")
def seen_chain():
    """With every state known, each row of the chain is a logistic regression."""
    water = np.random.default_rng(1).normal(size=1500)
    model = HMM(Gaussian([0, 3], [1, 1]), Logit([[[0, 0], [-1.5, 1]], [[-1, -0.5], [0, 0]]]))
    X, states = model.sample(1500, 0, covariates=water)
    frame = pd.DataFrame({"y": X[:, 0], "depth": np.exp(water)})
    options = {"labels": states, "startprob": [0.5, 0.5], "fixed": "startprob", "tol": 1e-14}
    result = fit(frame, n_states=2, covariates="y ~ log(depth)", n_init=1, **options)
    fits = [
        sm.GLM(
            states[1:][rows] != k, sm.add_constant(water[1:][rows]), sm.families.Binomial()
        ).fit()
        for k in (0, 1)
        for rows in [states[:-1] == k]
    ]
    return result, fits


def test_the_table_of_transitions_is_that_of_logistic_regressions(seen_chain):
    result, fits = seen_chain
    table = result.transmat_at({"depth": [0.5, 3.0]}, level=0.9)
    assert table.columns == ("row", "depth", "from", "to", "estimate", "stderr", "lower", "upper")
    for k, own in enumerate(fits):
        expected = own.get_prediction(sm.add_constant(np.log([0.5, 3.0]))).summary_frame(0.1)
        rows = table.where(**{"from": k, "to": 1 - k})
        found = np.column_stack([rows[name] for name in table.columns[4:]])
        np.testing.assert_allclose(found, expected, rtol=1e-5)
        assert rows["depth"].tolist() == [0.5, 3.0]


def test_the_stationary_table_follows_from_the_two_regressions(seen_chain):
    result, fits = seen_chain
    predictions = [own.get_prediction([[1, np.log(2)]]) for own in fits]
    (a, b), errors = (np.ravel([getattr(p, n) for p in predictions]) for n in ("predicted", "se"))
    row = result.stationary_at(pd.DataFrame({"depth": [2.0]})).where(state=1)[0]
    assert row["estimate"] == pytest.approx(a / (a + b), rel=1e-6)
    assert row["stderr"] == pytest.approx(np.hypot(*errors * [b, a]) / (a + b) ** 2, rel=1e-4)


def test_tables_for_other_trainers_and_for_forbidden_transitions(table, plain):
    result = fit(table, start=plain, covariates="x", method="vt")
    with pytest.raises(ValueError, match="bootstrap"):
        result.transmat_at([0.0])
    with pytest.raises(ValueError, match="has no covariates"):
        fit(table, start=plain).transmat_at([0.0])
    replicated = analysis.bootstrap(result, 5, random_state=0, n_jobs=1)
    odds = [special.logit(own.transmat_at([1.0])[0, 0, 1]) for own in replicated.replicates]
    row = result.transmat_at([1.0], uncertainty=replicated)[1]
    half = special.logit(row["upper"]) - special.logit(row["estimate"])
    assert half == pytest.approx(stats.norm.ppf(0.975) * np.std(odds, ddof=1))
    onward = fit(table[:100], n_states=2, covariates="y ~ x", topology="left-right", prior=Prior(1))
    assert [*onward.transmat_at([0.0])[2].values()][-4:] == [0, 0, 0, 0]


def test_fitted_values_are_statsmodels_predictions(table):
    model = HMM(Regression("gaussian", [[0.3, 1.1], [5.0, 0.8]], covars=[1.2, 0.9]), STICKY)
    peer = sm.tsa.MarkovRegression(table["y"], 2, exog=table["x"], switching_variance=True)
    smoothed = peer.smooth([0.95, 0.1, 0.3, 5.0, 1.1, 0.8, 1.2, 0.9])
    for kind in "predicted", "filtered", "smoothed":
        found = analysis.fitted_values(model, table["y"], kind=kind, regressors=table["x"])
        np.testing.assert_allclose(found[:, 0], smoothed.predict(probabilities=kind), atol=1e-10)
    with pytest.raises(ValueError, match="kind must be one of"):
        analysis.fitted_values(model, table["y"], kind="forecast", regressors=table["x"])


@pytest.mark.parametrize(
    "chain", [STICKY, Logit(twin.ODDS), SemiMarkov([[0, 1], [1, 0]], Poisson([2.0, 3.0]))]
)
def test_a_predicted_value_is_the_forecast_from_the_step_before(chain):
    parts = {
        "y": Regression("gaussian", [[0, 0.5], [3, -0.2]], lags=1, covars=[1, 1]),
        "angle": VonMises([3.0, -2.5], [2, 4]),
        "kind": Categorical([[0.2, 0.8], [0.7, 0.3]]),
    }
    model, water = HMM(Product(parts), chain), np.cos(np.arange(12.0))[:, None]
    given = (lambda rows: {"covariates": water[rows]}) if model.transitions.varies else lambda _: {}
    X = model.sample(12, 0, **given(slice(12)))[0]
    found = analysis.fitted_values(model, X, **given(slice(12)))
    for t in range(1, 12):
        ahead = analysis.forecast(model, X[:t], future=given([t]) or None, **given(slice(t)))
        np.testing.assert_allclose(found[t], ahead.mean[0], rtol=1e-10)
    assert np.isnan(found[0, 0]) and np.isnan(found[:, 2]).all()


def test_fitted_values_follow_the_rows_of_interleaved_sequences(table, plain):
    mixed = table.sort_values("hour", kind="stable").sort_index(
        key=lambda i: i % 100, kind="stable"
    )
    found = analysis.fitted_values(plain, mixed, by="id", kind="smoothed")
    np.testing.assert_allclose(found, plain.smooth(mixed, by="id") @ plain.emission.means)


CHOICES = CategoricalRegression(
    [[[0.5, 1.5], [-1.0, -1.0]], [[-1.5, 0.0], [1.5, 1.0]]], symbols=["bike", "bus", "car"]
)


@pytest.fixture(scope="module")
def trips():
    x = np.random.default_rng(2).normal(size=3000)
    X, _ = HMM(CHOICES, STICKY).sample(3000, 0, regressors=x)
    return pd.DataFrame({"mode": X[:, 0], "x": x, "year": 2000 + 10 * x})


def test_one_state_is_statsmodels_multinomial_logit(trips):
    trips = trips.assign(mode=trips["mode"].mask(trips.index % 50 == 7))
    result = fit(trips, n_states=1, emission="categorical", regressors="mode ~ year", tol=1e-15)
    seen = trips.dropna()
    peer = sm.MNLogit(seen["mode"], sm.add_constant(seen["year"])).fit(disp=False, tol=1e-12)
    assert result.log_likelihood == pytest.approx(
        peer.llf, abs=1e-8
    ) and result.aic == pytest.approx(peer.aic)
    np.testing.assert_allclose(result.model.emission.coefs[0], peer.params.T, rtol=1e-6)
    np.testing.assert_allclose(result.uncertainty().stderr["coefs"][0], peer.bse.T, rtol=1e-4)
    assert "coefs[car, year]" in str(result)


def test_a_chain_of_choices_scores_as_by_hand(trips):
    codes = pd.Categorical(trips["mode"]).codes
    eta = np.pad(CHOICES.coefs @ [np.ones(3000), trips["x"]], ((0, 0), (1, 0), (0, 0)))
    chances = special.softmax(eta, axis=1)
    law, total, middles = np.array([2, 1]) / 3, 0.0, []
    for step, density in enumerate(chances[:, codes, np.arange(3000)].T):
        middles.append(law @ (chances[:, : codes[step], step].sum(axis=1) + density / 2))
        total += np.log(law @ density)
        law = (law * density / (law @ density)) @ STICKY
    model = HMM(CHOICES, STICKY, regressors="mode ~ x")
    assert model.score(trips) == pytest.approx(total, rel=1e-12)
    ahead = analysis.forecast(model, trips, future=trips[:1])
    np.testing.assert_allclose(np.ravel([*ahead.symbols["mode"].values()]), law @ chances[..., 0])
    residuals = analysis.pseudo_residuals(model, trips, discrete="middle")
    np.testing.assert_allclose(stats.norm.cdf(residuals[:, 0]), middles, atol=1e-12)


@pytest.mark.parametrize("method", ["em", "mle", "va1"])
def test_choices_are_recovered(trips, method, tmp_path):
    options = {"emission": "categorical", "regressors": "mode ~ x", "random_state": 0}
    result = fit(trips, n_states=2, method=method, **options)
    order = np.argsort(-result.model.emission.coefs[:, 0, 0])
    errors = result.uncertainty().stderr["coefs"][order]
    # Of eight normal errors, one exceeds 3.84 standard errors once in 1,000.
    assert (np.abs(result.model.emission.coefs[order] - CHOICES.coefs) < 3.84 * errors).all()
    assert method != "em" or (np.diff(result.history) > -1e-9).all()
    result.model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json") == result.model


def test_choices_beside_other_families_and_with_shared_slopes(trips):
    frame = trips.assign(cost=np.sin(np.arange(3000)))
    options = {"n_states": 2, "regressors": "x", "n_init": 1, "max_iter": 3}
    for name, kind in ("categorical", Categorical), ("multinomial-logit", CategoricalRegression):
        model = fit(frame, emission={"mode": name, "cost": "gaussian"}, **options).model
        assert type(model.emission.parts["mode"]) is kind
    families = {"mode": "categorical", "cost": "gaussian"}
    plain = fit(frame, n_states=2, emission=families, n_init=1, max_iter=1).model
    with pytest.raises(ValueError, match="start has another family"):
        fit(frame, start=plain, emission=families | {"mode": "multinomial-logit"}, regressors="x")
    tied = fit(frame[["mode", "x"]], emission="categorical", shared="x", **options).model.emission
    np.testing.assert_array_equal(tied.coefs[0, :, 1], tied.coefs[1, :, 1])
    with pytest.raises(ValueError, match="takes no lags"):
        fit(frame["mode"], n_states=2, emission="categorical", lags=1)
    sorted_out = frame.assign(
        mode=np.where(frame["x"] > 0, "bus", frame["mode"].replace("bus", "car"))
    )
    with pytest.warns(SeparationWarning):
        fit(sorted_out, n_states=1, emission="categorical", regressors="mode ~ x")


def test_the_file_of_a_categorical_regression_and_of_columns_kinds(trips):
    path = Path(__file__).parents[1] / "fixtures/format-2/later/choices.json"
    model = load(path)
    assert model == HMM(CHOICES, STICKY, columns=["mode"])
    assert model.score(trips) == HMM(CHOICES, STICKY).score(trips["mode"], regressors=trips["x"])
    assert json.loads(path.read_text())["regressors"]["kinds"] == {"dict": [["x", "numbers"]]}
