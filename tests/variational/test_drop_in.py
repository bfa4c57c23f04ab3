"""`hmmvt.vhmm` beside `hmmlearn.vhmm`."""

import inspect
import pickle

import numpy as np
import pytest
from hmmlearn import vhmm as peer
from scipy import stats
from sklearn.base import clone

from hmmvt import HMM, vhmm
from hmmvt.emissions import Categorical, Gaussian
from hmmvt.interop import from_hmmlearn
from tests.models import THREE

LENGTHS = [200, 1, 99]
MEANS = np.array([[0.0, 0], [3, 1], [1, 4]])
POINTS = THREE.replace(emission=Gaussian(MEANS, np.ones((3, 2)))).sample(LENGTHS, 0)[0]
SYMBOLS = THREE.replace(emission=Categorical(0.1 + 0.6 * np.eye(3, 4))).sample(LENGTHS, 0)[0]
KINDS = "full", "tied", "diag", "spherical"


def from_the_same_posteriors(name, X, **arguments):
    once = {n: value for n, value in arguments.items() if n != "params"} | {"n_iter": 1}
    first = getattr(peer, name)(3, random_state=0, **once).fit(X, LENGTHS)
    laws = {n: value for n, value in vars(first).items() if n.endswith("rior_")}
    both = [getattr(own, name)(3, init_params="", **arguments) for own in (vhmm, peer)]
    for estimator in both:
        vars(estimator).update(pickle.loads(pickle.dumps(laws)))
        estimator.transmat_ = first.transmat_  # hmmlearn needs one, even if it is not trained
        estimator.fit(X, LENGTHS)
    return *both, laws


def assert_same_steps(ours, theirs, laws):
    np.testing.assert_allclose(ours.monitor_.history, theirs.monitor_.history, rtol=0, atol=1e-8)
    for name in laws:
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8, 1e-10)


def assert_same_answers(ours, theirs, X):
    assert ours.score(X, LENGTHS) == pytest.approx(theirs.score(X, LENGTHS), abs=1e-8)
    np.testing.assert_array_equal(ours.predict(X, LENGTHS), theirs.predict(X, LENGTHS))
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("params", ["stmc", "tm", "smc", "st"])
def test_gaussians_agree_step_for_step(kind, params):
    found = from_the_same_posteriors(
        "VariationalGaussianHMM", POINTS, covariance_type=kind, params=params, n_iter=12
    )
    assert_same_steps(*found)
    if params == "stmc":
        assert_same_answers(*found[:2], POINTS)
        np.testing.assert_allclose(found[0].covars_, found[1].covars_, 1e-8)
        np.testing.assert_allclose(found[0].means_, found[1].means_, 1e-8)


@pytest.mark.parametrize("params", ["ste", "e", "st"])
def test_symbols_agree_step_for_step(params):
    found = from_the_same_posteriors("VariationalCategoricalHMM", SYMBOLS, params=params, n_iter=25)
    assert_same_steps(*found)
    if params == "ste":
        assert_same_answers(*found[:2], SYMBOLS)


@pytest.mark.parametrize("kind", KINDS)
def test_training_covariances_alone_never_lowers_the_bound(kind):
    ours = vhmm.VariationalGaussianHMM(3, kind, params="stc", random_state=0, n_iter=15, tol=-1)
    assert (np.diff(ours.fit(POINTS + 50).monitor_.history) > -1e-9).all()


@pytest.mark.parametrize("kind", KINDS)
def test_default_priors_are_hmmlearns(kind):
    ours, theirs = (
        own.VariationalGaussianHMM(3, kind, n_iter=1, random_state=0).fit(POINTS)
        for own in (vhmm, peer)
    )
    for name in (name for name in vars(theirs) if name.endswith("_prior_")):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), strict=False)


@pytest.mark.parametrize("name", vhmm.__all__)
def test_the_arguments_are_hmmlearns(name):
    ours, theirs = (inspect.signature(getattr(own, name)).parameters for own in (vhmm, peer))
    assert [(n, p.default) for n, p in ours.items()] == [(n, p.default) for n, p in theirs.items()]


def test_the_bound_of_one_state_is_the_evidence():
    x = POINTS[:12, :1]
    priors = {
        "means_prior": [[1.0]],
        "beta_prior": [2.0],
        "dof_prior": [3.0],
        "scale_prior": [[[4.0]]],
    }
    ours = vhmm.VariationalGaussianHMM(1, **priors).fit(x)
    evidence = stats.multivariate_t(np.ones(12), 4 / 3 * (np.eye(12) + 1 / 2), 3).logpdf(x[:, 0])
    assert ours.lower_bound_ == pytest.approx(evidence, abs=1e-10)
    assert ours.monitor_.history[-1] == pytest.approx(evidence + 6 * np.log(2 * np.pi), abs=1e-10)


def test_a_script_runs_after_changing_its_import():
    truth = HMM(Gaussian([-6, 0, 6], [1, 1, 1]), THREE.transmat)
    X = truth.sample([400] * 3, 0)[0]
    fits = [
        vhmm.VariationalGaussianHMM(K, n_iter=500, random_state=seed).fit(X, [400] * 3)
        for K in (2, 3, 4)
        for seed in range(3)
    ]
    best = max(fits, key=lambda model: model.monitor_.history[-1])
    assert best.n_components == 3 and best.monitor_.converged
    np.testing.assert_allclose(np.sort(best.means_[:, 0]), [-6, 0, 6], atol=4 / 200**0.5)
    assert best.sample(5)[0].shape == (5, 1) and best.get_stationary_distribution().shape == (3,)
    assert pickle.loads(pickle.dumps(best)).score(X) == best.score(X)
    assert clone(best).fit(X, [400] * 3).score(X) == best.score(X)
    symbols = vhmm.VariationalCategoricalHMM(3, random_state=0).fit(SYMBOLS, LENGTHS)
    assert symbols.n_features == 4 and symbols.emissionprob_.shape == (3, 4)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="dof_prior_ must exceed 1"):
        vhmm.VariationalGaussianHMM(2, dof_prior=1).fit(POINTS)
    with pytest.raises(ValueError, match="transmat_prior_ must be positive"):
        vhmm.VariationalGaussianHMM(2, transmat_prior=-1).fit(POINTS)
    estimator = vhmm.VariationalCategoricalHMM(2, init_params="se")
    estimator.transmat_posterior_ = np.ones((3, 3))
    with pytest.raises(ValueError, match=r"transmat_posterior_ must have shape \(2, 2\)"):
        estimator.fit(SYMBOLS)
    with pytest.raises(ValueError, match="not fitted"):
        vhmm.VariationalGaussianHMM(2).score(POINTS)


@pytest.mark.parametrize("library", [vhmm, peer], ids=["ours", "theirs"])
@pytest.mark.parametrize("kind", [*KINDS, "symbols"])
def test_an_estimator_converts_to_the_model_that_it_scores_by(library, kind):
    if kind == "symbols":
        estimator, X = library.VariationalCategoricalHMM(3), SYMBOLS
    else:
        estimator, X = library.VariationalGaussianHMM(3, kind), POINTS
    estimator.set_params(n_iter=3, random_state=0).fit(X)
    assert from_hmmlearn(estimator).score(X) == pytest.approx(estimator.score(X), abs=1e-8)


def test_a_fit_sets_the_number_of_features():
    X = np.random.default_rng(0).normal(size=(50, 3))
    assert vhmm.VariationalGaussianHMM(2, n_iter=2, random_state=0).fit(X).n_features == 3
