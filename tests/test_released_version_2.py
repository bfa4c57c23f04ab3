"""Models with regressions, covariates and stays, as their first release saved and pickled them."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from hmmvt import HMM, analysis, fit, load
from hmmvt.emissions import Gaussian, Poisson, Regression
from hmmvt.transitions import Logit, SemiMarkov
from tests.released import TABLE

FIXTURES = Path(__file__).with_name("fixtures")
EXPECTED = json.loads((FIXTURES / "format-2/expected.json").read_text())
STEPS = np.arange(600)
X = (STEPS // 20 % 3 * 20 - 20 + STEPS * 7919 % 31 - 15) / 8


@pytest.fixture(scope="module")
def old():
    return pickle.loads((FIXTURES / "pickle-2/released.pickle").read_bytes())


@pytest.mark.parametrize("name", EXPECTED)
def test_files_and_pickles_score_as_they_did(old, name, tmp_path):
    saved, expected = load(FIXTURES / f"format-2/{name}.json"), EXPECTED[name]
    saved.save(tmp_path / "again.json")
    for model in saved, old["models"][name], load(tmp_path / "again.json"):
        assert model == saved
        assert model.score(TABLE) == pytest.approx(expected["score"], rel=1e-12)
        assert model.score(TABLE[100:300]) == pytest.approx(expected["score_of_a_part"], rel=1e-12)
        assert model.decode(TABLE)[0] == pytest.approx(expected["viterbi"], rel=1e-12)


@pytest.mark.parametrize("name", ["logit", "regression", "formula-levels", "semi-markov-poisson"])
def test_pickled_results(old, name):
    result, expected = old["results"][name], EXPECTED[name]
    assert result.log_likelihood == pytest.approx(expected["score"], rel=1e-12)
    assert result.n_parameters == expected["n_parameters"]
    assert f"{expected['score']:.3f}" in str(result) and "95%" in str(result.uncertainty())
    assert pickle.loads(pickle.dumps(result)).bic == result.bic


def test_the_other_pickled_objects(old):
    bayes, model = old["vb"], old["models"]["regression"]
    assert bayes.lower_bound == old["expected"]["lower_bound"] and "95%" in str(bayes.uncertainty())
    assert bayes.model.score(X) == pytest.approx(old["expected"]["vb_score"], rel=1e-12)
    assert bayes.pruned().n_states == 3 and f"{bayes.lower_bound:.3f}" in str(bayes)
    filtered = old["online"].update(TABLE[300:])
    np.testing.assert_allclose(filtered, model.filter(TABLE)[300:], atol=1e-11)
    ahead = analysis.forecast(model, TABLE, future={"x": [0.5, 1.0]})
    np.testing.assert_allclose(old["forecast"].table["mean"], ahead.mean[:, 0], rtol=1e-12)


FAR, EVEN = Gaussian([-4, 1, 4], [1, 1, 1]), [1 / 3] * 3
FLAT = Regression("gaussian", [[0, 0], [1, 0]], covars=[1, 1])
ODDS = Logit([[[0, 0], [-2, 0]], [[-2, 0], [0, 0]]])
INTERRUPTED = {
    "vb": {"X": X, "start": HMM(FAR, 0.1 + 0.7 * np.eye(3), EVEN), "method": "vb"},
    "semi-markov": {
        "X": X,
        "start": HMM(FAR, SemiMarkov((1 - np.eye(3)) / 2, Poisson([10, 10, 10])), EVEN),
    },
    "regression": {
        "X": TABLE,
        "start": HMM(FLAT, ODDS, [0.5, 0.5], columns=["y"]),
        "regressors": "~ x",
        "covariates": "price",
    },
}


@pytest.mark.parametrize("name", INTERRUPTED)
def test_checkpoints_resume_to_the_fit_that_their_release_found(tmp_path, name):
    path, seen = shutil.copy(FIXTURES / f"checkpoint-2/{name}.json", tmp_path), []
    result = fit(checkpoint=path, callback=seen.append, **INTERRUPTED[name])
    expected = json.loads((FIXTURES / "checkpoint-2/ends.json").read_text())[name]["objective"]
    assert seen[0].n_iter == 4 and result.converged
    assert result.history[-1] == pytest.approx(expected, abs=1e-6)


def test_a_checkpoint_of_adjusted_training_with_a_pending_extrapolation(tmp_path):
    path, seen = shutil.copy(FIXTURES / "checkpoint-2/later/va1.json", tmp_path), []
    options = {**INTERRUPTED["vb"], "method": "va1", "random_state": 0}
    resumed, unbroken = fit(checkpoint=path, callback=seen.append, **options), fit(**options)
    assert seen[0].n_iter == 5 and resumed.converged
    np.testing.assert_allclose(resumed.history, unbroken.history, rtol=1e-9)


def test_a_checkpoint_of_a_search_that_was_cut_short(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-2/later/cut-short.json", tmp_path)
    result = fit(X, n_states=3, random_state=0, checkpoint=path)
    assert result.log_likelihood == pytest.approx(-1022.5676688, abs=1e-6)
    assert "budget" in str(result)
