"""The classifier gives Bayes' rule on one fit for each class, and is a scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from hmmvt import HMM, fit
from hmmvt.estimators import HMMClassifier
from hmmvt.interop import to_hmmlearn
from tests.panels.examples import QUICK, STICKY, gaussian

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = {"slow": HMM(gaussian(0, 4), STICKY), "fast": HMM(gaussian(0, 4), QUICK)}


@pytest.fixture(scope="module")
def data():
    """The classes differ only in the order of their values."""
    y = np.array(["slow", "fast", "slow"] * 20)
    return [TRUTH[name].sample(60 + i, i)[0] for i, name in enumerate(y)], y


def test_it_is_bayes_rule_on_one_fit_for_each_class(data):
    X, y = data
    classifier = HMMClassifier(2, smoothing=0, tol=None, random_state=0).fit(X, y)
    assert classifier.classes_.tolist() == ["fast", "slow"]
    heads, scores = [sequence[:4] for sequence in X], []
    for name in classifier.classes_:
        model = fit([s for s, c in zip(X, y, strict=True) if c == name], n_states=2).model
        scores.append(model.score_sequences(heads) + np.log(np.mean(y == name)))
    assert_allclose(classifier.predict_proba(heads), softmax(scores, axis=0).T, atol=1e-3)
    assert classifier.score(X, y) == 1
    even = clone(classifier).set_params(priors="uniform", n_jobs=1).fit(X, y)
    assert even.models_ == classifier.models_
    odds = np.diff(even.predict_log_proba(heads) - classifier.predict_log_proba(heads))
    assert_allclose(odds, -np.log(2))


def test_pipelines_searches_and_cross_validation(data):
    X, y = data
    shifted = FunctionTransformer(lambda sequences: [s + 100 for s in sequences])
    pipeline = make_pipeline(shifted, HMMClassifier(random_state=0, n_init=1))
    search = GridSearchCV(pipeline, {"hmmclassifier__n_states": [1, 2]}, cv=2, error_score="raise")
    assert search.fit(X, y).best_params_ == {"hmmclassifier__n_states": 2}
    classifier = HMMClassifier(2, random_state=np.random.RandomState(0), n_init=1)
    assert is_classifier(classifier)
    assert cross_val_score(classifier, X, y, cv=2, scoring="roc_auc").tolist() == [1, 1]
    copy = pickle.loads(pickle.dumps(classifier.fit(X, y)))
    assert (copy.predict_proba(X) == classifier.predict_proba(X)).all()


def test_every_form_of_the_sequences(data):
    cube, y = np.array([sequence[:60] for sequence in data[0]]), data[1]
    ragged = np.empty(len(cube), object)
    ragged[:] = list(cube)
    frames = [pd.DataFrame(sequence, columns=["x"]) for sequence in cube]
    forms = list(cube), cube[..., 0], cube.tolist(), cube[..., 0].tolist(), ragged, frames
    classifier = HMMClassifier(2, random_state=0, n_init=1)
    expected = classifier.fit(cube, y).predict_log_proba(cube)
    for X in (*forms, pd.Series(ragged, index=np.arange(60)[::-1])):
        assert_allclose(clone(classifier).fit(X, pd.Series(y)).predict_log_proba(X), expected)
    padded = np.pad(cube, ((0, 0), (0, 5), (0, 0)), constant_values=np.nan)
    assert_allclose(classifier.predict_log_proba(padded), expected, atol=1e-10)


def test_a_weight_is_a_number_of_copies(data):
    X, y = data[0][:12], data[1][:12]
    counts = np.arange(12) % 4
    copies, classifier = np.arange(12).repeat(counts), HMMClassifier(2, smoothing=0, tol=None)
    expected = clone(classifier).fit([X[i] for i in copies], y[copies])
    classifier.fit(X, y, sample_weight=counts)
    assert_allclose(classifier.class_prior_, expected.class_prior_)
    assert_allclose(classifier.predict_proba(X), expected.predict_proba(X), atol=1e-3)


@pytest.mark.parametrize("topology", [None, "left-right"])
@pytest.mark.parametrize("method", ["em", "vt"])
@pytest.mark.parametrize("emission", ["gaussian", "gaussian-full", "poisson", "gamma"])
@pytest.mark.filterwarnings("ignore::hmmvt.errors.FitWarning")
def test_a_class_with_one_short_sequence(emission, method, topology):
    rng = np.random.default_rng(0)
    X = [1 + rng.poisson(5, (30, 2)) for _ in range(4)] + [np.array([[40, 40]]), np.ones((2, 2))]
    y = [0] * 4 + [1, 2]
    classifier = HMMClassifier(3, emission, topology, method, 0, n_init=2).fit(X, y)
    assert np.isfinite(classifier.predict_log_proba(X)).all()
    assert classifier.predict(X).tolist() == y


def test_symbols_that_a_class_or_all_classes_never_showed():
    words, y = ["abab" * 40, "baba" * 40, "cdcd" * 40 + "e", "dcdc" * 40], [0, 0, 1, 1]
    classifier = HMMClassifier(2, "categorical", random_state=0).fit(words, y)
    tests = ["ababe", "cdcdcda", "abzab", ["a", "b", None, "a", "b"], "zz"]
    logs = classifier.predict_log_proba(tests)
    assert np.isfinite(logs).all()
    assert classifier.predict(tests[:3]).tolist() == [0, 1, 0]
    assert_allclose(logs[2], logs[3], atol=1e-12)
    assert_allclose(np.exp(logs[4]), 0.5)
    unsmoothed = classifier.set_params(smoothing=0, priors=[0.3, 0.7]).fit(words, y)
    assert_allclose(unsmoothed.predict_proba(["abcd", "ab"]), [[0.3, 0.7], [1, 0]])


def test_refusals(data):
    X, y = data
    with pytest.raises(NotFittedError):
        HMMClassifier().predict(X)
    for keywords, arguments, message in [
        ({}, (X, y[1:]), "60 sequences, but y has 59"),
        ({}, (X, np.linspace(0, 1, 60)), "continuous"),
        ({}, (pd.DataFrame({"x": range(60)}), y), "one item for each sequence"),
        ({}, (np.arange(60.0), y), "sequence 0"),
        ({"priors": [1.0]}, (X, y), "2 classes"),
        ({"smoothing": -1}, (X, y), "smoothing"),
        ({"n_states": [2, 3]}, (X, y), "n_states"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            HMMClassifier(**keywords).fit(*arguments)
    with pytest.raises(ValueError, match="shape"):
        HMMClassifier(1).fit(X, y).predict([np.ones((5, 2))])


def test_spoken_digits_are_classified_as_by_a_loop_round_hmmlearn(real_data):
    file = np.load(real_data("spoken_digits.npz"))
    sequences, y = np.split(file["X"].astype(float), file["lengths"].cumsum()[:-1]), file["digit"]
    train, test = sequences[:600], sequences[600:700]
    classifier = HMMClassifier(5, topology="left-right", smoothing=0, priors="uniform", tol=0)
    starts, scores = classifier.set_params(max_iter=0).fit(train, y[:600]).models_, []
    for digit, start in enumerate(starts):
        own = [sequence for sequence, c in zip(train, y, strict=False) if c == digit]
        peer = to_hmmlearn(start, n_iter=5, tol=-np.inf, covars_prior=0.0)
        peer.fit(np.vstack(own), list(map(len, own)))
        scores.append([peer.score(sequence) for sequence in test])
    found = classifier.set_params(max_iter=5).fit(train, y[:600]).predict_joint_log_proba(test)
    assert_allclose(found, np.transpose(scores) + np.log(0.1), rtol=1e-8)


def test_observed_states_make_a_classifier_of_markov_chains():
    words, classes = ["aaab", "aabb", "abab", "baba"], [0, 0, 1, 1]
    classifier = HMMClassifier(2, "observed", smoothing=2, random_state=0).fit(words, classes)
    counts = 1 + np.array([[[3, 2], [0, 1]], [[0, 3], [3, 0]]])
    for model, own in zip(classifier.models_, counts, strict=True):
        assert_allclose(model.transmat, own / own.sum(axis=1, keepdims=True), atol=1e-12)


def test_an_error_in_one_fit_names_its_class():
    with pytest.raises(ValueError, match=r"(?s)is missing.*class 'b'"):
        HMMClassifier(1).fit([[0.0, 1, 2], [np.nan, np.nan]], ["a", "b"])
    with pytest.raises(TypeError, match="one item for each sequence"):
        HMMClassifier(1).fit(pd.DataFrame({"id": [0, 1], "x": [0.0, 1]}).groupby("id"), [0, 1])


def test_a_column_that_one_class_lacks_is_named_with_the_class():
    X = np.random.default_rng(0).normal(size=(4, 30, 2))
    X[1::2, :, 1] = np.nan
    with pytest.raises(ValueError, match="column 1 is missing in all the sequences of class 'b'"):
        HMMClassifier(2, random_state=0).fit(X, list("abab"))
