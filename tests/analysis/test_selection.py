import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hmmvt import HMM
from hmmvt.analysis import select_states
from hmmvt.emissions import Categorical
from tests.models import gaussian_chain

CLEAR = gaussian_chain([[0.9, 0.1], [0.2, 0.8]], [0, 4], [1, 1])


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_earthquakes_have_three_states(real_data, criterion):
    counts = np.loadtxt(real_data("earthquakes.csv"), delimiter=",", skiprows=1, usecols=1)
    options = {"emission": "poisson", "startprob": "stationary", "random_state": 0}
    table = select_states(counts, n_states=4, criterion=criterion, **options)
    assert table.best is table.results[3]
    assert table["best"].tolist() == [False, False, True, False]
    assert (round(table[2]["aic"], 2), round(table[2]["bic"], 2)) == (676.92, 700.98)


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
def test_bic_finds_the_truth_with_any_trainer(method):
    X = CLEAR.sample(600, 0)[0]
    assert select_states(X, n_states=3, method=method, random_state=0).best.model.n_states == 2


@pytest.mark.parametrize("lengths", [None, [5, 10, 20, 25]])
def test_folds_score_each_block_under_a_fit_to_the_rest(lengths):
    x = CLEAR.sample(60, 0)[0][:, 0]
    x[7] = np.nan
    table = select_states(x, lengths, n_states=2, criterion="held-out", folds=2, random_state=0)
    a, b = (part[~np.isnan(part)] for part in np.split(x, [15 if lengths else 30]))
    expected = sum(stats.norm.logpdf(p, q.mean(), q.std()).sum() for p, q in ((a, b), (b, a)))
    assert table[0]["held_out"] == pytest.approx(expected, rel=1e-10)


def test_held_out_symbols_with_labels_and_weights_in_a_frame():
    truth = HMM(Categorical([[0.8, 0.1, 0.1], [0.1, 0.1, 0.8]], "abc"), CLEAR.transmat)
    X = truth.sample([100] * 6, 0)[0]
    frame = pd.DataFrame({"x": X[:, 0], "id": np.arange(600) // 100, "known": -1})
    options = {"emission": {"x": "categorical"}, "by": "id", "labels": "known", "random_state": 0}
    options.update(n_states=[1, 2], criterion="held-out", tol=1e-6)
    table = select_states(frame, sequence_weights=[1, 2, 1, 1, 1, 1], **options)
    assert table.best.model.n_states == 2
    table = select_states(frame[:400], validation=frame[400:], **options)
    assert table[1]["held_out"] == table.results[2].model.score(X[400:], [100, 100])


def test_a_collapsed_fit_is_not_chosen():
    X = [0.0] * 10 + [5, 6, 7, 5.5, 6.5, 4.5]
    table = select_states(X, n_states=2, random_state=0)
    assert table[1]["degenerate"] and table[1]["bic"] < table[0]["bic"]
    assert table.best.model.n_states == 1


@pytest.mark.parametrize(
    "keywords",
    [{"criterion": "r2"}, {"n_states": []}, {"start": CLEAR}, {"validation": [1]}, {"folds": 1}],
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        select_states([1.0, 2.0, 4.0], **keywords)
