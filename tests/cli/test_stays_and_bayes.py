"""Semi-Markov chains and variational Bayes from the command line."""

import json

import numpy as np
import pytest

from hmmvt import HMM, fit, load
from hmmvt.emissions import Categorical, Gaussian, Poisson
from hmmvt.transitions import SemiMarkov

TRUTH = HMM(Gaussian([0, 4], [1, 1]), SemiMarkov([[0, 1], [1, 0]], Poisson([12, 6])))


@pytest.fixture
def X(hmmvt):
    X = TRUTH.sample(600, 0)[0]
    np.savetxt("data.csv", X, header="level", comments="")
    return X


def test_a_semi_markov_model_goes_through_the_commands(hmmvt, X):
    printed = hmmvt("fit data.csv --states 2 --dwell poisson --output m.json --plot fit.png").out
    model, expected = load("m.json"), fit(X, n_states=2, dwell="poisson", random_state=0).model
    assert "dwell.rates" in printed and model.transitions == expected.transitions
    np.testing.assert_array_equal(
        hmmvt("decode m.json data.csv").column("state"), model.decode(X)[1]
    )
    assert len(hmmvt("sample m.json --steps 30").rows) == 30
    assert "Markov" in hmmvt("fit data.csv --start m.json --fixed dwell").out
    assert "--dwell" in hmmvt("fit data.csv --states 2 --dwell free --chain iid", 1).err


def test_variational_bayes_saves_the_states_in_use(hmmvt, X):
    line = "fit data.csv --states 5 --method vb --output m.json"
    assert "2 of 5 states in use" in hmmvt(f"{line} --standard-errors").out
    assert load("m.json").n_states == 5
    figures = json.loads(hmmvt(f"{line} --prune --json").out)
    expected = fit(X, n_states=5, method="vb", random_state=0)
    assert figures["lower_bound"] == expected.lower_bound and load("m.json").n_states == 2
    assert "--prune needs --method vb" in hmmvt("fit data.csv --states 2 --prune", 2).err


def test_variational_bayes_on_symbols(hmmvt, tmp_path):
    words = TRUTH.replace(emission=Categorical([[0.9, 0.1], [0.1, 0.9]], ["dry", "wet"])).sample(
        400, 0
    )[0]
    (tmp_path / "days.csv").write_text("\n".join(["day", *words[:, 0]]))
    printed = hmmvt(
        "fit days.csv --emission categorical --states 3 --method vb --prune --output m.json"
    ).out
    assert "probs[wet]" in printed and load("m.json").emission.symbols == ("dry", "wet")
