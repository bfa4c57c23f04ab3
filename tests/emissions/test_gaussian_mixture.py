import warnings

import numpy as np
import pytest

from hmmvt import HMM, fit
from hmmvt.emissions import Gaussian, GaussianMixture
from hmmvt.errors import FitWarning
from tests.families import CASES

KINDS = ["diag", "spherical", "full", "tied"]


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_hmmlearn(kind):
    hmm = pytest.importorskip("hmmlearn.hmm")
    family = CASES[f"gaussian-mixture-{kind}"].family
    model = HMM(family, [[0.8, 0.2], [0.3, 0.7]], [0.6, 0.4])
    peer = hmm.GMMHMM(2, 2, covariance_type=kind)
    peer.startprob_, peer.transmat_ = model.startprob, model.transmat
    peer.means_, peer.covars_, peer.weights_ = family.means, family.covars, family.mixing
    X, lengths = model.sample([300, 1, 99], random_state=0)[0], [300, 1, 99]
    assert model.score(X, lengths) == pytest.approx(peer.score(X, lengths), rel=1e-12)
    np.testing.assert_array_equal(model.decode(X, lengths)[1], peer.predict(X, lengths))
    np.testing.assert_allclose(model.smooth(X, lengths), peer.predict_proba(X, lengths), atol=1e-10)


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
@pytest.mark.parametrize("kind", KINDS)
def test_seven_points_give_a_finite_and_repeatable_fit(kind, method):
    X, name = [0, 0.1, 0.2, 0.3, 50, 0.15, 0.25], f"gaussian-mixture-{kind}"
    options = {"n_states": 2, "n_init": 2, "max_iter": 50, "random_state": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("error", RuntimeWarning)
        first, second = (fit(X, emission=name, method=method, **options) for _ in range(2))
    assert np.isfinite(first.log_likelihood) and first.model == second.model


def test_the_default_start_parts_the_components_of_remote_states():
    means = np.array([[0, 5, 10], [1000, 1005, 1010]])
    truth = GaussianMixture(means, np.ones((2, 3)), np.full((2, 3), 1 / 3))
    X = HMM(truth, [[0.9, 0.1], [0.1, 0.9]]).sample(1800, random_state=0)[0]
    found = fit(X, n_states=2, emission="gaussian-mixture-3", random_state=0).model.emission
    np.testing.assert_allclose(np.sort(found.means[..., 0]), means, atol=4 / np.sqrt(250))


@pytest.mark.parametrize("kind", KINDS)
def test_a_component_without_data_keeps_its_values(kind):
    family = CASES[f"gaussian-mixture-{kind}"].family
    X = HMM.mixture(family, [0.5, 0.5]).sample(200, random_state=0)[0]
    means = family.means.copy()
    means[0, 1] = 1e4
    start = HMM.mixture(family.replace(means=means), [0.5, 0.5])
    found = fit(X, start=start, max_iter=3).model.emission
    assert found.mixing[0].tolist() == [1, 0] and found.means[0, 1].tolist() == [1e4, 1e4]


def test_spherical_states_are_sampled_with_their_own_variances():
    truth = Gaussian([[0, 0], [20, 0], [0, 20]], [0.25, 1, 4], "spherical")
    X = HMM.mixture(truth, [0.3, 0.3, 0.4]).sample(600, random_state=0)[0]
    model = fit(X, n_states=3, emission="gaussian-spherical", random_state=0).model
    np.testing.assert_allclose(np.sort(model.emission.covars), truth.covars, rtol=4 / np.sqrt(180))
    X, states = model.sample(40_000, random_state=1)
    for state, variance in enumerate(model.emission.covars):
        own = X[states == state]
        np.testing.assert_allclose(own.var(axis=0), variance, rtol=4 * np.sqrt(2 / len(own)))


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"\(2, 3, 1\).*covars.*\(K, M, d\).*\(3, 2\)"):
        GaussianMixture(np.zeros((2, 3)), np.ones((3, 2)), np.full((2, 3), 1 / 3))
