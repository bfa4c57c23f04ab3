import numpy as np
import pytest

from hmmvt import HMM, fit
from hmmvt.emissions import Multinomial
from tests.families import CASES

MODEL = HMM(CASES["multinomial"].family, [[0.8, 0.2], [0.3, 0.7]], [0.6, 0.4])


def test_agrees_with_hmmlearn_when_the_trials_vary():
    hmm = pytest.importorskip("hmmlearn.hmm")
    X = MODEL.sample(400, random_state=0)[0]
    assert set(X.sum(axis=1)) == {3, 8, 20}
    peer = hmm.MultinomialHMM(2, n_trials=X.sum(axis=1))
    peer.startprob_, peer.transmat_ = MODEL.startprob, MODEL.transmat
    peer.emissionprob_, peer.n_features = MODEL.emission.probs, 3
    assert MODEL.score(X) == pytest.approx(peer.score(X), rel=1e-12)
    np.testing.assert_array_equal(MODEL.decode(X)[1], peer.predict(X))
    np.testing.assert_allclose(MODEL.smooth(X), peer.predict_proba(X), atol=1e-10)


def test_a_fit_takes_the_trials_from_the_data():
    start = MODEL.replace(emission=Multinomial(MODEL.emission.probs))
    with pytest.raises(ValueError, match="needs trials"):
        start.sample(1)
    X = MODEL.sample(400, random_state=0)[0]
    trials = fit(X, start=start, method="va1", random_state=0).model.emission.trials
    assert np.mean(trials) == pytest.approx(X.sum(axis=1).mean(), abs=17 / len(trials))


def test_a_zero_probability_rules_out_only_its_own_category():
    model = HMM(Multinomial([[0.5, 0.5, 0]]), [[1]])
    assert model.score([[1, 1, 0], [0, 0, 0]]) == pytest.approx(np.log(0.5))
    assert model.score([[1, 1, 1]]) == -np.inf
