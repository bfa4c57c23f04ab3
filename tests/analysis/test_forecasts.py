import tracemalloc

import dask.array
import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM
from hmmvt.analysis import forecast
from hmmvt.emissions import Gaussian, Multinomial, Poisson, StudentT, VonMises, ZeroInflated
from tests import naive
from tests.families import CASES
from tests.models import APART, PAPER_MIXTURE, random_case

MOVES = [[0.9, 0.1], [0.3, 0.7]]


@pytest.mark.parametrize("shape", ["dense", "left-right", "iid"])
def test_states_are_the_filter_of_steps_that_are_missing(shape):
    model, X, table = random_case(shape, "apart", 3, [4, 2], seed=0)
    found = forecast(model, X, [4, 2], horizon=3, level=0.8)
    padded = [np.vstack([part, np.zeros((3, 3))]) for part in (table[:4], table[4:])]
    laws = [naive.by_enumeration(model.startprob, model.transmat, t).filtered[-3:] for t in padded]
    np.testing.assert_allclose(found.states, np.concatenate(laws), atol=1e-13)
    law = stats.norm(model.emission.means.T, np.sqrt(model.emission.covars.T))
    for values, share in (found.lower, 0.1), (found.median, 0.5), (found.upper, 0.9):
        np.testing.assert_allclose((found.states * law.cdf(values)).sum(axis=1), share, rtol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_every_family_forecasts_what_it_samples(name):
    model, n = HMM(CASES[name].family, MOVES), 40_000
    found = forecast(model, model.sample(5, 0)[0], horizon=2, level=0.8)
    assert len(str(found).splitlines()) == 3
    draws = HMM.mixture(model.emission, found.states[1]).sample(n, 1)[0]
    slack = 4.5 * 0.5 / np.sqrt(n)
    for j, column in enumerate(draws.T):
        if j in found.symbols:
            assert np.isnan(found.median[:, j]).all()
            for symbol, probs in found.symbols[j].items():
                assert probs[1] == pytest.approx((column == symbol).mean(), abs=slack)
            continue
        x, mean = column.astype(float), found.mean[1, j]
        if name in ("von-mises", "wrapped-cauchy"):
            assert abs(np.sin(x - mean).mean()) < 2 * slack < np.cos(x - mean).mean()
            x = mean + np.angle(np.exp(1j * (x - mean)))
        elif name != "student-t":
            assert mean == pytest.approx(x.mean(), abs=4.5 * x.std() / np.sqrt(n))
        for values, share in (found.lower, 0.1), (found.median, 0.5), (found.upper, 0.9):
            assert (x < values[1, j]).mean() - slack < share < (x <= values[1, j]).mean() + slack


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (Poisson([7.3]), stats.poisson(7.3)),
        (Poisson([2e7]), stats.poisson(2e7)),
        (Gaussian([1e-20], [1e-44]), stats.norm(1e-20, 1e-22)),
        (StudentT([3], [2], [1.5]), stats.t(1.5, 3, 2)),
        (VonMises([3.1], [5]), stats.vonmises(5, 3.1)),
    ],
)
def test_one_state_gives_its_own_quantiles_at_any_scale(family, law):
    found = forecast(HMM(family, [[1]]), [np.nan])
    ends = [found.lower.item(), found.median.item(), found.upper.item()]
    np.testing.assert_allclose(ends, law.ppf([0.025, 0.5, 0.975]), rtol=1e-9)
    assert found.mean.item() == pytest.approx(law.mean(), rel=1e-12)


def test_an_atom_at_zero_is_hit_exactly():
    found = forecast(HMM(ZeroInflated(Gaussian([1], [1]), [0.6]), [[1]]), [0.0])
    assert found.lower.item() < found.median.item() == 0 < found.upper.item()


def test_what_does_not_exist_is_nan():
    assert np.isnan(forecast(HMM(StudentT([0], [1], [1]), [[1]]), [0.0]).mean).all()
    found = forecast(HMM(Multinomial([[0.5, 0.5], [0.1, 0.9]]), MOVES), [[1, 2]])
    assert np.isnan(found.upper).all() and found.states.sum() == pytest.approx(1)


@pytest.mark.parametrize("keywords", [{"horizon": 0}, {"level": 95}])
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        forecast(HMM(Poisson([1]), [[1]]), [1], **keywords)


@pytest.mark.usefixtures("tiny_pieces")
@pytest.mark.parametrize(
    "model", [APART, APART.replace(transmat=np.eye(2), startprob=[0.5, 0.5]), PAPER_MIXTURE]
)
@pytest.mark.parametrize("lengths", [[50], [400], [1, 39, 20, 1, 239, 100]])
@pytest.mark.parametrize("form", [np.asarray, lambda X: dask.array.from_array(X, 70)])
def test_only_the_last_filtered_rows_are_needed(model, lengths, form):
    X = model.sample(lengths, 0)[0] / 10
    expected = model.filter(X, lengths)[np.cumsum(lengths) - 1] @ model.transmat
    np.testing.assert_allclose(forecast(model, form(X), lengths).states, expected, atol=1e-12)


def test_memory_does_not_grow_with_the_past():
    peaks = []
    for n in 1_000_000, 1_000_000, 4_000_000:  # the first call compiles
        X = np.zeros(n, np.float32)
        tracemalloc.start()
        forecast(APART, X, n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 3_000_000  # a byte for each further step
