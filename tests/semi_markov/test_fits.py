"""Training semi-Markov models."""

import dask.array as da
import numpy as np
import pytest
from scipy import optimize

from hmmvt import HMM, Prior, analysis, fit
from hmmvt.emissions import Categorical, Gaussian, NegativeBinomial, Poisson, Regression
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.held import held_entries
from hmmvt.transitions import SemiMarkov
from tests.models import THREE, assert_same_model
from tests.semi_markov.twin import JUMPS, LAWS, by_durations, log_densities, three_states

LENGTHS = [12] * 150  # so short that most stays are cut, at one end or both
SWAP = [[0, 1], [1, 0]]
LONG_STAYS = {
    "poisson": Poisson([8, 20, 4]),
    "negative-binomial": NegativeBinomial([8, 20, 4], [0.15, 0.3, 0.2]),
    "free": Categorical([[0, 0, 0.5, 0, 0.5], [0.1, 0.1, 0.1, 0.1, 0.6], [0, 0.2, 0.6, 0.2, 0]]),
}


@pytest.fixture(params=LAWS)
def law(request):
    return request.param


@pytest.fixture(params=[(0.5, 0.2, 0.3), "stationary"], ids=["free", "stationary"])
def truth(request, law):
    return three_states(law, request.param).replace(means=[-3, 0, 3])


def assert_within_errors(result, truth, names):
    errors = result.uncertainty().stderr
    for name in names:
        gap = abs(result.model.parameters[name] - truth.parameters[name])
        assert (gap <= 4 * errors[name]).all(), name


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"method": "mle"}], ids=str)
def test_the_censored_likelihood_is_maximised(truth, options):
    X = truth.sample(LENGTHS, 1)[0]
    result = fit(X, LENGTHS, start=truth, **options)
    chart = Coordinates(result.model, held_entries(result.model, "emission"))
    found = optimize.minimize(
        lambda z: -chart.parameters_at(z).model.score(X, LENGTHS), chart.origin
    )
    assert result.converged and -found.fun - result.log_likelihood < 1e-6
    assert (np.diff(result.history) > -1e-9).all()


@pytest.mark.parametrize("start", [[0.5, 0.5], "stationary"])
def test_a_tail_far_longer_than_the_data_is_exact(start):
    chain = SemiMarkov(SWAP, NegativeBinomial([100, 30], [6, 2]))
    truth = HMM(Gaussian([0, 3], [1, 1]), chain, start)
    lengths = [60] * 200
    X = truth.sample(lengths, 0)[0]
    expected = by_durations(truth, log_densities(truth, X[:60]))[0]
    assert truth.score(X[:60]) == pytest.approx(expected, abs=1e-11)
    result = fit(X, lengths, start=truth, fixed="emission")
    chart = Coordinates(result.model, held_entries(result.model, "emission"))
    found = optimize.minimize(
        lambda z: -chart.parameters_at(z).model.score(X, lengths), chart.origin
    )
    assert result.converged and -found.fun - result.log_likelihood < 1e-6


@pytest.mark.parametrize("method", ["em", "mle"])
def test_a_state_that_is_never_left(law, method):
    X = np.repeat([0, 9], 100) + np.random.default_rng(0).normal(size=200)
    model = fit(X, n_states=2, dwell=law, method=method, random_state=0).model
    np.testing.assert_array_equal(model.decode(X)[1], np.repeat([0, 1], 100))
    assert model.dwell_times[0] == pytest.approx(100, abs=0.01) and model.dwell_times[1] >= 100


def test_a_stay_that_is_cut_short_counts_as_censored():
    """Known states: stays in state 0 of 3 and 5 steps, and one of at least 4."""
    labels = np.repeat([0, 1, 0, 1, 0], [3, 2, 5, 2, 4])
    start = HMM(Gaussian([0, 1], [1, 1]), SemiMarkov(SWAP, Categorical([[0.2] * 5] * 2)), [1, 0])
    chain = fit(labels, start=start, labels=labels, fixed="emission").model.transitions
    np.testing.assert_allclose(chain.dwell.probs[0], [0, 0, 1 / 3, 0, 2 / 3], atol=1e-3)


@pytest.mark.parametrize("law", ["poisson", "negative-binomial"])
def test_standard_errors_invert_the_curvature(truth):
    X = truth.sample(LENGTHS, 2)[0]
    result = fit(X, LENGTHS, start=truth, fixed="emission")
    chart = Coordinates(result.model, held_entries(result.model, "emission"))
    steps = 1e-3 * np.eye(len(chart.origin))

    def at(step):
        return chart.parameters_at(chart.origin + step).model

    def curvature(a, b):
        corners = [s * t * at(s * a + t * b).score(X, LENGTHS) for s in (1, -1) for t in (1, -1)]
        return sum(corners) / 4e-6

    covariance = np.linalg.inv([[-curvature(a, b) for a in steps] for b in steps])
    slopes = np.array([(at(a).dwell_times - at(-a).dwell_times) / 2e-3 for a in steps])
    expected = np.sqrt(np.einsum("ai,ab,bi->i", slopes, covariance, slopes))
    np.testing.assert_allclose(result.uncertainty().stderr["dwell_times"], expected, 1e-4)
    assert all(word in str(result) for word in ("semi-Markov", *truth.transitions.domains))


def test_viterbi_training_ends_at_the_fit_to_its_own_path(truth):
    X = truth.sample(LENGTHS, 1)[0]
    model = fit(X, LENGTHS, start=truth, method="vt").model
    refit = fit(X, LENGTHS, start=model, labels=model.decode(X, LENGTHS)[1])
    assert refit.log_likelihood == pytest.approx(model.decode(X, LENGTHS)[0], abs=1e-6)


def test_laws_are_recovered_from_default_starts(law):
    truth = three_states(LONG_STAYS[law])
    X = truth.sample(6000, 0)[0]
    result = fit(X, n_states=3, dwell=law, random_state=0)
    assert result.converged and result.log_likelihood > truth.score(X)
    if law == "free":  # each probability rests on some 350 stays, which are not seen exactly
        found = result.model.transitions.stay_probabilities(5)
        np.testing.assert_allclose(found, truth.transitions.dwell.probs, atol=8 * 0.5 / 350**0.5)
    else:
        assert_within_errors(result, truth, ["means", *truth.transitions.domains])


def test_bic_prefers_the_right_kind_of_chain():
    for truth, dwell in (THREE, None), (three_states(LONG_STAYS["poisson"]), "poisson"):
        X, kinds = truth.sample(4000, 0)[0], [None, "poisson", "negative-binomial"]
        assert min(kinds, key=lambda d: fit(X, n_states=3, dwell=d, random_state=0).bic) == dwell


def test_the_adjusted_trainers_remove_the_bias_in_the_stays():
    chain = SemiMarkov(SWAP, NegativeBinomial([6, 3], [0.4, 0.5]))
    truth = HMM(Gaussian([0, 1.8], [1, 1]), chain, "stationary")
    X = truth.sample(50_000, 0)[0]
    errors = fit(X, start=truth).uncertainty().stderr["dwell_times"]
    report = analysis.viterbi_bias(truth, iterate=False, random_state=0)
    assert (report.states["path_dwell"] - truth.dwell_times > 6 * errors).all()
    for method in "vt", "va1", "va2-joint":
        stays = fit(X, start=truth, method=method, random_state=0).model.dwell_times
        assert (abs(stays - truth.dwell_times) < 5 * errors).all() == (method != "vt")


def test_a_left_right_chain_ends_in_an_absorbing_state():
    truth = three_states(LONG_STAYS["poisson"], [1, 0, 0], np.eye(3, k=1))
    lengths = [45] * 60
    X = truth.sample(lengths, 0)[0]
    result = fit(X, lengths, n_states=3, topology="left-right", dwell="poisson", random_state=0)
    np.testing.assert_array_equal(result.model.transitions.jumps, np.eye(3, k=1))
    assert result.n_parameters == 8 and "inf" in str(result)
    gaps = abs(result.model.dwell_times[:2] - truth.dwell_times[:2])
    assert (gaps < 4 * result.uncertainty().stderr["dwell_times"][:2]).all()


def test_regressions_switch_with_stays():
    emission = Regression("gaussian", [[0, 1, 0.5], [2, -1, 0.1]], lags=1, covars=[1, 1])
    truth = HMM(emission, SemiMarkov(SWAP, Poisson([10, 5])), [0.5, 0.5])
    Z = np.random.default_rng(0).normal(size=(3000, 1))
    X = truth.sample(3000, 0, regressors=Z)[0]
    result = fit(X, n_states=2, regressors=Z, lags=1, dwell="poisson", random_state=0)
    assert_within_errors(result, truth, ["coefs", "dwell.rates"])


def test_the_published_fit(real_data):
    counts = np.loadtxt(real_data("earthquakes.csv"), delimiter=",", skiprows=1)[:, 1]
    result = fit(counts, n_states=2, emission="poisson", dwell="poisson", random_state=0)
    assert result.log_likelihood == pytest.approx(-349.11892, abs=1e-5)
    np.testing.assert_allclose(result.model.dwell_times, [16.763115, 13.64373], atol=2e-3)


def test_streams_threads_and_checkpoints_give_one_fit(law, tiny_pieces, tmp_path):
    truth = three_states(law)
    X = truth.sample(400, 0)[0]
    options = {"start": truth, "max_iter": 3}
    expected = fit(X, n_jobs=1, **options).model
    assert fit(X, n_jobs=2, **options).model == expected
    assert_same_model(fit(da.from_array(X, chunks=70), **options).model, expected, 1e-9)
    fit(X, start=truth, max_iter=1, checkpoint=tmp_path / "fit.json")
    assert fit(X, checkpoint=tmp_path / "fit.json", **options).model == expected


def test_holding_parts_and_a_prior_on_the_jumps():
    truth = three_states("negative-binomial")
    X = truth.sample(500, 0)[0]
    held = fit(X, start=truth, fixed="dwell", max_iter=3).model.transitions
    assert held.dwell == truth.transitions.dwell and (held.jumps != JUMPS).any()
    found = fit(X, start=truth, prior=Prior(transmat=1e9), max_iter=1).model.transitions
    np.testing.assert_allclose(found.jumps, (1 - np.eye(3)) / 2, atol=500 / 1e9)


def test_a_markov_start_is_given_stays():
    X = THREE.sample(300, 0)[0]
    result = fit(X, start=THREE, dwell="negative-binomial", max_iter=1)
    assert result.history[0] == pytest.approx(THREE.score(X), rel=1e-12)


def test_selection_and_the_bootstrap_take_it():
    X = HMM(Poisson([2, 9]), SemiMarkov(SWAP, Poisson([9, 5]))).sample(600, 0)[0]
    best = analysis.select_states(
        X, n_states=3, emission="poisson", dwell="poisson", random_state=0
    ).best
    assert best.model.n_states == 2
    ours = analysis.bootstrap(best, 40, random_state=0, n_jobs=1).stderr["dwell.rates"]
    np.testing.assert_allclose(ours, best.uncertainty().stderr["dwell.rates"], rtol=4 / 80**0.5)


def test_what_cannot_have_stays_is_refused():
    X = THREE.sample(50, 0)[0]
    with pytest.raises(ValueError, match="dwell must be one of"):
        fit(X, n_states=2, dwell="gamma")
    with pytest.raises(ValueError, match="dwell cannot be combined with covariates"):
        fit(X, n_states=2, dwell="poisson", covariates=X**2)
    with pytest.raises(ValueError, match="a mixture has no stays"):
        fit(X, n_states=2, dwell="poisson", chain="iid")
    with pytest.raises(ValueError, match="dwell has 3 states, but the model has 2"):
        fit(X, n_states=2, dwell=LONG_STAYS["poisson"])


def test_asking_for_a_markov_chain_drops_the_stays():
    truth = three_states("poisson", (0.5, 0.2, 0.3))
    X, plain = truth.sample(300, 0)[0], HMM(truth.emission, truth.transmat, truth.startprob)
    assert fit(X, start=truth, chain="markov").model == fit(X, start=plain).model
