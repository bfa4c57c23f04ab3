"""What the estimators do by themselves: starts, trainers, samples, copies and refusals."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from hmmvt import fit, hmm
from hmmvt.interop import from_hmmlearn
from tests.hmm.pairs import KINDS, assert_same, build, parameters
from tests.hmm.test_agreement import priors


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_from_nothing_is_seeded_and_beats_the_truth(kind):
    truth = build(hmm, kind, K=2, M=2)
    X = truth.sample(1000, 0)[0]
    X.flags.writeable = False
    blank = clone(truth).set_params(init_params=truth.params, random_state=0, n_iter=300, tol=1e-3)
    first = clone(blank).fit(X)
    assert first.score(X) > truth.score(X)
    assert_same(first, blank.fit(X))
    copy = pickle.loads(pickle.dumps(first))
    assert_same(copy, first)
    assert copy.score(X) == first.score(X)


def test_a_given_left_to_right_chain_orders_the_start():
    X = np.repeat([5.0, -3.0, 1.0], 40) + np.random.default_rng(0).normal(0, 0.1, 120)
    model = hmm.GaussianHMM(3, init_params="cm", params="cmt", random_state=0)
    model.startprob_, model.transmat_ = [1, 0, 0], [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    np.testing.assert_array_equal(model.fit(X).predict(X), np.repeat([0, 1, 2], 40))


@pytest.mark.parametrize("method", ["vt", "va1", "va2-joint", "mle"])
def test_method_is_the_native_trainer(method):
    settings = {"method": method, "random_state": 0, "n_iter": 3, "tol": -np.inf, "covars_prior": 0}
    model = build(hmm, "GaussianHMM diag", K=2, d=1, **settings)
    X = model.sample(3000)[0]
    native = fit(X, start=from_hmmlearn(model), method=method, max_iter=3, random_state=0)
    for name, value in from_hmmlearn(model.fit(X)).parameters.items():
        np.testing.assert_allclose(value, native.model.parameters[name], 1e-7, 1e-10)
    assert model.monitor_.iter == native.n_iter


@pytest.mark.parametrize("kind", [k for k in KINDS if k != "PoissonHMM"])
def test_direct_maximisation_finds_the_fixed_point_of_em_under_priors(kind):
    model = build(hmm, kind, n_iter=400, tol=-np.inf, **priors(kind, True))
    X = model.sample(60, 0)[0]
    expected = parameters(model.fit(X))
    model.transmat_ = 0.98 * model.transmat_ + 0.02 / 3
    model.set_params(method="mle", tol=1e-10).fit(X)
    for name, value in parameters(model).items():
        np.testing.assert_allclose(value, expected[name], 1e-3, 1e-3, err_msg=name)


def test_scikit_learn_searches_and_pipelines():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1)) + 8 * (np.arange(600) // 20 % 2)[:, None]
    search = GridSearchCV(hmm.GaussianHMM(random_state=0), {"n_components": [1, 2]}, cv=3).fit(X)
    assert search.best_params_ == {"n_components": 2}
    pipeline = make_pipeline(StandardScaler(), hmm.GaussianHMM(2, random_state=0)).fit(X)
    np.testing.assert_array_equal(pipeline.predict(X), search.predict(X))
    assert repr(search.best_estimator_) == "GaussianHMM(n_components=2, random_state=0)"


def test_changed_arguments_reach_the_monitor():
    model = build(hmm, "PoissonHMM").set_params(tol=-np.inf, n_iter=40)
    assert model.fit(model.sample(100, 0)[0]).monitor_.iter == 40


def test_the_model_is_rebuilt_only_after_a_change():
    model = build(hmm, "GaussianHMM tied")
    first = model._model()
    model.predict(model.sample(5, 0, currstate=1)[0])
    assert model._model() is first
    model.means_[0, 0] += 1
    assert model._model() is not first


def test_sampling():
    model = build(hmm, "CategoricalHMM", random_state=3)
    assert {model.sample(2, seed, currstate=np.int64(2))[1][0] for seed in range(20)} == {2}
    np.testing.assert_array_equal(model.sample(50)[0], model.sample(50, 3)[0])
    stream = np.random.RandomState(0)
    assert (model.sample(50, stream)[0] != model.sample(50, stream)[0]).any()
    assert set(build(hmm, "MultinomialHMM").sample(9)[0].sum(axis=1)) == {7}


def test_impossible_data_score_minus_infinity():
    model = build(hmm, "CategoricalHMM")
    model.emissionprob_ = [[1, 0]] * 3
    assert model.score([[1], [0]]) == -np.inf
    for method in model.decode, model.score_samples:
        with pytest.warns(RuntimeWarning, match="step 0"):
            assert method([[1], [0]])[0] == -np.inf


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("GaussianHMM diag", {"covars_": np.ones((3, 2, 2))}, r"shape \(K, d\)"),
        ("GaussianHMM diag", {"covars_": -np.ones((3, 2))}, "positive"),
        ("GaussianHMM spherical", {"covars_": [[1, 2]] * 3}, "one variance"),
        ("GaussianHMM full", {"n_components": 2}, "n_components is 2"),
        ("GaussianHMM full", {"means_weight": -1}, "means_weight must be at least 0"),
        ("GMMHMM diag", {"n_mix": 2}, "n_mix is 2"),
        ("PoissonHMM", {"method": "gibbs"}, "method must be one of"),
        ("PoissonHMM", {"transmat_prior": [1, 2]}, "transmat_prior must fit"),
        ("PoissonHMM", {"transmat_prior": 0.5, "method": "mle"}, "no maximum"),
        ("PoissonHMM", {"transmat_": np.zeros((3, 3))}, "must sum to 1"),
        ("CategoricalHMM", {"n_features": 9}, "n_features is 9"),
    ],
)
def test_refusals(kind, changes, message):
    model = build(hmm, kind)
    X = model.sample(30, 0)[0]
    with pytest.raises(ValueError, match=message):
        for name, value in changes.items():
            setattr(model, name, value)
        model.fit(X)


def test_an_unfitted_estimator_says_so():
    with pytest.raises(NotFittedError, match="not fitted"):
        hmm.GaussianHMM().score([[0.0]])


def test_it_needs_neither_peer_and_is_not_imported_unasked():
    script = """
import sys
sys.modules.update(sklearn=None, hmmlearn=None)
import hmmvt
assert "hmmvt.hmm" not in sys.modules
from hmmvt import hmm, interop
model = hmm.PoissonHMM(2, random_state=0).fit([[1], [2], [30], [33]])
interop.to_hmmlearn(interop.from_hmmlearn(model))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "the 'hmmlearn' extra" in done.stderr.splitlines()[-1]
