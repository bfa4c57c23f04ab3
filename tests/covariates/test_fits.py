"""Fits with covariates and regressions: against SciPy's optimiser, statsmodels and print."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp
from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

from hmmvt import HMM, Prior, analysis, fit
from hmmvt.emissions import Gaussian, Poisson, Product, Regression
from hmmvt.errors import SeparationWarning
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.parameters import Parameters
from hmmvt.transitions import Logit, SemiMarkov
from tests.covariates import twin

pytestmark = pytest.mark.filterwarnings("error::hmmvt.errors.FitWarning")


def assert_at_a_maximum(result, X, lengths=None, **given):
    chart = Coordinates(result.model, result._held)
    found = optimize.minimize(
        lambda z: -chart.parameters_at(z).model.score(X, lengths, **given), chart.origin
    )
    assert result.converged and -found.fun - result.log_likelihood < 1e-5
    assert (np.diff(result.history) > -1e-8).all()


@pytest.mark.parametrize("method", ["em", "mle"])
@pytest.mark.parametrize("family", twin.LAWS)
def test_every_family_reaches_the_maximum(family, method):
    truth = twin.switching(family)
    X, given = twin.simulated(truth, 1500)
    start = truth.replace(coefs=twin.COEFS * [0.8, 0, 0], transition_coefs=twin.ODDS * [1, 0])
    assert_at_a_maximum(fit(X, start=start, method=method, **given), X, **given)


@pytest.mark.parametrize("family", [name for name in twin.LAWS if name != "bernoulli"])
def test_default_starts_find_it_too(family):
    truth = twin.switching(family)
    X, given = twin.simulated(truth, 1000)
    options = {"emission": family, "lags": 1, "startprob": "stationary", "random_state": 0}
    found = fit(X, n_states=2, **options, **given)
    assert found.log_likelihood > fit(X, start=truth, **given).log_likelihood - 1e-4


@pytest.mark.parametrize("chain", ["markov", "iid"])
@pytest.mark.parametrize("startprob", ["stationary", [0.3, 0.3, 0.4]])
def test_many_short_sequences_with_weights_labels_and_gaps(chain, startprob):
    rng, lengths = np.random.default_rng(1), [4] * 250
    odds = 0.7 * rng.normal(size=(3, 3, 2)) - [1, 0]
    odds = odds[0] - odds[0, :, None] if chain == "iid" else odds * (1 - np.eye(3))[..., None]
    truth = HMM(Gaussian([-4, 0, 4], [1, 1, 1]), Logit(odds), startprob, chain)
    W = rng.normal(size=1000)
    X, states = truth.sample(lengths, rng, covariates=W)
    X[::17] = np.nan
    given = {"covariates": W, "labels": np.where(rng.random(1000) < 0.1, states, -1)}
    given["sequence_weights"] = rng.integers(3, size=250)
    result = fit(X, lengths, start=truth, **given)
    assert_at_a_maximum(result, X, lengths, **given)
    in_logs = fit(X, lengths, start=truth, log_space=True, **given)
    assert in_logs.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-5)
    path = fit(X, lengths, start=truth, method="vt", **given).model
    given["labels"] = path.decode(X, lengths, **given)[1]
    np.testing.assert_allclose(
        Parameters.of(fit(X, lengths, start=truth, **given).model).vector,
        Parameters.of(path).vector,
        atol=1e-3,
    )


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_vector_autoregressions_with_gaps_and_constraints(kind):
    coefs = np.array([[[0, 1, 0.5, 0.1], [0, 0, 0.2, 0.3]], [[3, 1, 0.1, 0], [-3, 0, 0, 0.4]]])
    truth = HMM(
        Regression("gaussian-full", coefs, 1, covars=[[[1, 0.6], [0.6, 1]]] * 2),
        [[0.9, 0.1], [0.2, 0.8]],
    )
    X, given = twin.simulated(truth, 400)
    X[::23, 0] = np.nan
    options = {"emission": f"gaussian-{kind}", "lags": 1, "shared": "regressors"}
    start = fit(X, n_states=2, startprob="stationary", random_state=0, **options, **given).model
    result = fit(
        X, start=start.replace(coefs=coefs), shared=[1], fixed={"coefs": [(0, 0, 0)]}, **given
    )
    assert_at_a_maximum(result, X, **given)
    found = result.model.emission.coefs
    assert found[0, 0, 0] == 0 and (found[0, :, 1] == found[1, :, 1]).all()
    assert np.isfinite(result.uncertainty().stderr["coefs"]).all()


def test_a_poisson_regression_with_exposure_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    z, exposure = rng.normal(size=200), rng.uniform(1, 500, 200)
    y = rng.poisson(exposure * np.exp(z / 2 - 3))
    theirs = sm.GLM(y, sm.add_constant(z), sm.families.Poisson(), exposure=exposure).fit()
    result = fit(y, n_states=1, emission="poisson", regressors=z, offset=np.log(exposure))
    assert result.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(result.uncertainty().stderr["coefs"].ravel(), theirs.bse, 1e-4)


def test_a_switching_regression_with_covariates_agrees_with_statsmodels():
    truth = twin.switching().replace(
        emission=Regression("gaussian", twin.COEFS[:, :2], covars=[0.5, 1])
    )
    X, given = twin.simulated(truth, 400)
    result = fit(X, start=truth, **given)
    model, errors = result.model, result.uncertainty().stderr

    def theirs(odds, coefs, covars):  # their logits are those of moving to state 0
        return np.r_[
            np.column_stack([-odds[0, 1], odds[1, 0]]).ravel(), coefs[:, 0].T.ravel(), covars[:, 0]
        ]

    terms = {"exog": given["regressors"], "exog_tvtp": sm.add_constant(given["covariates"])}
    peer = sm.tsa.MarkovRegression(X, 2, switching_variance=True, **terms)
    point = theirs(model.transitions.coefs, model.emission.coefs, model.emission.covars)
    assert peer.loglike(point) == pytest.approx(result.log_likelihood, rel=1e-11)
    expected = peer.smooth(point, cov_type="approx")
    ours = theirs(errors["transition_coefs"], errors["coefs"], errors["covars"])
    np.testing.assert_allclose(abs(ours), expected.bse, 1e-3)
    np.testing.assert_allclose(
        model.smooth(X, **given), expected.smoothed_marginal_probabilities, atol=1e-10
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_published_autoregressions(seed):
    common = {"n_states": 2, "emission": "gaussian-tied", "startprob": "stationary"}
    result = fit(fedfunds, lags=1, random_state=seed, **common)
    order = result.model.emission.coefs[:, 0, 1].argsort()
    assert result.log_likelihood == pytest.approx(-264.71069, abs=1e-5)
    errors = result.uncertainty().stderr["coefs"][order, 0]
    np.testing.assert_allclose(errors, [[0.2886657, 0.0337234], [0.1183838, 0.0185031]], 2e-3)
    assert (result.n_parameters, result.n_observations) == (7, len(fedfunds) - 1)
    result = fit(rgnp, lags=4, shared="lags", random_state=seed, **common)
    assert result.log_likelihood == pytest.approx(-180.18436, abs=1e-5)
    assert result.n_parameters == 9 and "coefs[lag4]" in str(result)


def test_the_published_speed_experiment(real_data):
    frame = pd.read_csv(real_data("speed.csv"))
    frame["before"] = frame.groupby("seq")["Pacc"].shift(fill_value=0)
    families = {"rt": "gaussian", "corr": "bernoulli"}
    for covariate, expected in ("Pacc", -247.89151), ("before", -248.97220):
        result = fit(
            frame, n_states=2, by="seq", emission=families, covariates=covariate, random_state=0
        )
        assert result.log_likelihood == pytest.approx(expected, abs=1e-4)
    odds = result.model.transitions.coefs[[0, 1], [1, 0]]
    np.testing.assert_allclose(odds, [[-4.218378, 9.120055], [3.376012, -15.81287]], 2e-3)


@pytest.mark.parametrize("method", ["em", "mle", "vt"])
def test_units_and_origins_do_not_matter(method):
    X, given = twin.simulated(twin.switching(), 600)
    moved = {
        "covariates": 2000 + given["covariates"],
        "regressors": 1e12 + 1e6 * given["regressors"],
    }
    a, b = (
        fit(X, n_states=2, lags=1, method=method, random_state=0, **own) for own in (given, moved)
    )
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(a.model.smooth(X, **given), b.model.smooth(X, **moved), atol=1e-3)
    if method != "vt":
        first, second = a.uncertainty().stderr, b.uncertainty().stderr
        np.testing.assert_allclose(first["coefs"][..., 1], 1e6 * second["coefs"][..., 1], 1e-2)
        slopes = (own["transition_coefs"][..., 1] for own in (first, second))
        np.testing.assert_allclose(*slopes, 1e-2)


@pytest.mark.parametrize("method", ["va1", "va2-joint"])
def test_adjusted_training_takes_the_same_steps_from_any_origin(method):
    truth = HMM(Regression("poisson", [[1, 0.3], [1.9, -0.1]]), Logit(twin.ODDS))
    X, given = twin.simulated(truth, 3000)
    options = {"emission": "poisson", "startprob": "stationary", "method": method}
    a, b = (
        fit(X, n_states=2, random_state=0, **options, **{r: v + origin for r, v in given.items()})
        for origin in (0, 2000)
    )
    assert a.n_iter == b.n_iter and a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-3)
    if method == "va1":
        first, second = a.uncertainty().stderr, b.uncertainty().stderr
        for name in "coefs", "transition_coefs":
            assert np.isfinite(second[name]).all()
            np.testing.assert_allclose(first[name][..., 1], second[name][..., 1], 1e-2)


def test_terms_in_the_gaps_do_not_matter():
    X, given = twin.simulated(twin.switching(), 300)
    X[::10], Z = np.nan, given["regressors"]
    options = {"n_states": 2, "prior": Prior(emission=5), "random_state": 0}
    a, b = (fit(X, regressors=own, **options) for own in (Z, np.where(X == X, Z, -9999)))
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("dwell", [None, "poisson"])
def test_a_product_of_regressions_over_several_sequences(dwell):
    parts = {name: twin.switching(name).emission for name in ("gaussian", "poisson")}
    stays = SemiMarkov([[0, 1], [1, 0]], Poisson([6, 4]))
    truth, lengths = HMM(Product(parts), stays if dwell else Logit(twin.ODDS)), [200, 1, 2, 150]
    X, given = twin.simulated(truth, lengths)
    X[5::31, 0] = np.nan
    options = {"emission": list(parts), "lags": 1, "dwell": dwell, "startprob": "stationary"}
    result = fit(X, lengths, n_states=2, random_state=0, **options, **given)
    assert_at_a_maximum(result, X, lengths, **given)
    assert result.log_likelihood > truth.score(X, lengths, **given)


@pytest.mark.parametrize("chain", ["markov", "iid"])
def test_one_state_is_least_squares_within_each_sequence(chain):
    X, given = twin.simulated(twin.switching(), lengths := [100, 1, 2, 50])
    lagged = pd.Series(X[:, 0]).groupby(np.repeat(range(4), lengths)).shift([1, 2])
    terms = sm.add_constant(np.column_stack([given["regressors"], lagged]))
    expected = sm.OLS(X, terms, missing="drop").fit()
    result = fit(X, lengths, n_states=1, lags=2, chain=chain, **given)
    np.testing.assert_allclose(result.model.emission.coefs[0, 0], expected.params, 1e-8)
    assert result.log_likelihood == pytest.approx(expected.llf) and result.n_parameters == 5


def test_seven_known_states_give_statsmodels_multinomial_logit():
    rng = np.random.default_rng(0)
    odds = 0.5 * rng.normal(size=(7, 7, 2)) * (1 - np.eye(7))[..., None]
    W = rng.normal(size=3000)
    X, states = HMM(Gaussian(range(7), [1] * 7), Logit(odds)).sample(3000, rng, covariates=W)
    result = fit(X, n_states=7, covariates=W, labels=states, random_state=0)
    after = np.flatnonzero(states[:-1] == 0) + 1
    expected = sm.MNLogit(states[after], sm.add_constant(W[after])).fit(disp=False)
    np.testing.assert_allclose(result.model.transitions.coefs[0, 1:], expected.params.T, atol=1e-4)
    errors = result.uncertainty().stderr["transition_coefs"]
    np.testing.assert_allclose(errors[0, 1:], expected.bse.T, 1e-3)


def test_a_mixture_of_crossing_lines_with_weights_that_vary():
    lines = Regression("gaussian", [[0, 2], [0, -2]], covars=[0.2, 0.2])
    truth = HMM(lines, Logit([[[0, 0], [0.5, 1]], [[-0.5, -1], [0, 0]]]), chain="iid")
    X, given = twin.simulated(truth, 500)
    result = fit(X, n_states=2, chain="iid", random_state=0, **given)
    assert result.log_likelihood == pytest.approx(
        fit(X, start=truth, **given).log_likelihood, abs=1e-5
    )
    assert result.n_parameters == 8 and "1 against 0" in str(result)


def test_forbidden_moves_stay_forbidden():
    odds = np.tile([-2.0, 0.5], (3, 3, 1)) * (1 - np.eye(3))[..., None]
    odds[0, 2] = odds[2, 0] = -np.inf, 0
    X, given = twin.simulated(HMM(Gaussian([0, 3, 6], [1, 1, 1]), Logit(odds)), 1500)
    result = fit(X, n_states=3, topology="banded", startprob="stationary", random_state=0, **given)
    assert_at_a_maximum(result, X, **given)
    np.testing.assert_array_equal(np.isinf(result.model.transitions.coefs), np.isinf(odds))
    assert result.n_parameters == 14


@pytest.mark.parametrize("method", ["em", "mle", "vt", "va1"])
def test_separation_gives_finite_coefficients_and_one_warning(method):
    rng = np.random.default_rng(0)
    w = rng.normal(size=300)
    X = 10 * (w > 0) + rng.normal(size=300)
    options = {"n_states": 2, "covariates": w, "method": method, "random_state": 0}
    with pytest.warns(SeparationWarning) as caught:
        result = fit(X, **options)
    assert len(caught) == 1 and np.isfinite(result.model.transitions.coefs).all() and str(result)
    if method == "em":
        fit(X, prior=Prior(transmat=1, emission=1), **options)
        with pytest.warns(SeparationWarning):
            fit(w > 0, n_states=1, emission="bernoulli", regressors=w)


def test_a_prior_gives_the_posterior_mode():
    X, given = twin.simulated(truth := twin.switching(), 200)
    options = {"start": truth, "prior": Prior(transmat=3, emission=2), **given}
    em, direct = fit(X, **options), fit(X, method="mle", **options)
    assert em.history[-1] == pytest.approx(direct.history[-1], abs=1e-4)
    assert em.log_likelihood < fit(X, start=truth, **given).log_likelihood - 0.1


OVERLAPPING = {
    "logit": HMM(Gaussian([0, 2], [1, 1]), Logit(twin.ODDS)),
    "regression": HMM(
        Regression("gaussian", [[0, 1, 0.5], [1.5, 0.3, 0.2]], 1, covars=[1, 1]),
        [[0.9, 0.1], [0.2, 0.8]],
    ),
}


@pytest.mark.parametrize("kind", OVERLAPPING)
def test_va1_comes_near_ems_error_where_vt_is_biased(kind):
    given = twin.simulated(truth := OVERLAPPING[kind], 20_000)[1]
    options = {"random_state": 0, "n_jobs": 1, **given}
    em, vt, va1 = analysis.run_study(truth, ["em", "vt", "va1"], 20_000, 16, **options)
    assert vt["bias"] > 5 * em["error"] and va1["error"] < 1.5 * em["error"]


def test_the_bias_report_foretells_where_vt_ends():
    X, given = twin.simulated(truth := OVERLAPPING["logit"], 200_000)
    report = analysis.viterbi_bias(truth, efficiency=False, random_state=0, n_jobs=1, **given)
    moved = fit(X, start=truth, method="vt", **given).model.transitions.coefs - twin.ODDS
    # The report averages 8 runs that are each two thirds as long as these data.
    rows = [row for row in report.parameters if row["parameter"].startswith("transition_coefs")]
    for row, found in zip(rows, moved[[0, 1], [1, 0]].ravel(), strict=True):
        assert abs(row["iterated"] - found) < 4 * np.sqrt(8) * row["iterated_se"] < abs(found)


@pytest.mark.parametrize("kind", OVERLAPPING)
def test_adjusted_training_removes_the_bias(kind):
    truth = OVERLAPPING[kind]
    X, given = twin.simulated(truth, 30_000)
    best = fit(X, start=truth, **given)
    errors = Parameters.of(truth).layout.flat(best.uncertainty().stderr)

    def distance(method):  # from the maximum, in its standard errors
        found = fit(X, start=truth, method=method, random_state=0, **given).model
        return (
            abs(Parameters.of(found).vector - Parameters.of(best.model).vector)[errors > 0]
            / errors[errors > 0]
        ).max()

    assert distance("vt") > 10
    assert distance("va1") < 3 and distance("va2-joint") < 3


def test_the_bootstrap_agrees_with_the_information():
    X, given = twin.simulated(truth := twin.switching(), 1500)
    result = fit(X, start=truth, shared="lags", **given)
    found = analysis.bootstrap(result, 60, random_state=0, n_jobs=1).stderr
    for name in "coefs", "transition_coefs":  # 60 draws give a spread to within 9%
        np.testing.assert_allclose(found[name], result.uncertainty().stderr[name], 4 * 0.09)


@pytest.mark.parametrize("criterion", ["bic", "held-out"])
def test_selection(criterion):
    X, given = twin.simulated(twin.switching(), 400)
    options = {"criterion": criterion, "folds": 2, "random_state": 0, "n_init": 2}
    found = analysis.select_states(X, n_states=2, lags=1, shared="lags", **options, **given)
    assert found.best.model.n_states == 2
