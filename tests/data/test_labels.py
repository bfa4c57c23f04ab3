"""States have names, which labels can give, and labels show where sequences lie."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hmmvt import HMM, analysis, fit, load
from hmmvt.emissions import Gaussian
from hmmvt.storage import to_document

MODEL = HMM(Gaussian([0.0, 5.0], [1.0, 1.0]), [[0.9, 0.1], [0.2, 0.8]])
NAMED = MODEL.replace(state_names=["run", "rest"])
X, STATES = MODEL.sample(200, 0)
WORDS = np.array(["run", "rest"])[STATES]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_text_labels_name_the_states(make, tmp_path):
    result = fit(make({"x": X[:, 0], "doing": WORDS}), labels="doing", n_states=2)
    assert result.model.state_names == ("rest", "run")
    means = [X[name == WORDS].mean() for name in ("rest", "run")]
    np.testing.assert_allclose(result.model.emission.means[:, 0], means, rtol=1e-12)
    assert "from rest" in str(result) and "state 0" not in str(result)
    assert set(result.uncertainty().table["state"]) == {"rest", "run"}
    assert "P(run)" in repr(analysis.forecast(result.model, X))
    result.model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json") == result.model != result.model.replace(state_names=None)


def test_names_follow_declared_order_and_leave_room_for_other_states():
    labels = pd.Categorical(np.where(np.arange(200) % 2, WORDS, None), ["run", "swim", "rest"])
    model = fit(X, labels=labels, n_states=3, n_init=1, max_iter=3, random_state=0).model
    assert model.state_names == ("run", "rest", "state 2")
    with pytest.raises(ValueError, match=r"2 states, \['run', 'rest'\], but the model has 1"):
        fit(X, labels=labels, n_states=1)


def test_a_start_gives_each_name_to_the_state_that_fits_it():
    for start, names in (MODEL, ("run", "rest")), (MODEL.reorder([1, 0]), ("rest", "run")):
        model = fit(X, start=start, labels=WORDS, fixed="emission").model
        assert model.state_names == names
        assert model.score(X, labels=WORDS) > model.score(X) - 20


def test_a_model_reads_labels_by_its_own_names():
    some = [None, -1, "", *WORDS[3:]]
    assert NAMED.score(X, labels=some) == MODEL.score(X, labels=[-1] * 3 + list(STATES[3:]))
    with pytest.raises(ValueError, match=r"labels\[1\] is 'swim'.*\['run', 'rest'\]"):
        NAMED.score(X[:2], labels=["run", "swim"])
    with pytest.raises(ValueError, match="all numbers or all text"):
        NAMED.score(X[:2], labels=["run", 1])
    with pytest.raises(ValueError, match="states have no names"):
        MODEL.score(X, labels=WORDS)


def test_names_stay_with_their_states():
    assert NAMED.reorder([1, 0]).state_names == ("rest", "run")
    assert NAMED.reorder(["rest", "run"]) == NAMED.reorder([1, 0])
    assert pickle.loads(pickle.dumps(NAMED)) == NAMED
    for method in "em", "vt", "va1", "mle":
        model = fit(X, start=NAMED.replace(by="id"), method=method, max_iter=2).model
        assert (model.state_names, model.by) == (("run", "rest"), "id")
    for names in ["a"], ["a", "a"], "ab", [0, 1], 2:
        with pytest.raises(ValueError, match="state_names must be 2 different strings"):
            MODEL.replace(state_names=names)


def test_files_gain_members_only_for_what_a_model_has():
    plain, named = to_document(MODEL), to_document(NAMED.replace(by="id"))
    assert named == {**plain, "by": "id", "state_names": ["run", "rest"]}
    assert plain["version"] == 1 and "by" not in plain and "state_names" not in json.dumps(plain)


@pytest.mark.parametrize("tags", [["D", "N", "V"], [0, 1, 2]])
@pytest.mark.parametrize("form", [list, np.array])
def test_labels_show_that_equally_long_lists_are_sentences(tags, form):
    sentences = [["the", "dog", "runs"], ["a", "cat", "sleeps"], ["the", "cat", "runs"]]
    model = fit(form(sentences), labels=[tags] * 3, n_states=3, emission="categorical").model
    assert model.startprob.tolist() == [1, 0, 0]
    assert model.score_sequences(sentences) == pytest.approx(np.log([4 / 27, 2 / 27, 8 / 27]))


@pytest.mark.parametrize("labels", [STATES, WORDS])
def test_selection_leaves_out_too_few_states(labels):
    labels = np.where(np.arange(200) % 10, None, labels)
    options = {"labels": labels, "n_init": 1, "random_state": 0}
    table = analysis.select_states(X, n_states=3, criterion="held-out", folds=2, **options)
    assert table["n_states"].tolist() == [2, 3]
    with pytest.raises(ValueError, match="labels need at least 2 states"):
        analysis.select_states(X, n_states=1, **options)
