"""Pickles that the first release wrote, some with the kernels' forms cached in them."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from hmmvt import load
from hmmvt.corrections import Limit
from tests.models import PAPER_MIXTURE

FIXTURES = Path(__file__).with_name("fixtures")
STEPS = np.arange(600)
X = (STEPS // 20 % 3 * 20 - 20 + STEPS * 7919 % 31 - 15) / 8


@pytest.fixture(scope="module")
def old():
    return pickle.loads((FIXTURES / "pickle-1/released.pickle").read_bytes())


def test_models_equal_their_files(old):
    for name, model in old["models"].items():
        saved = load(FIXTURES / f"format-1/{name}.json")
        data = saved.sample(30, 0)[0]
        assert model == saved and model.score(data) == saved.score(data)
    assert old["left_right"].score(X) == pytest.approx(old["expected"]["left_right"], rel=1e-12)
    assert old["inferred"].chain == "iid"
    assert old["inferred"].replace(transmat=[[0.9, 0.1], [0.2, 0.8]]).chain == "markov"


@pytest.mark.parametrize("name", ["result", "mixture_result"])
def test_results(old, name):
    result, expected = old[name], old["expected"][name]
    assert result.model.score(X) == pytest.approx(expected, rel=1e-12)
    assert f"{expected:.3f}" in str(result)
    assert pickle.loads(pickle.dumps(result)).bic == result.bic


def test_the_other_public_objects(old):
    model = old["result"].model
    assert str(old["result"].uncertainty().table) == str(old["uncertainty"].table)
    assert "95% intervals" in str(old["uncertainty"])
    assert old["estimator"].score(X[:, None]) == pytest.approx(old["expected"]["estimator"], 1e-12)
    np.testing.assert_allclose(old["online"].update(X[300:]), model.filter(X)[300:], atol=1e-11)
    assert all(isinstance(own.limit(PAPER_MIXTURE), Limit) for own in old["corrections"])
    assert old["table"]["length"].tolist() == [2, 1] and "P(state 2)" in str(old["forecast"])
    assert "path_share" in str(old["report"])
