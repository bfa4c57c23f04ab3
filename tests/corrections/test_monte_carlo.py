import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, fit
from hmmvt.corrections import ExactCorrection, MonteCarloCorrection, TwoStateCorrection
from hmmvt.corrections.simulated import simulation
from hmmvt.emissions import Categorical, Gaussian
from tests.models import APART, PAPER_MIXTURE, THREE


@pytest.mark.parametrize(
    ("model", "exact"), [(PAPER_MIXTURE, ExactCorrection()), (APART, TwoStateCorrection())]
)
def test_two_standard_errors_cover_the_exact_limit(model, exact):
    expected, runs = exact.limit(model).model.parameters, 200
    limits = [MonteCarloCorrection(50_000, random_state=seed).limit(model) for seed in range(runs)]
    for name, value in expected.items():
        misses = np.array([limit.model.parameters[name] - value for limit in limits])
        covered = (np.abs(misses) < 2 * np.array([limit.stderr[name] for limit in limits])).mean(0)
        assert ((covered >= 0.90) & (covered <= 0.99)).all(), name


@pytest.mark.parametrize("lengths", [[3], [1, 30], [4, 20_000]])
def test_the_limit_is_the_step_on_many_such_sequences(lengths):
    model = THREE.replace(startprob=[0.1, 0.1, 0.8])
    truth = model.replace(means=[-1.5, 0.3, 2], transmat=0.8 * THREE.transmat + 0.2 / 3)
    many = lengths * (2**20 // sum(lengths))
    stepped = fit(truth.sample(many, 0)[0], many, start=model, method="vt", max_iter=1).model
    limit = MonteCarloCorrection(random_state=1).limit(model, truth, lengths)
    for name in "means", "covars", "transmat", *["startprob"] * (max(lengths) < 100):
        gap = np.abs(limit.model.parameters[name] - stepped.parameters[name])
        assert (gap <= stats.t.isf(1e-5, 47) * np.sqrt(2) * limit.stderr[name]).all(), name


def test_a_sequence_goes_on_from_block_to_block(monkeypatch):
    # The chain leaves state 0 once, so a block that began afresh would count more departures.
    monkeypatch.setattr(simulation, "_BLOCK_VALUES", 1)
    model = HMM(Gaussian([0, 100], [1, 1]), [[0.999, 0.001], [0, 1]], [1, 0])
    limit = MonteCarloCorrection(random_state=0).limit(model, lengths=[50_000])
    assert limit.share[0] == pytest.approx(1000 / 50_000, rel=4 / np.sqrt(48))
    assert limit.model.transmat[1].tolist() == [0, 1]


def test_a_seed_fixes_every_call_for_any_threads():
    one, three = (MonteCarloCorrection(20_000, random_state=3, n_jobs=n) for n in (1, 3))
    assert one.limit(THREE).model == one.limit(THREE).model == three.limit(THREE).model
    assert MonteCarloCorrection(20_000).limit(THREE).model != one.limit(THREE).model


def test_held_parameters_have_no_delta_and_change_the_others():
    correction = MonteCarloCorrection(100_000, random_state=0)
    free, held = correction.delta(APART), correction.delta(APART, fixed=["means"])
    assert not held["means"].any()
    np.testing.assert_allclose(held["covars"], free["covars"] - free["means"] ** 2, rtol=1e-10)


def test_limits_that_do_not_exist_are_refused():
    left_right = APART.replace(transmat=[[0.9, 0.1], [0, 1]], startprob=[1, 0])
    with pytest.raises(ValueError, match="give lengths"):
        MonteCarloCorrection().limit(left_right)
    model, truth = (HMM(Categorical([probs]), [[1]]) for probs in ([1, 0], [0.5, 0.5]))
    with pytest.raises(ValueError, match="no Viterbi path"):
        MonteCarloCorrection(1000).limit(model, truth)
