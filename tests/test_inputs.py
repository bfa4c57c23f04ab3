"""Data as it comes."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hmmvt import HMM, fit
from hmmvt.emissions import Categorical, Gaussian
from tests.models import APART, THREE, assert_same_model

VALUES = [1.0, -2.0, 0.0, 3.0, -1.0]


@pytest.mark.parametrize(
    "X",
    [
        VALUES,
        tuple(VALUES),
        [[value] for value in VALUES],
        [np.array(VALUES)],
        np.array(VALUES, np.int8),
        np.array(VALUES, np.float16),
        np.array(VALUES, ">f8"),
        np.array(VALUES, object),
        np.array(VALUES[::-1])[::-1],
        np.array(VALUES).reshape(1, 5, 1),
        np.broadcast_to(VALUES, 5),
        pd.Series(VALUES),
        pd.Series(VALUES, dtype="Int64"),
        pd.DataFrame({"x": VALUES}),
        sparse.csr_array(np.array(VALUES)[:, None]),
    ],
)
def test_forms_of_one_sequence(X):
    expected = np.array(VALUES)[:, None]
    assert APART.score(X) == APART.score(expected)
    np.testing.assert_array_equal(APART.decode(X)[1], APART.decode(expected)[1])


@pytest.mark.parametrize(
    "X",
    [
        [1, None, 3],
        [1, pd.NA, 3],
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"x": pd.array([1, None, 3], "Float64")}),
    ],
)
def test_forms_of_a_gap(X):
    # Across a gap, the chain takes two steps.
    skipping = APART.replace(transmat=APART.transmat @ APART.transmat)
    assert APART.score(X) == pytest.approx(skipping.score([1, 3]), rel=1e-14)


def test_forms_of_several_sequences():
    expected = APART.score(VALUES, [2, 3])
    assert expected == pytest.approx(APART.score(VALUES[:2]) + APART.score(VALUES[2:]), rel=1e-14)
    for form in np.array, list, pd.Series:
        assert APART.score([form(VALUES[:2]), form(VALUES[2:])]) == expected


def test_frames_are_read_by_name_and_split_by_a_column():
    model = HMM(Gaussian([[0, 5], [3, 0]], np.ones((2, 2))), APART.transmat)
    X = model.sample([40, 20], 0)[0]
    frame = pd.DataFrame({"id": ["b"] * 40 + ["a"] * 20, "u": X[:, 0], "v": X[:, 1]})
    fitted = fit(frame, by="id", start=model).model
    assert fitted.columns == ("u", "v")
    assert_same_model(fitted, fit(X, [40, 20], start=model).model, rtol=1e-12)

    mixed = frame.iloc[np.argsort(np.r_[np.arange(40), np.arange(20) + 0.5])][["v", "id", "u"]]
    expected = fitted.smooth(X, [40, 20])[mixed.index]
    np.testing.assert_array_equal(fitted.smooth(mixed.assign(other=1), by="id"), expected)
    with pytest.raises(ValueError, match=r"reads the columns \['u', 'v'\]"):
        fitted.score(frame.rename(columns={"u": "w"}), by="id")


def test_weights_follow_the_names_of_the_sequences():
    frame = pd.DataFrame({"id": list("bbaaa"), "x": VALUES})
    expected = 3 * APART.score(VALUES[:2]) + APART.score(VALUES[2:])
    for weights in [3, 1], {"a": 1, "b": 3}, pd.Series({"a": 1, "b": 3, "c": 7}):
        score = APART.score(frame, by="id", sequence_weights=weights)
        assert score == pytest.approx(expected, rel=1e-14)
    with pytest.raises(ValueError, match="no weight for id 'b'"):
        APART.score(frame, by="id", sequence_weights=pd.Series([3, 1]))
    with pytest.raises(ValueError, match="sequence_weights must be numbers"):
        APART.score(VALUES, [2, 3], sequence_weights={"a": 1, "b": 3})
    with pytest.raises(ValueError, match="by must be the name of one column"):
        APART.score(frame, by=frame["id"])


def test_labels_come_by_sequence_as_the_data_do():
    X = np.reshape(VALUES[:4], (2, 2, 1))
    expected = APART.score(X, labels=[1, 0, -1, -1])
    for labels in np.array([[1, 0], [-1, -1]]), [[1, 0], None], [[1, 0], [None, None]]:
        assert APART.score(X, labels=labels) == expected
    with pytest.raises(ValueError, match="labels has no data"):
        APART.score(X, labels=[[1, 0], []])


@pytest.mark.parametrize(
    "symbols", ["xy", (True, False), (2.5, -1.0), (("a", 1), "b"), (b"x", b"y")]
)
def test_symbols_of_any_type(symbols):
    coded = HMM(Categorical([[0.9, 0.1], [0.2, 0.8]]), APART.transmat)
    named = coded.replace(emission=Categorical(coded.emission.probs, symbols))
    codes, X = coded.sample(50, 0)[0], named.sample(50, 0)[0]
    assert X[:, 0].tolist() == [symbols[code] for code in codes[:, 0]]
    assert named.score(X) == coded.score(codes)


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
def test_the_callers_arrays_and_random_state_are_left_alone(method):
    X, means = THREE.sample(300, 0)[0], np.array([-2.0, 0, 2])
    X[5] = np.nan
    before, state = X.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    # Unseeded, since that is when a fit might reach for the global generator.
    fit(X, start=THREE.replace(means=means), method=method)
    np.testing.assert_array_equal(X, before)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert means.flags.writeable


@pytest.mark.parametrize(
    "clone", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_model_never_changes(clone):
    model = clone(THREE)
    assert model == THREE
    for array in model.transmat, model.startprob, model.weights, model.emission.means:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        model.transmat = np.eye(3)
    with pytest.raises(AttributeError):
        model.emission.means = np.zeros((3, 1))


def test_sparse_transitions():
    assert THREE.replace(transmat=sparse.csr_array(THREE.transmat)) == THREE


@pytest.mark.parametrize(
    ("transmat", "start", "shares"),
    [
        ([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], [1, 0, 0], [0, 0, 1]),
        ([[0.6, 0.1, 0.3], [0, 1, 0], [0, 0, 1]], [1, 0, 0], [0, 0.25, 0.75]),
        ([[0, 1, 0], [1, 0, 0], [0, 0, 1]], [0.4, 0, 0.6], [0.2, 0.2, 0.6]),
        ([[1, 1e-30, 0], [0, 0.5, 0.5], [1, 0, 0]], "stationary", [1, 2e-30, 1e-30]),
    ],
)
def test_long_run_shares(transmat, start, shares):
    model = HMM(THREE.emission, transmat, start)
    np.testing.assert_allclose(model.weights, shares, rtol=1e-14)
