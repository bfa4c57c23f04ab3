import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, Prior, fit
from hmmvt.emissions import Categorical, Emission, Gaussian, Poisson
from hmmvt.errors import CollapseWarning, EmptyStateWarning
from hmmvt.parameters.domains import REAL
from tests.families import CASES
from tests.models import APART, THREE

MOVES = [[0.9, 0.1], [0.2, 0.8]]


def test_one_normal_state_has_the_textbook_errors():
    X = np.random.default_rng(0).multivariate_normal([0, 5], [[1, 0.8], [0.8, 2]], 300)
    found = fit(X, n_states=1, emission="gaussian-full").uncertainty(0.9)
    S = np.cov(X.T, ddof=0)
    np.testing.assert_allclose(found.stderr["means"][0], np.sqrt(S.diagonal() / 300), 1e-6)
    expected = np.sqrt((S**2 + np.outer(S.diagonal(), S.diagonal())) / 300)
    np.testing.assert_allclose(found.stderr["covars"][0], expected, 1e-6)
    lower = X.mean(axis=0) - stats.norm.ppf(0.95) * np.sqrt(S.diagonal() / 300)
    np.testing.assert_allclose(found.lower["means"][0], lower, 1e-6)


def test_a_regime_switching_model_agrees_with_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    x = APART.sample(800, 0)[0][:, 0]
    result = fit(x, start=APART)
    theirs = api.tsa.MarkovRegression(x, 2, switching_variance=True)

    def flat(arrays):
        return np.concatenate([arrays[name][:, 0] for name in ("transmat", "means", "covars")])

    expected = theirs.smooth(flat(result.model.parameters), cov_type="approx").bse
    found = result.uncertainty()
    np.testing.assert_allclose(flat(found.stderr), expected, rtol=1e-4)
    dwell = found.stderr["transmat"].diagonal() * result.model.dwell_times**2
    np.testing.assert_allclose(found.stderr["dwell_times"], dwell, rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_errors_match_the_profile_likelihood_in_every_family(name):
    """Holding an entry z standard errors away costs z^2 / 2, here with gaps, labels and weights."""
    truth, lengths, z = HMM(CASES[name].family, MOVES), [500, 700], 0.3
    X, states = truth.sample(lengths, 0)
    X = X.astype(object)
    X[::11] = None
    options = {"labels": np.where(np.arange(1200) % 9, -1, states), "sequence_weights": [2, 1]}
    result = fit(X, lengths, start=truth, method="mle", **options)
    first, value = next(iter(result.model.emission.parameters.items()))
    error, place, losses = result.uncertainty().stderr[first], (0,) * value.ndim, []
    for sign in -1, 1:
        moved = value.copy()
        moved[place] += sign * z * error[place]
        if name in ("categorical", "multinomial"):
            moved[0, 1] -= sign * z * error[place]
        start = result.model.replace(**{first: moved})
        held = fit(X, lengths, start=start, method="mle", fixed={first: [place]}, **options)
        losses.append(result.log_likelihood - held.log_likelihood)
    assert sum(losses) == pytest.approx(z**2, rel=0.01)


@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (1e60, 0), (1, 1e8)])
def test_errors_follow_the_units(scale, shift):
    X = THREE.sample(1000, 0)[0]
    plain = fit(X, start=THREE)
    own = plain.model.emission
    start = plain.model.replace(means=own.means * scale + shift, covars=own.covars * scale**2)
    found, expected = fit(X * scale + shift, start=start).uncertainty(), plain.uncertainty()
    for name, power in ("means", 1), ("covars", 2), ("transmat", 0):
        np.testing.assert_allclose(found.stderr[name], expected.stderr[name] * scale**power, 1e-3)


def test_entries_on_the_boundary_leave_the_others_as_if_they_were_zeros():
    ring = 0.9 * np.eye(3) + 0.1 * np.roll(np.eye(3), 1, axis=1)
    truth = HMM(Poisson([0, 10, 40]), ring, [1, 0, 0])
    X = truth.sample(400, 0)[0]
    expected = fit(X, start=truth).uncertainty()
    start = HMM(Poisson([1e-30, 10, 40]), ring + 1e-50, [0.8, 0.1, 0.1])
    found = fit(X, start=start).uncertainty()
    assert np.isnan(found.stderr["startprob"]).all() and np.isnan(found.stderr["rates"][0])
    assert (np.isnan(found.stderr["transmat"]) == (ring == 0)).all()
    assert (expected.stderr["transmat"][ring == 0] == 0).all()
    for name, part in ("transmat", ring > 0), ("rates", np.s_[1:]), ("weights", ...):
        np.testing.assert_allclose(found.stderr[name][part], expected.stderr[name][part], 1e-5)


def test_intervals_stay_in_the_room_that_held_entries_leave():
    start = HMM(Categorical([[0.5, 0.25, 0.25]]), [[1]])
    found = fit([0, 1, 2, 2, 2], start=start, fixed={"probs": [(0, 0)]}).uncertainty(0.999)
    np.testing.assert_allclose(found.stderr["probs"][0], np.array([0, 1, 1]) * 3**0.5 / 16, 1e-6)
    assert (found.lower["probs"] > 0).all() and (found.upper["probs"] <= 0.5).all()


def test_a_prior_adds_its_information():
    prior = Prior(emission=30, observations=[4])
    result = fit([3, 5] * 5, start=HMM(Poisson([1]), [[1]]), prior=prior)
    assert result.uncertainty().stderr["rates"].item() == pytest.approx(np.sqrt(4 / 40))


def test_what_the_data_do_not_determine_is_nan():
    X = np.random.default_rng(0).normal(size=100)
    with pytest.warns(EmptyStateWarning):
        empty = fit(X, start=HMM.mixture(Gaussian([0, 1e3], [1, 1]), [0.5, 0.5]))
    np.testing.assert_allclose(empty.uncertainty().stderr["means"][:, 0], [X.std() / 10, np.nan])
    with pytest.warns(CollapseWarning):
        collapsed = fit(
            np.r_[X, [50] * 5], start=HMM.mixture(Gaussian([0, 50], [1, 1]), [0.5, 0.5])
        )
    assert np.isnan(collapsed.uncertainty().stderr["covars"][:, 0]).tolist() == [False, True]
    coins = HMM.mixture(Categorical([[0.3, 0.7], [0.6, 0.4]]), [0.5, 0.5])
    assert np.isnan(fit([0, 1, 1] * 30, start=coins).uncertainty().stderr["probs"]).all()


@pytest.mark.parametrize("method", ["em", "mle"])
def test_an_entry_at_its_familys_limit_is_held(method):
    X = np.random.default_rng(0).random(5000)  # lighter tails than any Student-t has
    found = fit(X, n_states=1, emission="student-t", method=method, random_state=0).uncertainty()
    assert np.isnan(found.stderr["dfs"]).all()
    assert found.stderr["locations"].item() == pytest.approx(X.std() / np.sqrt(5000), rel=0.01)


def test_a_family_with_no_gradient():
    class Shifted(Emission):
        domains = {"centres": REAL}

        def log_density(self, X):
            return stats.norm.logpdf(X, self.centres.T)

        def statistics(self, X, weights):
            return {"count": weights.sum(axis=0), "total": X[:, 0] @ weights}

        def update(self, statistics, held):
            return {"centres": statistics["total"] / statistics["count"]}

        def sample(self, states, rng):
            return rng.normal(self.centres[states])

    X = APART.sample(300, 0)[0]
    found = fit(X, start=APART.replace(emission=Shifted(centres=[-2.5, 0]))).uncertainty()
    expected = fit(X, start=APART, fixed="covars").uncertainty()
    np.testing.assert_allclose(found.stderr["centres"], expected.stderr["means"], 1e-5)


def test_models_that_are_no_maximum_are_refused():
    X = APART.sample(2000, 0)[0]
    with pytest.raises(ValueError, match="bootstrap"):
        fit(X, start=APART, method="vt").uncertainty()
    with pytest.raises(ValueError, match="continue the fit"):
        fit(X + 0.5, start=APART, max_iter=1).uncertainty()
