import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM
from hmmvt.emissions import Gaussian, Poisson
from tests.models import SHAPES, random_chain


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("K", [1, 3, 17])
def test_paths_follow_the_chain(shape, K):
    transmat, start = random_chain(shape, K, np.random.default_rng(K))
    model = HMM(Gaussian(np.arange(K), np.ones(K)), transmat, start)
    paths = model.sample([5] * 20_000, 0)[1].reshape(-1, 5)
    counts = np.zeros((K + 1, K))
    np.add.at(counts, (paths[:, :-1], paths[:, 1:]), 1)
    counts[K] = np.bincount(paths[:, 0], minlength=K)
    law, totals = np.vstack([transmat, start]), counts.sum(axis=1, keepdims=True)
    low, high = stats.binom.interval(1 - 1e-7, totals, law)  # some 2,700 cells are checked
    assert ((low <= counts) & (counts <= high)).all()


@pytest.mark.parametrize("rate", [0.0, 0.3, 40.0, 900.0, 1e6])
def test_poisson_densities_and_draws_hold_at_any_rate(rate):
    model = HMM(Poisson([rate]), [[1.0]])
    X = model.sample(50_000, 0)[0]
    assert abs(X.mean() - rate) <= 4 * np.sqrt(rate / len(X))
    assert abs(X.var() - rate) <= 4 * np.sqrt((rate + 2 * rate**2) / len(X))
    # The terms are as large as rate * log(rate), and cancel.
    rounding = 1e-15 * max(rate * np.log(rate + 1), 100)
    assert model.score(X) == pytest.approx(stats.poisson.logpmf(X, rate).sum(), rel=rounding)
