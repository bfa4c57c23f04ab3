"""Adjusted Viterbi training on Markov chains."""

import numpy as np
import pytest
from scipy import stats

from examples.benchmarks.chains import CHAINS, FAMILIES, start_for
from hmmvt import HMM, fit
from hmmvt.analysis import run_study
from hmmvt.corrections import Correction, Limit, MonteCarloCorrection
from hmmvt.corrections.base import Undecodable
from hmmvt.emissions import Gaussian, GaussianMixture, NegativeBinomial, StudentT
from hmmvt.errors import CorrectionWarning
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.probing import fits_at_once
from tests.families import CASES
from tests.models import APART, PAPER_MIXTURE, THREE, assert_same_model, gaussian_chain

LEFT_RIGHT = HMM(
    Gaussian([0, 1.5, 3], [1] * 3), [[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 1]], [1, 0, 0]
)


def standard_errors_moved(truth, data, lengths, method, **options):
    """Take one step from the truth, in units of the standard errors of such a step."""
    stepped = fit(data, lengths, start=truth, method=method, max_iter=1, random_state=0, **options)
    spread = MonteCarloCorrection(len(data), random_state=1).limit(truth, lengths=lengths).stderr
    moves = [
        np.abs(stepped.model.parameters[name] - truth.parameters[name])[error > 1e-12]
        / error[error > 1e-12]
        for name, error in spread.items()
    ]
    return np.concatenate(moves).max()


@pytest.mark.parametrize(
    ("truth", "lengths"),
    [(PAPER_MIXTURE, [10**6]), (APART, [10**6]), (THREE, [10**6]), (LEFT_RIGHT, [10] * 10**5)],
)
def test_from_the_truth_vt_walks_away_and_va1_stays(truth, lengths):
    data = truth.sample(lengths, 0)[0]
    assert standard_errors_moved(truth, data, lengths, "vt") > 20
    # A simulation of at least nine times the data's size widens the error by sqrt(10 / 9).
    for correction in None, MonteCarloCorrection():
        assert standard_errors_moved(truth, data, lengths, "va1", correction=correction) < 4 * 1.06


@pytest.mark.parametrize("what", ["gaps", "labels"])
def test_the_correction_imitates_the_data(what):
    data, states = APART.sample(10**6, 0)
    chosen = np.arange(len(data)) % 5 < 2
    options = {"labels": np.where(chosen, states, -1)} if what == "labels" else {}
    data = np.where(chosen[:, None], np.nan, data) if what == "gaps" else data

    def step(method):
        return fit(data, start=APART, method=method, max_iter=1, random_state=0, **options).model

    # A transition's standard error is about 0.001 here.
    unaware = step("vt").transmat + MonteCarloCorrection(random_state=0).delta(APART)["transmat"]
    assert np.abs(unaware - APART.transmat).max() > 0.01
    assert np.abs(step("va1").transmat - APART.transmat).max() < 0.004


def test_weights_choose_the_lengths_to_imitate():
    lengths = [2] * 100_000 + [40] * 5000
    data = LEFT_RIGHT.sample(lengths, 0)[0]
    options = {"start": LEFT_RIGHT, "method": "va1", "max_iter": 1, "random_state": 0}
    weighted = fit(data, lengths, sequence_weights=[0] * 100_000 + [1] * 5000, **options).model
    # 5,000 departures from each state give 0.2 a standard error of 0.003.
    np.testing.assert_allclose(weighted.transmat, LEFT_RIGHT.transmat, atol=0.012)


def test_adjusted_fits_are_near_em_and_far_from_vt():
    start = THREE.replace(means=[-2.4, 0, 2.4], transmat=0.7 * THREE.transmat + 0.1)
    study = run_study(
        THREE, ["em", "vt", "va1", "va2-joint"], 100_000, 20, start=start, random_state=0
    )
    em, vt, va1, joint = study
    assert va1["error"] < 1.5 * em["error"]
    assert va1["error"] < vt["error"] / 4
    assert joint["error"] < 2 * em["error"]
    assert joint["passes"] <= 3
    assert [row["converged"] for row in study] == [20] * 4


def test_slow_drift_is_not_taken_for_noise_and_the_error_is_reported():
    truth = gaussian_chain([[0.95, 0.05], [0.1, 0.9]], [0, 1], [1, 1])
    start = truth.replace(
        means=[-0.4, 1.4], covars=[1.3, 1.3], transmat=0.7 * truth.transmat + 0.15
    )
    data = [truth.sample(200_000, seed)[0] for seed in range(12)]
    exact = np.array(
        [fit(X, start=start, method="va1", random_state=0).model.emission.means for X in data]
    )
    options = {"start": start, "method": "va1", "correction": MonteCarloCorrection()}
    results = [fit(X, random_state=seed, **options) for seed, X in enumerate(data)]
    simulated = np.array([result.model.emission.means for result in results])
    share = np.linalg.norm(simulated - exact) / np.linalg.norm(exact - truth.emission.means)
    reported = np.mean([result.monte_carlo_error for result in results])
    # The root of an F ratio on 12 and 12 degrees of freedom is within 2.6 of 1, 998 times in 1,000.
    assert reported / 2.6 < share < reported * 2.6
    assert reported <= 1 / 3


@pytest.mark.parametrize("method", ["em", "va1", "va2-joint"])
def test_a_seed_gives_the_same_fit_for_any_threads(method):
    data = THREE.sample(150_000, 0)[0]
    options = {"n_states": 3, "method": method, "max_iter": 3, "random_state": 7}
    assert fit(data, n_jobs=1, **options).model == fit(data, n_jobs=3, **options).model


def test_a_state_that_the_limit_never_reaches_keeps_its_plain_step():
    transmat = [[0.9, 0.1 - 1e-9, 1e-9], [0.1, 0.9 - 1e-9, 1e-9], [0.25, 0.25, 0.5]]
    start = HMM(Gaussian([0, 3, 50], [1, 1, 1]), transmat, [0.5, 0.5, 0])
    data = np.r_[start.sample(500, 0)[0][:, 0], 49, 50, 54, 0]
    options = {"method": "va1", "correction": MonteCarloCorrection(), "random_state": 0}
    with pytest.warns(CorrectionWarning, match="state 2"):
        model = fit(data, start=start, max_iter=1, **options).model
    assert model.emission.means[2, 0] == pytest.approx(51, rel=1e-12)


class Constant(Correction):
    def __init__(self, **limit):
        self.changes = limit

    def limit(self, model, truth=None, lengths=None, fixed=()):
        return Limit(model.replace(**self.changes), model.weights)


def test_a_step_is_the_plain_one_plus_delta():
    data, correction = APART.sample(1000, 0)[0], Constant(means=[-2.6, 0.2], covars=[0.9, 0.8])
    plain = fit(data, start=APART, method="vt", max_iter=1).model
    delta = correction.delta(APART)
    expected = plain.replace(**{name: plain.parameters[name] + delta[name] for name in delta})
    stepped = fit(
        data, start=APART, method="va1", correction=correction, max_iter=1, random_state=0
    ).model
    assert_same_model(stepped, expected, rtol=1e-12)


def test_a_step_that_would_leave_the_space_is_shortened():
    correction = Constant(covars=[5, 5], transmat=[[0.01, 0.99], [0.3, 0.7]])
    options = {"start": APART, "method": "va1", "correction": correction, "max_iter": 1}
    model = fit(APART.sample(1000, 0)[0], **options).model
    assert 0 < model.transmat[0, 1] < APART.transmat[0, 1]
    assert ((model.emission.covars > 0.1) & (model.emission.covars < 1)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(5))
def test_va2_joint_keeps_every_state_when_a_poor_decoder_gives_no_solution(seed):
    # Three evenly used levels in uniform noise, which no Gaussian model explains exactly.
    steps = np.arange(600)
    X = (steps // 20 % 3 * 20 - 20 + steps * 7919 % 31 - 15) / 8
    result = fit(X, start=THREE.replace(means=[-4, 1, 4]), method="va2-joint", random_state=seed)
    # Three standard errors of a mean of 200 values with a standard deviation of 1.1.
    np.testing.assert_allclose(result.model.emission.means.ravel(), [-2.5, 0, 2.5], atol=0.24)
    assert result.converged


@pytest.mark.filterwarnings("ignore::hmmvt.errors.EmptyStateWarning")
@pytest.mark.parametrize("means", [[0.22, 0.25, 1.29], [-4.31, -3.49, -3.43]])
def test_va2_joint_does_not_collapse_a_state_from_a_poor_start(means):
    X = THREE.sample(5000, 0)[0]
    start = HMM(Gaussian(means, np.full(3, X.var() / 2)), 0.7 * np.eye(3) + 0.1)
    result = fit(X, start=start, method="va2-joint", random_state=0)
    # The narrowest true variance is 0.64; a collapsed one is below 0.01.
    assert result.model.emission.covars.min() > 0.1


@pytest.mark.parametrize(
    ("family", "poor"),
    [
        (StudentT([0, 5], [1, 1], 3), {"dfs": [30, 30]}),
        (NegativeBinomial([3, 20], [0.5, 0.2]), {"dispersions": [0.01, 0.01]}),
        (
            GaussianMixture([[[0], [3]]], np.ones((1, 2, 1)), [[0.5, 0.5]]),
            {"means": [[[1], [2]]]},
        ),
    ],
)
def test_va2_joint_goes_all_the_way_with_a_family_that_only_improves(family, poor):
    truth = HMM(family, APART.transmat if family.n_states == 2 else [[1]])
    X = truth.sample(50_000, 0)[0]
    options = {"start": truth.replace(**poor), "random_state": 0}
    best, joint = fit(X, **options), fit(X, method="va2-joint", **options)
    # The truth falls short of the maximum by half a chi-square on at most 8 degrees of freedom,
    # which is below 13, 999 times in 1,000. A fit should do as well.
    assert joint.converged
    assert joint.log_likelihood > best.log_likelihood - 13


def test_a_family_is_seen_to_fit_at_once_unless_it_must_impute():
    full = Gaussian([[0, 0]], [[[1, 0.8], [0.8, 1]]], "full")
    assert fits_at_once(full)
    assert fits_at_once(full, np.array([[True, True], [False, False]]))
    assert not fits_at_once(full, np.array([[True, False], [False, False]]))
    assert not fits_at_once(StudentT([0], [1], 3))


def assert_as_good_as_the_truth(result, truth, X):
    """The truth is short of the maximum by half a chi-square, which exceeds this once in 1,000."""
    best = fit(X, start=truth)
    bound = stats.chi2.isf(0.001, best.n_parameters) / 2
    assert result.converged and result.log_likelihood > best.log_likelihood - bound


@pytest.mark.parametrize("method", ["va1", "va2-joint"])
def test_a_state_that_the_first_path_never_visits_is_revived(method):
    X = THREE.sample(20_000, 0)[0]
    transmat = [[0.8, 0.18, 0.02], [0.18, 0.8, 0.02], [0.4, 0.4, 0.2]]
    start = HMM(Gaussian([-1.5, 1, 1.2], [2, 2, 2]), transmat)
    assert 2 not in start.decode(X)[1]
    assert_as_good_as_the_truth(fit(X, start=start, method=method, random_state=0), THREE, X)


@pytest.mark.parametrize("method", ["va1", "va2-joint"])
def test_a_move_that_the_path_never_makes_is_revived(method):
    X, transmat = THREE.sample(20_000, 0)[0], THREE.transmat.copy()
    transmat[1] = 0.1, 0.9 - 1e-12, 1e-12
    result = fit(X, start=THREE.replace(transmat=transmat), method=method, random_state=0)
    assert_as_good_as_the_truth(result, THREE, X)


@pytest.mark.parametrize("method", ["va1", "va2-joint"])
@pytest.mark.parametrize("name", ["zero-inflated-poisson", "zero-inflated-negative-binomial"])
def test_a_fit_does_not_stop_while_a_tiny_probability_should_grow(method, name):
    truth = HMM(CASES[name].family, APART.transmat)
    X = truth.sample(20_000, 0)[0]
    # A lone start is not refined, and gives one state hardly any extra zeros.
    start = {"n_states": 2, "emission": truth.emission, "startprob": "stationary", "n_init": 1}
    assert_as_good_as_the_truth(fit(X, method=method, random_state=0, **start), truth, X)


def test_va2_joint_refuses_a_solution_that_all_but_drops_a_state():
    case = CASES["negative-binomial"]
    truth, start = HMM(case.family, APART.transmat), HMM(case.far, [[0.6, 0.4], [0.4, 0.6]])
    X = truth.sample(20_000, 0)[0]
    assert_as_good_as_the_truth(fit(X, start=start, method="va2-joint", random_state=0), truth, X)


@pytest.mark.parametrize("name", ["student-t", "weibull", "wrapped-cauchy", "beta"])
def test_va2_joint_takes_few_passes_with_a_family_that_only_improves(name):
    truth = HMM(FAMILIES[name], THREE.transmat)
    X = truth.sample(20_000, 0)[0]
    start = truth.replace(transmat=0.7 * THREE.transmat + 0.1)
    result = fit(X, start=start, method="va2-joint", random_state=0)
    assert result.n_passes <= 5
    assert_as_good_as_the_truth(result, truth, X)


@pytest.mark.filterwarnings("ignore::hmmvt.errors.FitWarning")
def test_va2_joint_survives_a_trial_whose_draws_cannot_be_decoded():
    class Fragile(MonteCarloCorrection):
        def limit(self, model, truth=None, lengths=None, fixed=()):
            if (
                truth is not None
                and np.abs(Parameters.of(truth).vector - Parameters.of(model).vector).max() > 0.2
            ):
                raise Undecodable
            return super().limit(model, truth, lengths, fixed)

    X, start = APART.sample(5000, 0)[0], APART.replace(means=[-4, 1])
    result = fit(X, start=start, method="va2-joint", correction=Fragile(), random_state=0)
    assert_as_good_as_the_truth(result, APART, X)


def test_extrapolated_steps_do_not_spiral_away_from_the_solution():
    """On these data each of them is a little worse than the last."""
    truth = CHAINS["overlap"]
    X, start = truth.sample(1_000_000, 12)[0], start_for(truth)
    va1, joint = (fit(X, start=start, method=method).model for method in ("va1", "va2-joint"))
    errors = fit(X, start=truth).uncertainty().stderr
    for name, value in joint.parameters.items():
        assert (np.abs(va1.parameters[name] - value) < errors[name]).all()
