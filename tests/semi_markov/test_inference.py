"""Scores, posteriors, paths and forecasts of semi-Markov models."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from hmmvt import HMM, analysis, fit, interop, load
from hmmvt.emissions import Categorical, Gaussian, NegativeBinomial, Poisson, Regression
from hmmvt.errors import ImpossibleDataError, NoStationaryLawError
from hmmvt.transitions import SemiMarkov
from tests.models import THREE
from tests.semi_markov import twin
from tests.semi_markov.twin import JUMPS, LAWS, MEANS, log_densities, three_states

SHAPES = {
    "free start": {},
    "stationary": {"start": "stationary"},
    "ring": {"start": "stationary", "jumps": np.roll(np.eye(3), 1, axis=1)},
    "absorbing": {"start": [0.8, 0.2, 0], "jumps": [[0, 0.9, 0.1], [0, 0, 1], [0, 0, 0]]},
}


@pytest.fixture(params=LAWS)
def law(request):
    return request.param


@pytest.fixture(params=SHAPES)
def model(request, law):
    return three_states(law, **SHAPES[request.param])


def test_inference_agrees_with_enumeration(model):
    lengths = [6, 1, 5]
    X = model.sample(lengths, 0)[0]
    X[2] = np.nan
    tables = np.split(log_densities(model, X), np.cumsum(lengths)[:-1])
    found = [twin.all_paths(model, table) for table in tables]
    scores = [logsumexp(own) for _, own in found]
    np.testing.assert_allclose(model.score_sequences(X, lengths), scores, rtol=1e-12)
    weighted = model.score(X, lengths, sequence_weights=[2, 0, 0.5])
    assert weighted == pytest.approx(np.dot(scores, [2, 0, 0.5]), rel=1e-12)
    posterior = np.vstack([twin.marginals(*own, 3) for own in found])
    np.testing.assert_allclose(model.smooth(X, lengths), posterior, atol=1e-12)
    best, path = model.decode(X, lengths)
    assert best == pytest.approx(sum(own.max() for _, own in found), rel=1e-12)
    for own, (paths, scores) in zip(np.split(path, np.cumsum(lengths)[:-1]), found, strict=True):
        assert scores[(paths == own).all(axis=1)] == pytest.approx(scores.max(), rel=1e-12)


def assert_like_the_twin(model, X):
    table = log_densities(model, X)
    score, log_filter = twin.by_durations(model, table)
    assert model.score(X) == pytest.approx(score, rel=1e-12, abs=1e-9)
    np.testing.assert_allclose(model.filter(X), np.exp(log_filter), atol=1e-9)
    best, path = model.decode(X)
    assert best == pytest.approx(twin.by_durations(model, table, np.max)[0], rel=1e-12)
    assert twin.path_scores(model, table, [path])[0] == pytest.approx(best, rel=1e-12)


def test_pieces_join_exactly(model, request):
    X = model.sample(230, 1)[0]
    whole, step = model.smooth(X), fit(X, start=model, max_iter=1).model
    request.getfixturevalue("tiny_pieces")
    assert_like_the_twin(model, X)
    np.testing.assert_allclose(model.smooth(X), whole, atol=1e-11)
    for name, value in fit(X, start=model, max_iter=1).model.parameters.items():
        np.testing.assert_allclose(value, step.parameters[name], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("start", [(0.5, 0.2, 0.3), "stationary"])
@pytest.mark.parametrize("separation", [0.3, 3, 30])
@pytest.mark.parametrize("law", ["poisson", "negative-binomial"])
def test_a_stay_far_longer_than_the_law_expects(law, separation, start):
    model = three_states(law, start).replace(means=separation * MEANS)
    states = np.repeat([0, 2, 0, 1, 2], [150, 3, 700, 2, 200])
    X = model.emission.sample(states, np.random.default_rng(0))
    assert_like_the_twin(model, X)
    posterior = model.smooth(X)
    np.testing.assert_allclose(posterior.sum(axis=1), 1, rtol=1e-9)
    for step in 100, 500:  # a posterior is the share of the likelihood that goes through a state
        labels = np.where(np.arange(len(X)) == step, 0, -1)
        share = np.exp(model.score(X, labels=labels) - model.score(X))
        assert posterior[step, 0] == pytest.approx(share, abs=1e-9)


def test_stays_in_the_thousands():
    chain = SemiMarkov([[0, 1], [1, 0]], NegativeBinomial([1500, 1000], [0.05, 0.02]))
    model = HMM(Gaussian([0, 0.3], [1, 1]), chain, [1, 0])
    assert_like_the_twin(model, model.sample(3000, 0)[0])


@pytest.mark.parametrize("start", [[0.2, 0.5, 0.3], "stationary"])
def test_a_negative_binomial_of_size_one_is_the_markov_chain(start):
    markov = THREE.replace(startprob=start)
    stay = markov.transmat.diagonal()
    jumps = (markov.transmat - np.diag(stay)) / (1 - stay)[:, None]
    chain = SemiMarkov(jumps, NegativeBinomial(stay / (1 - stay), np.ones(3)))
    model, X = markov.replace(transmat=chain), markov.sample(70_000, 0)[0]
    np.testing.assert_allclose(model.transmat, markov.transmat, rtol=1e-14)
    assert model.score(X) == pytest.approx(markov.score(X), rel=1e-13)
    np.testing.assert_allclose(model.smooth(X), markov.smooth(X), atol=1e-10)
    np.testing.assert_array_equal(model.decode(X)[1], markov.decode(X)[1])
    for kind in "forecast", "ordinary":
        ours, theirs = (analysis.pseudo_residuals(m, X[:500], kind=kind) for m in (model, markov))
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def assert_drawn_from(draws, paths, scores):
    codes = 3 ** np.arange(paths.shape[1])[::-1]
    counts, expected = (
        np.bincount(draws @ codes, minlength=len(paths)),
        softmax(scores) * len(draws),
    )
    assert not counts[expected == 0].any()
    common = expected > 5
    pooled = [np.append(own[common], own[~common].sum() + 5) for own in (counts, expected)]
    assert stats.chisquare(*pooled).pvalue > 1e-4


def test_sampled_states_follow_the_law(model):
    states = model.sample([5] * 20_000, 0)[1].reshape(-1, 5)
    assert_drawn_from(states, *twin.all_paths(model, np.zeros((5, 3))))


def test_a_path_goes_on_from_a_stay_of_known_age(law):
    model, rng = three_states(law), np.random.default_rng(0)
    paths, scores = twin.all_paths(model, np.zeros((5, 3)))
    later = (paths[:, :2] == 1).all(axis=1)
    ends = np.array([0, 3])
    draws = [model.transitions.sample_path(model.startprob, ends, rng, 1, 2) for _ in range(1500)]
    assert_drawn_from(np.array(draws), paths[later, 2:], scores[later])


def test_sampled_paths_follow_the_posterior(model):
    X = model.sample(5, 3)[0] / 2
    draws = analysis.sample_paths(model, X, n_paths=4000, random_state=0)
    assert_drawn_from(draws, *twin.all_paths(model, log_densities(model, X)))


def test_forecasts_and_the_online_filter_know_the_age_of_the_stay(model, tiny_pieces):
    lengths = [100, 3, 47]
    X = model.sample(lengths, 0)[0]
    parts = np.split(X, np.cumsum(lengths)[:-1])
    tables = [np.vstack([log_densities(model, part), np.zeros((6, 3))]) for part in parts]
    laws = [np.exp(twin.by_durations(model, table)[1]) for table in tables]
    ahead = analysis.forecast(model, X, lengths, horizon=6).states
    np.testing.assert_allclose(ahead, np.vstack([own[-6:] for own in laws]), atol=1e-11)
    online = analysis.OnlineFilter(model)
    found = np.vstack([online.update(piece) for piece in np.split(parts[0], [1, 2, 40])])
    np.testing.assert_allclose(found, laws[0][:-6], atol=1e-11)


def test_an_autoregression_is_forecast_along_its_stays():
    """Stays of exactly three steps, so that the states ahead are certain."""
    chain = SemiMarkov([[0, 1], [1, 0]], Categorical([[0, 0, 1]] * 2))
    emission = Regression("gaussian", [[0, 0.5], [10, 0.2]], lags=1, covars=[1, 1])
    mean = analysis.forecast(HMM(emission, chain, [1, 0]), [1.0, 4.0], horizon=3).mean[:, 0]
    np.testing.assert_allclose(mean, [2, 10.4, 12.08], atol=4 * 1.1 / np.sqrt(20_000))


def test_residuals_are_normal_under_the_model(law):
    model = three_states(law)
    residuals = analysis.pseudo_residuals(model, model.sample(20_000, 0)[0])[:, 0]
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 4 / np.sqrt(20_000)


def test_files_pickles_and_renumbering(model, tmp_path):
    model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))
    X = model.sample(50, 0)[0]
    np.testing.assert_allclose(model.reorder([2, 0, 1]).smooth(X), model.smooth(X)[:, [2, 0, 1]])


def test_the_published_likelihood(real_data):
    counts = np.loadtxt(real_data("earthquakes.csv"), delimiter=",", skiprows=1)[:, 1]
    model = HMM(Poisson([15, 26]), SemiMarkov([[0, 1], [1, 0]], Poisson([4, 2])), [0.5, 0.5])
    assert model.score(counts) == pytest.approx(-367.76548140, abs=5e-9)


def test_a_one_on_the_diagonal_is_an_absorbing_state():
    chain = SemiMarkov([[0, 1], [0, 1]], Poisson([3, 3]))
    assert chain == SemiMarkov([[0, 1], [0, 0]], Poisson([3, 3]))
    assert chain.mean_stays().tolist() == [4, np.inf]


def test_mistakes_are_named():
    poisson = LAWS["poisson"]
    with pytest.raises(ValueError, match=r"0 on the diagonal.*jumps\[0, 0\] is 0.9"):
        SemiMarkov(THREE.transmat, poisson)
    with pytest.raises(ValueError, match="row 1 of jumps must sum to 1"):
        SemiMarkov([[0, 1], [0.5, 0]], Poisson([1, 1]))
    with pytest.raises(ValueError, match=r"jumps must have shape \(3, 3\)"):
        SemiMarkov([[0, 1], [1, 0]], poisson)
    with pytest.raises(TypeError, match="dwell must be a Poisson"):
        SemiMarkov(JUMPS, THREE.emission)
    with pytest.raises(ValueError, match=r"state 1 has a mean stay of 1,000,001 .* at most 50,000"):
        SemiMarkov(JUMPS, Poisson([1, 1e6, 1]))
    with pytest.raises(NoStationaryLawError):
        three_states("poisson", "stationary", SHAPES["absorbing"]["jumps"])
    with pytest.raises(ImpossibleDataError):
        three_states("free").decode(np.zeros(9), labels=[0] * 9)
    with pytest.raises(ValueError, match="hmmlearn has no SemiMarkov chain"):
        interop.to_hmmlearn(three_states("poisson"))
