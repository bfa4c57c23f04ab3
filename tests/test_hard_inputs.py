"""Small inputs of the kinds that break HMM libraries."""

import warnings

import numpy as np
import pytest

from hmmvt import HMM, Prior, fit
from hmmvt.emissions import Categorical, Gaussian, Poisson
from hmmvt.errors import CollapseWarning, EmptyStateWarning, FitWarning, ImpossibleDataError
from tests.models import APART, assert_same_model

METHODS = ["em", "vt", "va1", "va2-joint", "mle"]
every_method = pytest.mark.parametrize("method", METHODS)
# A simulated correction has an error of its own: this many standard deviations, or less.
SIMULATION_ERROR = 5 / np.sqrt(2**18 / 10)


def uniform(emission):
    K = emission.n_states
    return HMM(emission, np.full((K, K), 1 / K), np.full(K, 1 / K), chain="markov")


def recorded(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(*arguments, **{"random_state": 0, **options})
    assert all(issubclass(warning.category, FitWarning) for warning in caught)
    assert all(warning.filename == __file__ for warning in caught)
    return result, caught


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_an_outlier_at_the_end_gets_its_own_state(method, seed):
    X = [0, 0.1, -0.1, 0.05, -0.05, 0, 100]
    model = recorded(X, n_states=2, method=method, random_state=seed)[0].model
    np.testing.assert_allclose(model.transmat.sum(axis=1), 1, rtol=1e-13)
    assert model.decode(X)[1].tolist() == [0, 0, 0, 0, 0, 0, 1]


@every_method
def test_sequences_of_one_step(method):
    X = [0, 0.1, 5, 5.2]
    model = recorded(X, [1] * 4, n_states=2, method=method)[0].model
    np.testing.assert_allclose(model.transmat.sum(axis=1), 1, rtol=1e-13)
    assert model.decode(X, [1] * 4)[1].tolist() == [0, 0, 1, 1]


@every_method
@pytest.mark.parametrize("form", ["vector", "stationary", "mixture"])
def test_a_state_without_data_keeps_its_values(method, form):
    start = uniform(Gaussian([0, 1000], [1, 1]))
    if form != "vector":
        start = start.replace(
            startprob="stationary", chain="iid" if form == "mixture" else "markov"
        )
    X = np.array([-1, -0.5, 0.2, 0.3, 0.9, 1.0])
    result, caught = recorded(X, start=start, method=method)
    emission = result.model.emission
    error = {"em": 1e-12, "vt": 1e-12, "mle": 1e-5}.get(method, SIMULATION_ERROR * X.std())
    assert emission.means[0, 0] == pytest.approx(X.mean(), abs=error)
    assert (emission.means[1, 0], emission.covars[1, 0]) == (1000, 1)
    assert [warning.category for warning in caught] == [EmptyStateWarning]
    assert "state 1" in str(caught[0].message)


@pytest.mark.parametrize("method", ["em", "vt"])
def test_variances_are_taken_about_held_means(method):
    start = uniform(Gaussian([0, 10], [3, 3]))
    fixed = ("means", "transmat", "startprob")
    model = fit([-1, 1, 9, 11], start=start, fixed=fixed, method=method, random_state=0).model
    np.testing.assert_allclose(model.emission.covars, 1, rtol=1e-12)
    assert model.emission.means.ravel().tolist() == [0, 10]


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_tied_values_rest_on_a_floor(method, seed):
    X = [0] * 10 + [5, 6, 7, 5.5, 6.5, 4.5]
    result, caught = recorded(X, n_states=2, method=method, random_state=seed)
    assert np.isfinite(result.log_likelihood)
    assert 0 < result.model.emission.covars[0, 0] < 1e-4
    assert [warning.category for warning in caught] == [CollapseWarning]
    assert "floor" in str(caught[0].message)


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
@pytest.mark.parametrize(
    ("values", "variance"),
    [
        (np.array([-1e-4, 1e-4]), 1e-8),
        (np.array([-1e-100, 1e-100]), 1e-200),
        (np.array([9999, 10001], np.float32), 1),
        (np.array([199, 201], np.int16), 1),
        (np.array([1e9 - 1, 1e9 + 1]), 1),
    ],
)
def test_units_and_types_do_not_matter(method, values, variance):
    model = fit(np.tile(values, 50), n_states=1, method=method, random_state=0).model
    assert model.emission.covars[0, 0] == pytest.approx(variance, rel=1e-9, abs=0)


def test_a_remote_start_finds_a_small_variance():
    start = HMM(Gaussian([0], [1]), [[1.0]])
    model = fit(np.tile([1e9 - 1, 1e9 + 1], 50), start=start).model
    assert model.emission.covars[0, 0] == pytest.approx(1, rel=1e-9)


def test_remote_narrow_states_are_not_floored():
    X = np.random.default_rng(0).normal(size=400) + np.repeat([0, 1e9], 200)
    covars = fit(X, n_states=2, random_state=0).model.emission.covars
    np.testing.assert_allclose(covars[:, 0], X.reshape(2, -1).var(axis=1), rtol=1e-6)


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
@pytest.mark.parametrize("emission", ["gaussian-full", "gaussian-tied"])
def test_identical_columns_are_regularised_alike_at_any_scale(method, emission):
    X = np.tile(np.arange(20.0)[:, None], 2)
    options = {"n_states": 2, "emission": emission, "method": method}
    small, caught = recorded(X, **options)
    large = recorded(X * 1e6, **options)[0]
    assert CollapseWarning in [warning.category for warning in caught]
    np.testing.assert_allclose(
        large.model.emission.covars, small.model.emission.covars * 1e12, 1e-5
    )


@pytest.mark.parametrize("method", ["em", "vt"])
@pytest.mark.parametrize("constant", [0, 7])
def test_constant_counts(method, constant):
    result = recorded([constant] * 30, n_states=2, emission="poisson", method=method)[0]
    np.testing.assert_allclose(result.model.emission.rates, constant, rtol=1e-12)


@pytest.mark.parametrize("value", [2, -1, 0.5, "x"])
def test_unknown_symbols_are_named(value):
    model = recorded([0, 1, 1, 0, 0, 1], n_states=2, emission="categorical")[0].model
    with pytest.raises(ValueError, match=f"{value!r} at sequence 0, step 2"):
        model.score([0, 1, value])


@every_method
def test_impossible_data(method):
    model = HMM(Categorical(np.eye(2)), np.eye(2), [1, 0])
    assert model.score([0, 1]) == -np.inf
    for call in (
        model.decode,
        model.smooth,
        lambda X: fit(X, start=model, method=method, random_state=0),
    ):
        with pytest.raises(ImpossibleDataError, match="sequence 0, step 1"):
            call([0, 1])


def test_the_best_fitting_state_is_out_of_reach():
    ring = 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, axis=1)
    model = HMM(Gaussian([0, 50, 100], [1, 1, 1]), ring, [1, 0, 0])
    assert model.score([0, 0, 100, 100]) == pytest.approx(-1256.42463, abs=5e-6)
    expected = [[1, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    np.testing.assert_allclose(model.smooth([0, 0, 100, 100]), expected, atol=1e-12)


def test_every_density_underflows():
    assert uniform(Gaussian([0, 1], [1, 1])).score([0, 100]) == pytest.approx(-4903.25009, abs=5e-6)


def test_the_path_takes_no_forbidden_move():
    transmat = [[0.8, 0.1, 0.1], [0.1, 0.9, 0], [0, 0, 1]]
    model = HMM(Gaussian([1, 0, 0], [0.001] * 3), transmat, [1, 0, 0])
    best, path = model.decode([1, 0, 1, 0, 0, 0])
    assert path.tolist() == [0, 1, 0, 2, 2, 2]
    assert best == pytest.approx(8.30188, abs=5e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Gaussian(np.zeros((2, 1)), np.ones((2, 3))), r"\(2, 1\).*\(2, 3\)"),
        (lambda: uniform(Gaussian(np.eye(2), np.ones((2, 2)))).score([1, 2, 3]), r"2\).*\(3, 1\)"),
        (lambda: APART.score(np.zeros(5), [2, 2]), r"\(2,\), add up to 4.*\(5, 1\)"),
        (lambda: APART.replace(startprob=[1.5, -0.5]), r"startprob\[1\] is -0.5"),
        (lambda: APART.replace(transmat=[[0.5, 0.5], [0.5, 0.4]]), "row 1 of transmat.*0.9"),
        (lambda: APART.replace(transmat=np.eye(3)), r"\(2, 2\).*\(3, 3\)"),
        (lambda: APART.replace(transmat=np.eye(2)), "give startprob as a vector"),
        (lambda: APART.replace(covars=[1, 0]), r"covars\[1, 0\] is 0"),
        (lambda: APART.replace(means=[0, np.nan]), "means must be finite"),
        (lambda: APART.replace(chain="iid"), "identical rows"),
        (lambda: Gaussian([[0, 0]], [[[1, 2], [2, 1]]], "full"), r"covars\[0\].*positive definite"),
        (lambda: APART.score([0, 1, np.inf], [1, 2]), r"inf at sequence 1, step 1 \(row 2\)"),
        (lambda: fit([0, -np.inf], n_states=1), "-inf at sequence 0, step 1"),
        (lambda: fit([0, 1e200], n_states=1), "too large"),
        (lambda: APART.score([]), "no data"),
        (lambda: fit([np.nan, None], n_states=1), "missing"),
        (lambda: fit([np.nan, None], start=APART), "missing"),
        (lambda: APART.score([1, 2], [2, 0]), r"lengths\[1\] is 0"),
        (lambda: APART.score([np.ones(2), np.ones(0)]), "sequence 1: X has no data"),
        (lambda: fit(["a", "b"], n_states=1), "'a' at sequence 0, step 0.*categorical"),
        (lambda: fit([1, 2.5], n_states=1, emission="poisson"), "2.5 at.*whole numbers"),
        (lambda: fit([1, 2]), "n_states"),
        (lambda: fit([1, 2], n_states=0), "n_states must"),
        (lambda: fit([1, 2], n_states=1, method="bw"), "method must be one of"),
        (lambda: fit([1, 2], n_states=1, emission="normal"), "emission must be one of"),
        (lambda: fit([1, 2], start=APART, fixed=["mean"]), "'mean'.*'means'"),
        (lambda: fit([1, 2], start=APART, labels=[0, 2]), "label at sequence 0, step 1"),
    ],
)
def test_errors_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_rows_typed_to_three_digits_are_normalised():
    model = HMM(Poisson([1, 2, 3]), [[0.333] * 3] * 3)
    np.testing.assert_allclose(model.transmat, 1 / 3, rtol=1e-15)


@pytest.mark.parametrize("method", ["em", "vt"])
@pytest.mark.parametrize("options", [{"start": APART}, {"n_states": 2}])
def test_the_order_of_sequences_does_not_matter(method, options):
    a, b = np.split(APART.sample(100, 0)[0], [30])
    one, other = (recorded(X, method=method, **options)[0] for X in ([a, b], [b, a]))
    assert_same_model(one.model, other.model, rtol=1e-9, atol=1e-12)
    assert np.diff(one.history).min() > -1e-11


@every_method
@pytest.mark.parametrize("given_start", [True, False])
def test_a_prior_keeps_allowed_moves_possible_and_zeros_zero(method, given_start):
    transmat = [[0.7, 0.2, 0.1], [0, 0.8, 0.2], [0, 0, 1]]
    start = HMM(Gaussian([0, 5, 10], [1, 1, 1]), transmat, [1, 0, 0])
    X = np.repeat([0, 5, 10], 8) + np.random.default_rng(0).normal(size=24)
    options = {"start": start} if given_start else {"n_states": 3, "topology": (0, 2)}
    model = recorded(X, method=method, prior=Prior(transmat=1, startprob=1), **options)[0].model
    assert (model.transmat[np.tril_indices(3, -1)] == 0).all()
    assert model.transmat[np.triu_indices(3)].min() > 0.03
    assert model.startprob.tolist() == [1, 0, 0]


@every_method
@pytest.mark.parametrize("X", [[1, 3, 3, 1, 1, 1, 3, 3], "ACGGTTACGGCA", ["rain", None, "sun"] * 3])
def test_symbols_come_back_as_given(method, X):
    model = recorded(X, n_states=2, emission="categorical", method=method)[0].model
    assert set(model.sample(500, 0)[0].ravel().tolist()) <= set(X) - {None}
    assert model.emission.symbols == tuple(sorted(set(X) - {None}))
    assert np.isfinite(model.score(X))


@every_method
@pytest.mark.parametrize("options", [{"start": APART}, {"n_states": 2}])
def test_one_iteration_is_not_convergence(method, options):
    result = fit(APART.sample(200, 0)[0], max_iter=1, method=method, random_state=0, **options)
    assert (result.converged, result.n_iter, len(result.history)) == (False, 1, 1)
    assert "max_iter" in result.stop_reason


def test_a_run_of_gaps_does_not_lengthen_a_free_law_of_stays():
    X = 4.0 * (np.arange(2000) // 30 % 2) + np.random.default_rng(0).normal(size=2000)
    options = {"n_states": 2, "dwell": "free", "random_state": 0, "n_init": 1, "max_iter": 0}
    gapped = np.where((np.arange(2000) >= 800) & (np.arange(2000) < 1200), np.nan, X)
    whole, found = (fit(own, **options).model.transitions.dwell.probs.shape for own in (X, gapped))
    assert found == whole and whole[1] < 45


def test_zeros_in_a_given_law_of_stays_are_kept():
    X = 4.0 * (np.arange(600) // 6 % 2) + np.random.default_rng(0).normal(size=600)
    probs = np.array([[0, 0, 0, 0.25, 0.25, 0.25, 0, 0.25], [0, 0.2, 0, 0, 0.2, 0.2, 0.2, 0.2]])
    result = fit(X, n_states=2, dwell=Categorical(probs), random_state=0)
    assert not result.model.transitions.dwell.probs[probs == 0].any()
    assert result.model.dwell_times == pytest.approx([6, 6], abs=0.2)


@pytest.mark.parametrize("first", [[1, 0, 0], [0.4, 0.3, 0.3]])
def test_sequences_that_begin_in_later_states_of_a_left_right_chain(first):
    onward = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
    truth, lengths = HMM(Gaussian([0, 5, 10], [1, 1, 1]), onward, first), [30] * 40
    options = {"X": truth.sample(lengths, 3)[0], "lengths": lengths, "topology": "left-right"}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(n_states=3, random_state=0, **options)
    assert ["Pass startprob=" in str(own.message) for own in caught] == [True] * (first[0] < 1)
    cured = fit(n_states=3, startprob=[1 / 3] * 3, random_state=0, **options)
    assert cured.log_likelihood > truth.score(options["X"], lengths)


def test_many_empty_states_are_counted():
    start = HMM.mixture(Gaussian(1000.0 * np.arange(301), np.ones(301)), np.full(301, 1 / 301))
    with pytest.warns(EmptyStateWarning, match="states 1, 2, 3, 4, 5, 6, 7, 8 and 292 more"):
        fit([0.1, -0.4, 0.3], start=start, max_iter=1)
