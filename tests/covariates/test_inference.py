"""Scores, posteriors and paths under covariates and regressions, against slow twins."""

import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, analysis
from hmmvt.emissions import Bernoulli, Gaussian, Product, Regression
from hmmvt.errors import ExplosiveError, ExplosiveWarning
from hmmvt.transitions import Logit
from tests.covariates import twin

MEANS = [-1.5, 0, 1.5]


def three_states(kind, startprob):
    coefs = np.random.default_rng(0).normal(size=(3, 3, 3))
    if kind == "iid":
        coefs = coefs[0] - coefs[0, :, None]
    coefs[np.diag_indices(3)] = 0
    if kind == "forbidden":
        coefs[0, 2, 0] = coefs[2, 1, 0] = -np.inf
    return HMM(
        Gaussian(MEANS, [1, 1, 1]), Logit(coefs), startprob, "iid" if kind == "iid" else None
    )


@pytest.mark.parametrize("log_space", [False, True])
@pytest.mark.parametrize("startprob", ["stationary", [0.7, 0.3, 0]])
@pytest.mark.parametrize("kind", ["markov", "forbidden", "iid"])
def test_a_logit_agrees_with_enumeration(kind, startprob, log_space):
    model, lengths = three_states(kind, startprob), [6, 1, 5]
    X, given = twin.simulated(model, lengths)
    score, posteriors, best = 0, [], []
    for rows in np.split(np.arange(12), [6, 7]):
        table = stats.norm.logpdf(X[rows], MEANS)
        paths, chances = twin.every_path(model, given["covariates"][rows], table)
        score += np.log(chances.sum())
        posteriors += list(np.tensordot(chances, np.eye(3)[paths], 1) / chances.sum())
        best += list(paths[chances.argmax()])
    given["log_space"] = log_space
    assert model.score(X, lengths, **given) == pytest.approx(score, rel=1e-12)
    np.testing.assert_allclose(model.smooth(X, lengths, **given), posteriors, atol=1e-12)
    assert model.decode(X, lengths, **given)[1].tolist() == best


@pytest.mark.parametrize("family", twin.LAWS)
def test_each_family_agrees_with_scipy(family):
    model = twin.switching(family)
    X, given = twin.simulated(model, 300)
    X = np.where(np.arange(300)[:, None] % 37 == 5, np.nan, X)
    table = twin.log_densities(family, X, given["regressors"])
    score, filtered, posterior = twin.forward_backward(model, given["covariates"], table)
    assert model.score(X, **given) == pytest.approx(score, rel=1e-12)
    np.testing.assert_allclose(model.filter(X, **given), filtered, atol=1e-11)
    np.testing.assert_allclose(model.smooth(X, **given), posterior, atol=1e-11)


@pytest.mark.parametrize("family", twin.LAWS)
def test_residuals_of_a_models_own_draws_are_normal(family):
    model = twin.switching(family)
    X, given = twin.simulated(model, 4000)
    residuals = analysis.pseudo_residuals(model, X, random_state=0, **given)[:, 0]
    assert np.isnan(residuals[0]) and stats.kstest(residuals[1:], "norm").pvalue > 1e-4


@pytest.mark.parametrize("log_space", [False, True])
def test_tiles_and_blocks_change_nothing(request, tmp_path, log_space):
    model = twin.switching()
    X, given = twin.simulated(model, 500)
    table = twin.log_densities("gaussian", X, given["regressors"])
    score, _, posterior = twin.forward_backward(model, given["covariates"], table)
    best = model.decode(X, **given)
    request.getfixturevalue("tiny_pieces")
    np.save(tmp_path / "x.npy", X)
    for data in X, np.load(tmp_path / "x.npy", mmap_mode="r"):
        assert model.score(data, **given, log_space=log_space) == pytest.approx(score, rel=1e-11)
        found = model.smooth(data, **given, log_space=log_space)
        np.testing.assert_allclose(found, posterior, atol=1e-10)
        np.testing.assert_array_equal(model.decode(data, **given)[1], best[1])


def test_extreme_log_odds_stay_exact():
    model = HMM(Gaussian([0, 100], [1, 1]), Logit(twin.ODDS), [1, 0])
    expected = 2 * stats.norm.logpdf(0) - 2002
    assert model.score([0, 100], covariates=[0, -2000]) == pytest.approx(expected, rel=1e-12)


def test_zero_slopes_give_the_plain_model():
    plain = HMM(Gaussian([0, 2], [1, 2]), [[0.9, 0.1], [0.2, 0.8]])
    chain = Logit([[[0, 0], [np.log(1 / 9), 0]], [[np.log(1 / 4), 0], [0, 0]]])
    model = HMM(Regression("gaussian", [[0, 0], [2, 0]], covars=[1, 2]), chain)
    X, given = twin.simulated(model, 500)
    assert model.score(X, **given) == pytest.approx(plain.score(X), rel=1e-13)
    np.testing.assert_array_equal(model.decode(X, **given)[1], plain.decode(X)[1])


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_a_vector_autoregression_with_gaps(kind):
    rng = np.random.default_rng(0)
    covars = {"full": [[[1, 0.5], [0.5, 2]]], "tied": [[1, 0.5], [0.5, 2]], "diag": [[1, 2]]}
    coefs = 0.2 * rng.normal(size=(1, 2, 6))
    emission = Regression(f"gaussian-{kind}", coefs, 2, covars=covars.get(kind, [2.0]))
    model = HMM(emission, [[1.0]])
    X, given = twin.simulated(model, 40)
    X[10, 0] = np.nan
    expected, covariance = 0, emission._base.covariances[0]
    for t in set(range(2, 40)) - {11, 12}:
        mean, seen = coefs[0] @ np.r_[1, given["regressors"][t], X[t - 1], X[t - 2]], X[t] == X[t]
        expected += stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(
            X[t, seen]
        )
    assert model.score(X, **given) == pytest.approx(expected, rel=1e-12)


def test_the_parts_of_a_product_have_their_own_lags_and_offsets():
    counts = Regression("poisson", [[0.1, 0.5]], offset=True)
    parts = [Bernoulli([0.3]), Regression("gaussian", [[1, 0.5]], 1, covars=[2]), counts]
    model, rng = HMM(Product(parts), [[1.0]]), np.random.default_rng(0)
    z, offset = rng.normal(size=(2, 30))
    X = model.sample(30, 0, regressors=z, offset=offset)[0]
    expected = stats.bernoulli.logpmf(X[:, 0], 0.3).sum()
    expected += stats.norm.logpdf(X[1:, 1], 1 + X[:-1, 1] / 2, np.sqrt(2)).sum()
    expected += stats.poisson.logpmf(X[:, 2], np.exp(0.1 + z / 2 + offset)).sum()
    assert model.score(X, regressors=z, offset=offset) == pytest.approx(expected, rel=1e-12)


def test_sampled_paths_and_ordinary_residuals_follow_the_posterior():
    model = three_states("forbidden", "stationary")
    X, given = twin.simulated(model, 4)
    table = stats.norm.logpdf(X, MEANS)
    chances = twin.every_path(model, given["covariates"], table)[1]
    drawn = analysis.sample_paths(model, X, n_paths=4000, random_state=0, **given)
    counts, expected = (
        np.bincount(drawn @ [27, 9, 3, 1], minlength=81),
        4000 * chances / chances.sum(),
    )
    assert (abs(counts - expected) <= 5 * np.sqrt(expected) + 2 * (expected > 0)).all()
    others = twin.forward_backward(model, given["covariates"], table)[2] / np.exp(table)
    uniform = (others * stats.norm.cdf(X, MEANS)).sum(axis=1) / others.sum(axis=1)
    found = analysis.pseudo_residuals(model, X, kind="ordinary", **given)
    np.testing.assert_allclose(found[:, 0], stats.norm.ppf(uniform), atol=1e-10)


def test_the_online_filter_remembers_its_lags():
    model = HMM(
        Regression("gaussian", 0.3 * np.arange(-4, 4).reshape(2, 4) / 4, 2, covars=[1, 2]),
        Logit(twin.ODDS),
    )
    X, given = twin.simulated(model, 30)
    online = analysis.OnlineFilter(model)
    rows = [online.step(X[t], **{role: own[t] for role, own in given.items()}) for t in range(5)]
    rows += list(online.update(X[5:], **{role: own[5:] for role, own in given.items()}))
    np.testing.assert_allclose(rows, model.filter(X, **given), atol=1e-12)
    assert online.log_likelihood == pytest.approx(model.score(X, **given), rel=1e-12)


def test_forecasts_given_the_future():
    model = twin.switching()
    X, given = twin.simulated(model, 20)
    future = {"covariates": [[1.0], [-1], [2]], "regressors": [[0.5], [2], [-1]]}
    found = analysis.forecast(model, X, future=future, **given)
    moves = twin.matrices(twin.ODDS, np.array(future["covariates"]))
    first, mean, spread = model.filter(X, **given)[-1] @ moves[0], np.zeros(3), []
    for path in np.ndindex(2, 2, 2):
        chance = first[path[0]] * moves[1][path[:2]] * moves[2][path[1:]]
        level, variance = X[-1, 0], 0
        for step, k in enumerate(path):
            level = twin.COEFS[k] @ [1, future["regressors"][step][0], level]
            variance = twin.COEFS[k, 2] ** 2 * variance + [0.5, 1][k]
            mean[step] += chance * level
            spread.append(chance * stats.norm.cdf(found.upper[step, 0], level, np.sqrt(variance)))
    np.testing.assert_allclose(found.states[1], first @ moves[1], rtol=1e-12)
    np.testing.assert_allclose(found.mean[:, 0], mean, rtol=1e-12)
    below = np.reshape(spread, (8, 3)).sum(axis=0)
    assert abs(below[0] - 0.975) < 1e-12 and abs(below - 0.975).max() < 4 * np.sqrt(0.025 / 20_000)
    with pytest.raises(ValueError, match="pass future="):
        analysis.forecast(model, X, **given)


def test_the_matrix_and_the_law_at_given_covariates():
    model, W = three_states("forbidden", "stationary"), np.array([[0.0, 1], [2, -1]])
    expected = twin.matrices(model.transitions.coefs, W)
    np.testing.assert_allclose(model.transmat_at(W), expected, rtol=1e-12)
    np.testing.assert_allclose(model.stationary_at(W), list(map(twin.stationary, expected)), 1e-12)


def test_an_explosive_autoregression_says_so():
    model = HMM(Regression("gaussian", [[0, 1.1]], 1, covars=[1]), [[1.0]])
    with pytest.warns(ExplosiveWarning):
        model.sample(50, 0)
    with pytest.raises(ExplosiveError, match="explosive"):
        model.sample(50_000, 0)
    model.replace(coefs=[[0, 1.0]]).sample(5000, 0)
