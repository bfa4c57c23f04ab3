import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from hmmvt import HMM
from hmmvt.analysis import posterior_path, sample_paths, segments
from hmmvt.emissions import Categorical, Gaussian
from hmmvt.errors import ImpossibleDataError
from tests import naive
from tests.families import CASES
from tests.models import APART, THREE, random_case

RING = HMM(
    Gaussian([0, 50, 100], [1, 1, 1]), 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, 1), [1, 0, 0]
)


@pytest.mark.parametrize("shape", ["dense", "sparse", "left-right", "periodic", "iid"])
def test_whole_paths_are_drawn_with_their_posterior_probabilities(shape):
    model, X, table = random_case(shape, "close", 3, [3, 2], seed=1)
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    scores = [
        sum(
            naive.path_score(model.startprob, model.transmat, table[s], p[s]) for s in np.s_[:3, 3:]
        )
        for p in paths
    ]
    n, expected = 20_000, special.softmax(scores)
    drawn = sample_paths(model, X, [3, 2], n_paths=n, random_state=0)
    counts = np.bincount(drawn @ 3 ** np.arange(5)[::-1], minlength=len(paths))
    low, high = stats.binom.interval(1 - 1e-6, n, expected)
    assert ((low <= counts) & (counts <= high)).all()


def test_draws_pass_through_states_whose_filter_underflows():
    drawn = sample_paths(RING, [0, 0, 100, 100], n_paths=400, random_state=0)
    assert set(map(tuple, drawn.tolist())) == {(0, 0, 1, 2), (0, 1, 2, 2)}


def test_draws_respect_labels_and_the_rows_of_a_frame():
    X, states = APART.sample(30, 0)
    frame = pd.DataFrame({"x": X[:, 0], "id": np.arange(30) % 3, "known": states})
    assert (sample_paths(APART, frame, by="id", labels="known", n_paths=3) == states).all()


def test_draws_are_the_same_across_seams_and_from_dask(tiny_pieces):
    dask_array = pytest.importorskip("dask.array")
    X = THREE.sample(300, 0)[0]
    plain = sample_paths(THREE, X, [100, 200], random_state=0)
    lazy = sample_paths(THREE, dask_array.from_array(X, (70, 1)), [100, 200], random_state=0)
    np.testing.assert_array_equal(plain, lazy)


def test_impossible_data_have_no_paths():
    with pytest.raises(ImpossibleDataError, match="step 1"):
        sample_paths(HMM(Categorical(np.eye(2)), np.eye(2), [1, 0]), [0, 1])


def test_posterior_path_and_sequence_scores_agree_with_enumeration():
    model, X, table = random_case("dense", "close", 3, [5, 1, 4], seed=2)
    parts = np.split(table, [5, 6])
    answers = [naive.by_enumeration(model.startprob, model.transmat, part) for part in parts]
    best = np.concatenate([answer.posterior.argmax(axis=1) for answer in answers])
    np.testing.assert_array_equal(posterior_path(model, X, [5, 1, 4]), best)
    scores = model.score_sequences(X, [5, 1, 4], sequence_weights=[0, 2, 1])
    np.testing.assert_allclose(scores, [answer.score for answer in answers], rtol=1e-12)


def test_sequence_scores_follow_scattered_rows_and_survive_an_impossible_one():
    model = HMM(Categorical([[0.5, 0.5, 0], [0, 0, 1]]), np.eye(2), [0.5, 0.5])
    frame = pd.DataFrame({"id": list("babacc"), "x": [0, 0, 1, 2, 2, 2]})
    np.testing.assert_allclose(model.score_sequences(frame, by="id"), naive.log([1 / 8, 0, 1 / 2]))


@pytest.mark.parametrize("name", CASES)
def test_reordering_only_renumbers_the_states(name):
    model = HMM(CASES[name].family, [[0.9, 0.1], [0.3, 0.7]], [0.2, 0.8])
    X, swapped = model.sample(20, 0)[0], model.reorder([1, 0])
    np.testing.assert_allclose(swapped.smooth(X), model.smooth(X)[:, ::-1], atol=1e-13)
    assert swapped.reorder() == model.reorder()
    assert model.reorder("weights") == swapped


def test_reordering_by_a_parameter():
    assert THREE.reorder("covars").emission.means.ravel().tolist() == [0, -2, 2]
    with pytest.raises(ValueError, match="each of the 3 states once"):
        THREE.reorder([0, 0, 1])
    with pytest.raises(ValueError, match="can be ordered by"):
        THREE.reorder("rates")


def test_segments_are_the_runs_within_each_sequence():
    parts = np.split(APART.sample(200, 0)[1], [1, 50, 51, 120])
    expected = []
    for sequence, part in enumerate(parts):
        start = 0
        for state, run in itertools.groupby(part):
            length = len(list(run))
            expected.append((sequence, start, start + length, length, state))
            start += length
    for table in segments(parts), segments(np.concatenate(parts), list(map(len, parts))):
        assert [tuple(row.values()) for row in table] == expected


def test_segments_take_sequence_names_and_refuse_what_is_no_path():
    table = segments([1, 1, 1, 0, 1], by=pd.Series(list("babab")))
    rows = [tuple(row.values()) for row in table]
    assert rows == [("b", 0, 3, 3, 1), ("a", 0, 1, 1, 1), ("a", 1, 2, 1, 0)]
    with pytest.raises(ValueError, match="only the states"):
        segments(APART.decode([0.0, 1.0]))
    with pytest.raises(ValueError, match="one path"):
        segments(APART.smooth([0.0, 1.0]))
