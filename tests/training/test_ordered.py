import numpy as np
import pytest

from hmmvt import HMM, fit
from hmmvt.emissions import Categorical, Gaussian, Poisson
from hmmvt.passes.job import Job, Want
from hmmvt.passes.opening import open_source
from hmmvt.training.ordered import ordered_if_useful

PAPER = HMM.mixture(Gaussian([-2.5, 0.0], [1.0, 1.0]), [0.7, 0.3])


@pytest.fixture(autouse=True)
def order_short_data_too(monkeypatch):
    monkeypatch.setattr("hmmvt.training.ordered._FEWEST_STEPS", 512)


def assert_same_pass(model, X, lengths=None):
    source = open_source(X, lengths).checked(model.emission)
    quick, objective = ordered_if_useful(source, model, 100).statistics(model)
    outcome = source.run(Job(model.emission, model.operator, Want.STATISTICS, viterbi=True))
    assert objective == pytest.approx(outcome.log_probability, rel=1e-12)
    for name in "first", "visits", "observed":
        np.testing.assert_array_equal(getattr(quick, name), getattr(outcome.statistics, name))
    for name, value in outcome.statistics.emission.items():
        np.testing.assert_allclose(quick.emission[name], value, rtol=1e-10, strict=True)


@pytest.mark.parametrize("seed", range(24))
def test_random_mixtures(seed):
    rng = np.random.default_rng(seed)
    K, kind = rng.integers(1, 30), ["diag", "full", "spherical", "tied"][seed % 4]
    variances = 10 ** rng.uniform(-3, 1, 1 if kind == "tied" else K)
    model = HMM.mixture(Gaussian(rng.normal(0, 3, K), variances, kind), rng.dirichlet([2] * K))
    if seed % 3 == 0:
        model = model.replace(startprob=rng.dirichlet([1] * K))
    lengths = rng.integers(1, 30, 200) if seed % 2 else [rng.integers(600, 9000)]
    X = model.sample(lengths, rng)[0]
    assert_same_pass(model, X.astype(np.float32) if seed % 5 == 0 else X, lengths)


@pytest.mark.parametrize("means", [[1e9, 1e9 + 2], [0, 2, 1e10, 1e10 + 2]])
def test_data_far_from_zero_and_from_each_other(means):
    model = HMM.mixture(Gaussian(means, np.ones(len(means))), np.full(len(means), 1 / len(means)))
    assert_same_pass(model, model.sample(20_000, 0)[0])


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("means", [[0, 2, 4, 2], [4, 2, 0, 0]])
def test_values_on_a_boundary_go_to_the_lowest_state(offset, means):
    model = HMM.mixture(Gaussian(np.add(means, offset), np.ones(4)), [0.25] * 4)
    assert_same_pass(model, offset + np.random.default_rng(0).integers(-1, 6, 2000))


@pytest.mark.parametrize(
    "emission", [Poisson([2, 9]), Categorical([[0.5, 0.4, 0.1], [0.5, 0, 0.5]], "abc")]
)
def test_whole_numbers_and_symbols_are_tallied(emission):
    model = HMM.mixture(emission, [0.5, 0.5])
    assert_same_pass(model, model.sample(3000, 0)[0], [1000, 2000])


def test_it_is_left_out_where_it_cannot_serve():
    X = PAPER.sample(2000, 0)[0]

    def used(X, model=PAPER, n_passes=100, **description):
        source = open_source(X, **description).checked(model.emission)
        return ordered_if_useful(source, model, n_passes) is not None

    assert used(X)
    assert not used(X, n_passes=1)
    assert not used(X, PAPER.replace(chain="markov"))
    assert not used(np.r_[X, [[np.nan]]])
    assert not used(X, labels=[0] + [-1] * 1999)
    assert not used(X, sequence_weights=[2.0])


def test_a_fit_is_unchanged_and_leaves_the_data_alone():
    X = PAPER.sample(5000, 0)[0]
    before = X.copy()
    # Sequence weights force the ordinary pass.
    quick, plain = (
        fit(X, start=PAPER, method="va1", sequence_weights=w, max_iter=5) for w in (None, [2.0])
    )
    np.testing.assert_allclose(2 * np.array(quick.history[:5]), plain.history[:5], rtol=1e-12)
    np.testing.assert_array_equal(X, before)
