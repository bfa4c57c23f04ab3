"""Populations against the exact limits, a long run, and their own stated error."""

import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, fit
from hmmvt.corrections import (
    ExactCorrection,
    MonteCarloCorrection,
    PopulationCorrection,
    TwoStateCorrection,
)
from hmmvt.emissions import Categorical, Gamma, Gaussian, Poisson, Product, StudentT
from hmmvt.estimation.parameters import Parameters
from tests.chains import Sticky
from tests.models import APART, THREE, gaussian_chain

STICKY = gaussian_chain(
    [[0.98, 0.015, 0.005], [0.02, 0.96, 0.02], [0.01, 0.04, 0.95]], [0, 0, 0], [1, 2, 4]
)
BANDED = [[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0.4, 0.6]]
SWITCHING = [[0.1, 0.6, 0.3], [0.5, 0.2, 0.3], [0.45, 0.4, 0.15]]
SYMBOLS = Categorical([[0.7, 0.2, 0.1], [0.15, 0.6, 0.25], [0, 0.25, 0.75]])
PLANE = Gaussian([[0, 0], [2, 0], [1, 2]], [[[1, 0.5], [0.5, 1]], np.eye(2), 2 * np.eye(2)], "full")


def assert_within_errors(limit, other):
    """Compare by Student's t on 16 replicates: a false alarm for one model in 1,000."""
    bound = stats.t.isf(0.0005 / Parameters.of(limit.model).vector.size, 15)
    for name, error in limit.stderr.items():
        both = np.hypot(error, other.stderr[name] if other.stderr else other.error)
        gap = np.abs(limit.model.parameters[name] - other.model.parameters[name])
        assert (gap <= bound * both + 1e-12).all(), name


@pytest.mark.parametrize(
    "model",
    [
        APART,
        gaussian_chain([[0.98, 0.02], [0.05, 0.95]], [0.05, -0.1], [1, 2.2]),
        HMM(Gamma([0.7, 4], [1, 1]), [[0.3, 0.7], [0.6, 0.4]]),
        HMM(Poisson([2, 5]), APART.transmat),
        HMM.mixture(THREE.emission, [0.5, 0.3, 0.2]),
        HMM.mixture(PLANE, [0.5, 0.3, 0.2]),
    ],
)
def test_it_agrees_with_the_exact_limits(model):
    exact = ExactCorrection() if model.chain == "iid" else TwoStateCorrection()
    limit = PopulationCorrection(random_state=0).limit(model)
    assert_within_errors(limit, exact.limit(model))


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (THREE, THREE),
        (STICKY, STICKY),
        (THREE.replace(transmat=BANDED), THREE.replace(means=[-1.5, 0.3, 2.5])),
        (THREE, HMM(StudentT([-2, 0, 2], [1, 1, 1], 9), SWITCHING)),
        (HMM(SYMBOLS, SWITCHING), None),
        (HMM(PLANE, BANDED), None),
        (HMM(Product([THREE.emission, Poisson([2, 3, 6])]), Sticky(0.8, 3)), None),
        (gaussian_chain(0.8 * np.eye(5) + 0.04, 1.5 * np.arange(5), np.ones(5)), None),
    ],
)
def test_it_agrees_with_a_long_run(model, truth):
    limit = PopulationCorrection(4_000_000, random_state=0).limit(model, truth)
    assert_within_errors(limit, MonteCarloCorrection(4_000_000, random_state=0).limit(model, truth))


@pytest.mark.parametrize("model", [THREE, STICKY])
def test_the_stated_error_is_the_real_one_and_that_of_the_run_it_stands_for(model):
    limits = [PopulationCorrection(10**6, seed).limit(model) for seed in range(30)]
    stated = np.array([Parameters.of(model).layout.flat(limit.stderr) for limit in limits])
    real = np.var([Parameters.of(limit.model).vector for limit in limits], axis=0, ddof=1)
    ratios = real / np.square(stated).mean(axis=0)
    # The 15 entries are correlated, so allow their mean the range of an F ratio of three.
    low, high = stats.f.ppf([0.0005, 0.9995], 3 * 29, 3 * 450)
    assert low < ratios.mean() < high
    run = Parameters.of(model).layout.flat(MonteCarloCorrection(10**6, 0).limit(model).stderr)
    assert (real / run**2).mean() < high / 0.7


def test_a_rare_state_is_not_missed():
    transmat = [[0.9, 0.1 - 1e-9, 1e-9], [0.1, 0.9 - 1e-9, 1e-9], [0.25, 0.25, 0.5]]
    model = HMM(Gaussian([0, 3, 50], [1, 1, 1]), transmat)
    limit = PopulationCorrection(10**5, random_state=0).limit(model)
    # So distant a state is always decoded rightly.
    assert limit.share[2] == pytest.approx(model.weights[2], rel=1e-9)
    assert limit.model.emission.means[2, 0] == pytest.approx(50, abs=0.01)


def test_a_seed_gives_the_same_limit_for_any_threads():
    one, three = (PopulationCorrection(10**6, 0, n_jobs).limit(THREE) for n_jobs in (1, 3))
    assert one.model == three.model


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (THREE, {"lengths": [20] * 1000}, "ends would bias"),
        (THREE, {"truth": APART}, "truth has 2"),
        (THREE.replace(transmat=np.roll(np.eye(3), 1, axis=1)), {}, "periodic"),
        (THREE.replace(transmat=np.eye(3), startprob=[1, 0, 0]), {}, "no endless limit"),
        (gaussian_chain(0.999997 * np.eye(3) + 1e-6, [0, 0.01, 0.02], [1] * 3), {}, "remembers"),
        (
            HMM(Categorical([[1, 0]] * 2), APART.transmat),
            {"truth": HMM(Categorical([[0.5, 0.5]] * 2), APART.transmat)},
            "cannot",
        ),
    ],
)
def test_what_it_does_not_cover_is_refused(model, keywords, message):
    with pytest.raises(ValueError, match=message):
        PopulationCorrection(10**5, random_state=0).limit(model, **keywords)


def test_gaps_are_refused():
    X = np.r_[THREE.sample(1000, 0)[0][:, 0], np.nan, 0]
    with pytest.raises(ValueError, match="PopulationCorrection does not apply: the data have gaps"):
        fit(X, start=THREE, method="va1", correction=PopulationCorrection())
