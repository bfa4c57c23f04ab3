import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hmmvt import HMM
from hmmvt.analysis import pseudo_residuals
from hmmvt.emissions import Categorical, Gaussian, Poisson
from hmmvt.errors import ImpossibleDataError
from tests import naive
from tests.families import CASES
from tests.models import APART, random_case


@pytest.mark.parametrize("kind", ["forecast", "ordinary"])
@pytest.mark.parametrize("spread", ["close", "remote"])
@pytest.mark.parametrize("shape", ["dense", "sparse", "left-right", "iid"])
def test_each_value_is_placed_in_its_law_with_that_step_left_out(shape, spread, kind):
    model, X, table = random_case(shape, spread, 3, [5, 3], seed=4)
    X[6], table[6] = np.nan, 0
    cdf = stats.norm.cdf(X, model.emission.means.T, np.sqrt(model.emission.covars.T))
    expected = []
    for step in range(8):
        blanked = np.where(np.arange(8)[:, None] == step, 0.0, table)
        answer = naive.over_sequences(naive.by_enumeration, model, blanked, [5, 3])
        expected.append(
            (answer.filtered if kind == "forecast" else answer.posterior)[step] @ cdf[step]
        )
    found = pseudo_residuals(model, X, [5, 3], kind=kind)
    np.testing.assert_allclose(stats.norm.cdf(found[:, 0]), expected, atol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_residuals_of_every_family_are_independent_standard_normals(name):
    model, n = HMM(CASES[name].family, [[0.9, 0.1], [0.3, 0.7]]), 4000
    X, states = model.sample(n, 0)
    labels = np.where(np.arange(n) % 7, -1, states)
    for column in pseudo_residuals(model, X, labels=labels, random_state=1).T:
        assert stats.kstest(column, "norm").pvalue > 1e-4
        assert abs(np.corrcoef(column[1:], column[:-1])[0, 1]) < 4 / np.sqrt(n)


def test_a_wrong_model_shows():
    wrong = APART.replace(emission=Gaussian([-2.5, 0], [0.5, 0.5]))
    residuals = pseudo_residuals(wrong, APART.sample(4000, 0)[0])
    assert stats.kstest(residuals[:, 0], "norm").pvalue < 1e-4


def test_the_middle_of_a_count():
    X, law = np.array([0, 1, 5]), stats.poisson(2)
    found = pseudo_residuals(HMM(Poisson([2]), [[1]]), X, discrete="middle")
    np.testing.assert_allclose(found[:, 0], stats.norm.ppf(law.cdf(X) - law.pmf(X) / 2))


def test_residuals_follow_the_rows_of_a_frame_and_come_from_disk(tmp_path):
    X = APART.sample(10, 0)[0]
    expected = pseudo_residuals(APART, X, [5, 5], kind="ordinary")
    rows = np.arange(10).reshape(2, 5).T.ravel()
    frame = pd.DataFrame({"x": X[rows, 0], "id": rows // 5})
    found = pseudo_residuals(APART, frame, by="id", kind="ordinary")
    np.testing.assert_allclose(found, expected[rows], atol=1e-12)
    np.save(tmp_path / "X.npy", X)
    on_disk = np.load(tmp_path / "X.npy", mmap_mode="r")
    found = pseudo_residuals(APART, on_disk, [5, 5], kind="ordinary")
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_impossible_data_are_refused():
    with pytest.raises(ImpossibleDataError, match="step 1"):
        pseudo_residuals(HMM(Categorical(np.eye(2)), np.eye(2), [1, 0]), [0, 1])
