"""The loop, and all that limits a step: held entries, labels, weights and priors."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from hmmvt import HMM, Prior, fit
from hmmvt.emissions import Gaussian, Poisson
from hmmvt.errors import ChainWarning, CollapseWarning, FitWarning
from tests.models import APART, PAPER_MIXTURE, SHAPES, THREE, assert_same_model, random_case

METHODS = ["em", "vt", "va1", "va2-joint", "mle"]
X = THREE.sample([300, 1, 199], 0)[0]
LENGTHS = [300, 1, 199]
FREE = THREE.replace(startprob=[0.2, 0.3, 0.5])


@pytest.mark.filterwarnings("ignore::hmmvt.errors.FitWarning")
@settings(max_examples=120)
@given(
    st.sampled_from(SHAPES),
    st.sampled_from(["close", "apart", "remote", "symbols"]),
    st.integers(1, 5),
    st.lists(st.integers(1, 40), min_size=1, max_size=4),
    st.integers(0, 2**30),
    st.sampled_from(METHODS),
)
def test_fits_are_valid_and_em_never_falls(shape, kind, K, lengths, seed, method):
    model, data, _ = random_case(shape, kind, K, lengths, 4 * seed + 1)
    if seed % 2 and model.weights.all() and model.transmat.all():
        model = model.replace(startprob="stationary")
    result = fit(data, lengths, start=model, method=method, max_iter=12, random_state=0)
    rebuilt = HMM(result.model.emission, result.model.transmat, result.model.startprob)
    assert np.isfinite(rebuilt.score(data, lengths))
    assert not result.model.transmat[model.transmat == 0].any()
    if method in ("va1", "va2-joint"):
        assert result.model.transmat[model.transmat > 0].all()
    else:
        objective = np.array(result.history)
        assert (np.diff(objective) >= -1e-10 * (1 + np.abs(objective[1:]))).all()


@pytest.mark.parametrize("method", ["em", "vt", "va1", "va2-joint"])
@settings(max_examples=6)
@given(st.integers(-40, 40), st.floats(-1e4, 1e4), st.booleans(), st.sampled_from([APART, THREE]))
def test_units_change_nothing_else(method, power, shift, given_start, truth):
    scale, data = 3.0**power, truth.sample(400, 1)[0]

    def converted(model):
        emission = model.emission
        return model.replace(
            means=(emission.means + shift) * scale, covars=emission.covars * scale**2
        )

    def fitted(values, start):
        options = {"start": start} if given_start else {"n_states": start.n_states}
        return fit(values, method=method, random_state=0, **options)

    plain, other = fitted(data, truth), fitted((data + shift) * scale, converted(truth))
    # A likelihood within 1e-12 a step of its maximum leaves parameters within about 1e-5 of theirs.
    assert_same_model(
        other.model, converted(plain.model), rtol=2e-4, atol=1e-7 * min(scale, 1) ** 2
    )


@pytest.mark.parametrize("method", ["em", "vt"])
@settings(max_examples=10)
@given(st.permutations(range(3)), st.permutations(range(3)))
def test_the_order_of_states_and_sequences_changes_nothing_else(method, states, sequences):
    parts, options = np.split(X, np.cumsum(LENGTHS)[:-1]), {"method": method, "max_iter": 10}
    shuffled = fit([parts[i] for i in sequences], start=FREE.reorder(states), **options)
    expected = fit(parts, start=FREE, **options).model.reorder(states)
    assert_same_model(shuffled.model, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_held_entries_and_states_stay(method):
    fixed = {"emission": [1], "means": [(2, 0)], "transmat": [(0, 2)], "startprob": True}
    result = fit(X, LENGTHS, start=FREE, method=method, fixed=fixed, random_state=0)
    moved = {
        name: value != FREE.parameters[name] for name, value in result.model.parameters.items()
    }
    assert moved["means"][:, 0].tolist() == [True, False, False]
    assert moved["covars"][:, 0].tolist() == [True, False, True]
    assert np.argwhere(~moved["transmat"]).tolist() == [[0, 2]]
    assert not moved["startprob"].any()
    assert result.n_parameters == 3 + 5


def test_the_stationary_start_is_a_maximum_even_for_short_sequences():
    lengths = [3] * 300
    data = APART.replace(startprob=[0.2, 0.8]).sample(lengths, 0)[0]
    result = fit(data, lengths, start=APART, fixed="emission")

    def loss(p):
        return -APART.replace(transmat=[[1 - p[0], p[0]], [p[1], 1 - p[1]]]).score(data, lengths)

    best = optimize.minimize(loss, [0.3, 0.3], method="Nelder-Mead", options={"xatol": 1e-8})
    np.testing.assert_allclose(result.model.transmat[[0, 1], [1, 0]], best.x, atol=1e-5)


@pytest.mark.parametrize("method", ["em", "vt"])
def test_full_labels_give_the_supervised_fit(method):
    data, states = THREE.sample(500, 2)
    model = fit(data, n_states=3, labels=states, method=method, random_state=0).model
    counts = np.zeros((3, 3))
    np.add.at(counts, (states[:-1], states[1:]), 1)
    np.testing.assert_allclose(model.transmat, counts / counts.sum(1, keepdims=True), rtol=1e-12)
    means = [data[states == k].mean() for k in range(3)]
    np.testing.assert_allclose(model.emission.means[:, 0], means, rtol=1e-12)


def test_a_few_labels_number_the_states():
    data, states = THREE.reorder([2, 0, 1]).sample(2000, 3)
    labels = np.where(np.arange(2000) % 40 == 0, states, -1)
    means = fit(data, n_states=3, labels=labels, random_state=0).model.emission.means
    assert means[:, 0].round().tolist() == [2, -2, 0]


@pytest.mark.parametrize("method", ["em", "vt"])
@pytest.mark.parametrize("start", [FREE, THREE, PAPER_MIXTURE])
def test_a_weight_counts_as_copies(method, start):
    a, b, c = np.split(X, np.cumsum(LENGTHS)[:-1])
    options = {"start": start, "method": method, "max_iter": 5}
    weighted, copied = (
        fit([a, b, c], sequence_weights=[0, 3, 2], **options),
        fit([b, b, b, c, c], **options),
    )
    assert_same_model(weighted.model, copied.model, rtol=1e-9)
    assert weighted.bic == pytest.approx(copied.bic, rel=1e-12)


@pytest.mark.parametrize("n_ignored", [100, 200_000])
def test_weights_reach_the_prior_the_floors_and_the_default_starts(n_ignored):
    a, _, c = np.split(X, np.cumsum(LENGTHS)[:-1])
    far = 1e6 * np.random.default_rng(0).normal(size=(n_ignored, 1))
    weighted = {"X": [far, a, far, c, far], "sequence_weights": [0, 1, 0, 2, 0]}
    options = {"start": FREE, "prior": Prior(emission=20), "max_iter": 5}
    copied = fit([a, c, c], **options).model
    assert_same_model(fit(**weighted, **options).model, copied, rtol=1e-9)
    best = fit([a, c, c], start=FREE).log_likelihood
    assert fit(**weighted, n_states=3, random_state=0).log_likelihood > best - 1e-6


def test_a_priors_observations_are_read_by_column_name():
    frame = pd.DataFrame({"u": X[:, 0], "v": 100 + X[::-1, 0]})
    prior = Prior(emission=500, observations=pd.DataFrame({"v": [89, 91], "u": [9, 11]}))
    means = fit(frame, n_states=1, prior=prior).model.emission.means[0]
    np.testing.assert_allclose(means, (frame.mean() + np.array([10, 90])) / 2, rtol=1e-12)


def test_a_mixtures_prior_has_one_row():
    with pytest.raises(ValueError, match="a mixture has one row"):
        fit(X, start=PAPER_MIXTURE, prior=Prior(transmat=[[5, 0], [0, 5]]))


def test_a_family_that_contradicts_the_start_is_refused():
    for name in "poisson", "student-t", "gaussian-full":
        with pytest.raises(ValueError, match="start has another family"):
            fit(X, start=THREE, emission=name)
    start = HMM(Poisson([1, 5]), APART.transmat)
    counts = start.sample(100, 0)[0]
    assert fit(counts, start=start, emission="poisson").model == fit(counts, start=start).model


def test_a_prior_gives_the_posterior_mode():
    counts, states = np.array([0, 2, 1, 9, 12]), [0, 0, 0, 1, 1]
    start = HMM(Poisson([1, 5]), APART.transmat, [0.5, 0.5])
    prior = Prior(transmat=[[2, 1], [1, 0]], startprob=1, emission=[2, 4], observations=[3, 7])
    model = fit(counts, start=start, labels=states, prior=prior).model
    np.testing.assert_allclose(model.transmat, [[4 / 6, 2 / 6], [1 / 2, 1 / 2]], rtol=1e-12)
    np.testing.assert_allclose(model.startprob, [2 / 3, 1 / 3], rtol=1e-12)
    # Two imagined counts of mean 5 are a gamma prior of shape 11 and rate 2.
    mode = optimize.minimize_scalar(
        lambda rate: (
            -stats.gamma.logpdf(rate, 11, scale=1 / 2)
            - stats.poisson.logpmf(counts[:3], rate).sum()
        ),
        bounds=(0.1, 10),
    )
    assert model.emission.rates[0, 0] == pytest.approx(mode.x, abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_prior_on_the_emission_prevents_collapse():
    data = [0] * 10 + [5, 6, 7, 5.5, 6.5, 4.5]
    result = fit(data, n_states=2, prior=Prior(emission=1), random_state=0)
    assert result.model.emission.covars.min() > 0.5
    assert np.diff(result.history).min() > -1e-12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("K", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_restarts_discard_collapsed_solutions(real_data, K, seed):
    durations = np.loadtxt(real_data("geyser.csv"), delimiter=",", skiprows=1, usecols=1)
    assert fit(durations, n_states=K, random_state=seed).model.emission.covars.min() > 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_collapsed_fit_is_returned_only_if_every_start_collapses(real_data, seed):
    # With four states, most starts end on the 53 eruptions that were recorded as 4 minutes.
    durations = np.loadtxt(real_data("geyser.csv"), delimiter=",", skiprows=1, usecols=1)
    runs = []

    def note(result):
        runs.extend([None] * (result.n_iter == 1))
        runs[-1] = result.model.emission.covars.min() > 1e-3

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(durations, n_states=4, random_state=seed, callback=note).model
    assert (model.emission.covars.min() > 1e-3) == any(runs) == (not caught)


def test_the_geyser_can_collapse(real_data):
    durations = np.loadtxt(real_data("geyser.csv"), delimiter=",", skiprows=1, usecols=1)
    with pytest.warns(CollapseWarning, match="state 1"):
        fit(durations, start=THREE.replace(means=[2, 4, 4.3], covars=[0.1, 1e-3, 0.2]))


def test_a_uniform_start_warns_and_a_mixture_stays_one():
    uniform = HMM(THREE.emission, np.full((3, 3), 1 / 3))
    with pytest.warns(ChainWarning, match="chain='markov'.*chain='iid'"):
        mixture = fit(X, start=uniform, max_iter=5).model
    assert mixture.chain == "iid"
    assert (mixture.transmat == mixture.weights).all()
    assert fit(X, start=uniform, chain="markov").model.transmat.diagonal().min() > 0.7


def test_a_left_right_topology_starts_in_its_first_state():
    truth = HMM(
        Gaussian([3, 0, 6, 3], [1] * 4),
        0.8 * np.eye(4) + 0.2 * np.eye(4, k=1) + np.diag([0, 0, 0, 0.2]),
        np.eye(4)[0],
    )
    model = fit(
        truth.sample([25] * 200, 0)[0],
        [25] * 200,
        n_states=4,
        topology="left-right",
        random_state=0,
    ).model
    np.testing.assert_array_equal(model.transmat > 0, truth.transmat > 0)
    assert model.emission.means[:, 0].round().tolist() == [3, 0, 6, 3]


def test_stop_and_callback_see_each_step():
    pairs, seen = [], []
    result = fit(
        X,
        start=FREE,
        stop=lambda *pair: pairs.append(pair) or len(pairs) == 3,
        callback=seen.append,
    )
    assert (result.converged, result.n_iter, result.n_passes) == (True, 3, 3)
    assert [current for _, current in pairs] == [so_far.model for so_far in seen]
    assert result.history == [previous.score(X) for previous, _ in pairs]
    assert result.log_likelihood == result.model.score(X)


def test_tol_zero_never_stops_early():
    for method in "em", "vt", "va1":
        assert fit(X, start=FREE, method=method, tol=0, max_iter=40, random_state=0).n_iter == 40


def test_a_pickled_result_leaves_the_data_behind():
    result = fit(THREE.sample(50_000, 0)[0], start=THREE, max_iter=2)
    assert len(pickle.dumps(result)) < 20_000
    assert pickle.loads(pickle.dumps(result)).bic == result.bic


def test_nothing_is_printed(capfd):
    fit(X, n_states=2, method="va1", random_state=0)
    assert capfd.readouterr() == ("", "")


def test_holding_values_that_were_never_given_is_pointed_out():
    counts = [1, 2, 0, 1, 20, 24, 19, 22]
    with pytest.raises(ValueError, match=r"no values.*start="):
        fit(counts, n_states=2, emission="poisson", fixed="rates")
    with pytest.warns(FitWarning, match="covars at a rough guess"):
        fit(counts, n_states=2, fixed="covars", random_state=0)
