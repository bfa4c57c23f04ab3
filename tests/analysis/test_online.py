import pickle

import numpy as np
import pandas as pd
import pytest

from hmmvt import HMM
from hmmvt.analysis import OnlineFilter
from hmmvt.emissions import Categorical, Gaussian
from hmmvt.errors import ImpossibleDataError
from tests import naive
from tests.families import CASES
from tests.models import SHAPES, random_case


@pytest.mark.parametrize("kind", ["close", "remote"])
@pytest.mark.parametrize("shape", SHAPES)
def test_pieces_give_the_filter_of_the_whole(shape, kind, tiny_pieces):
    model, X, table = random_case(shape, kind, 4, [150], seed=3)
    expected = naive.by_recursion(model.startprob, model.transmat, table)
    online = OnlineFilter(model)
    pieces = [online.update(piece) for piece in np.split(X, [1, 2, 2, 9, 10, 11, 100, 149])]
    np.testing.assert_allclose(np.concatenate(pieces), expected.filtered, atol=1e-9)
    assert online.log_likelihood == pytest.approx(expected.score, rel=1e-12)
    assert online.n_steps == 150
    np.testing.assert_array_equal(online.probabilities, pieces[-1][-1])


def test_a_state_comes_back_after_its_probability_has_underflowed():
    online = OnlineFilter(HMM(Gaussian([0, 100], [1, 1]), np.eye(2), [0.5, 0.5]))
    assert [online.step(x)[1] for x in (0, 0, None, 100)] == [0, 0, 0, 0]
    np.testing.assert_allclose(online.step(100), [0.5, 0.5], rtol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_single_steps_of_every_family_with_gaps_and_labels(name):
    model = HMM(CASES[name].family, [[0.9, 0.1], [0.3, 0.7]])
    X, states = model.sample(8, 0)
    X, labels = X.astype(object), [None] * 6 + [states[6], None]
    X[2] = None
    online = OnlineFilter(model)
    steps = [online.step(x.tolist(), label) for x, label in zip(X, labels, strict=True)]
    np.testing.assert_allclose(steps, model.filter(X, labels=labels), atol=1e-13)
    assert online.log_likelihood == pytest.approx(model.score(X, labels=labels), rel=1e-12)


def test_a_refused_piece_changes_nothing():
    model = HMM(Categorical([[0.5, 0.5, 0], [0.2, 0.8, 0]], "abc"), [[0.9, 0.1], [0.3, 0.7]])
    online = OnlineFilter(model)
    online.update("ab")
    with pytest.raises(ImpossibleDataError, match=r"sequence 0, step 3\b"):
        online.update("ac")
    with pytest.raises(ValueError, match=r"'z' at sequence 0, step 4\b"):
        online.update("aaz")
    online = pickle.loads(pickle.dumps(online))
    np.testing.assert_allclose(online.step("b"), model.filter("abb")[-1], rtol=1e-13)
    assert online.log_likelihood == pytest.approx(model.score("abb"), rel=1e-13)
    online.reset()
    np.testing.assert_allclose(online.update("b"), model.filter("b"), rtol=1e-13)


def test_rows_are_read_by_column_name():
    model = HMM(CASES["gaussian-diag"].family, [[0.9, 0.1], [0.3, 0.7]], columns=["u", "v"])
    frame, online = pd.DataFrame({"v": [0.1, 0.2, 0.3], "u": [1.0, 2.0, 1.5]}), OnlineFilter(model)
    steps = [
        *online.update(frame[:1]),
        online.step(frame.iloc[1]),
        online.step({"v": 0.3, "u": 1.5}),
    ]
    np.testing.assert_allclose(steps, model.filter(frame), rtol=1e-12)
    with pytest.raises(ValueError, match="reads the columns"):
        online.step({"u": 1.0, "w": 2.0})
