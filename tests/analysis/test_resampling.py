import pickle

import numpy as np
import pytest

from hmmvt import HMM, Prior, fit
from hmmvt.analysis import bootstrap
from hmmvt.corrections import ExactCorrection
from hmmvt.emissions import Gaussian, Poisson, VonMises
from hmmvt.errors import ConvergenceWarning
from hmmvt.training.methods import TRAINERS
from tests.families import CASES
from tests.models import PAPER_MIXTURE

MOVES = [[0.9, 0.1], [0.2, 0.8]]
QUIET = {"random_state": 0, "n_jobs": 1}


def spread_error(replicates):
    return 4 / np.sqrt(2 * replicates)


def test_gaps_weights_and_the_prior_are_those_of_the_fit():
    X = np.where(np.arange(200) < 75, np.nan, 6.0)
    prior = Prior(emission=100, observations=[6])
    options = {"sequence_weights": [8, 1], "prior": prior, "start": HMM(Poisson([1]), [[1]])}
    found = bootstrap(fit(X, [100, 100], **options), 600, **QUIET)
    expected = np.sqrt(6 * (25 * 8 + 100)) / (25 * 8 + 100 + 100)
    assert found.stderr["rates"].item() == pytest.approx(expected, rel=spread_error(600))


def test_labels_and_held_entries_are_those_of_the_fit():
    truth = HMM(Gaussian([0, 0.1], [1, 1]), MOVES, [0.5, 0.5])
    X, states = truth.sample(900, 0)
    result = fit(X, start=truth, labels=states, fixed={"covars": True, "means": [1]})
    found = bootstrap(result, 400, **QUIET)
    expected = 1 / np.sqrt(900 * result.model.weights[0])
    assert found.stderr["means"][0] == pytest.approx(expected, rel=spread_error(400))
    assert found.stderr["means"][1] == 0 and found.lower["means"][1] == 0.1
    assert np.isnan(found.stderr["startprob"]).all()
    assert "parametric bootstrap" in result.summary(found)


@pytest.mark.parametrize("method", TRAINERS)
def test_every_trainer_is_about_as_precise_as_em_on_clear_states(method):
    truth = HMM.mixture(Gaussian([0, 6], [1, 1]), [0.7, 0.3])
    X = truth.sample(500, 0)[0]
    fixed = () if method == "vb" else "covars"  # va2 needs them held, which vb does not allow
    found = bootstrap(fit(X, start=truth, method=method, fixed=fixed, random_state=0), 80, **QUIET)
    expected = fit(X, start=truth, fixed=fixed).uncertainty()
    for name in "means", "weights":
        np.testing.assert_allclose(found.stderr[name], expected.stderr[name], spread_error(80))


@pytest.mark.parametrize("name", CASES)
def test_every_family_agrees_with_the_observed_information(name):
    truth = HMM(CASES[name].family, MOVES, [1, 0])
    result = fit(truth.sample(3000, 0)[0], start=truth, tol=1e-7)
    found, expected = bootstrap(result, 30, **QUIET).table, result.uncertainty().table
    free = expected["stderr"] > 0
    ratios = found["stderr"][free] / expected["stderr"][free]
    assert np.mean(ratios) == pytest.approx(1, abs=spread_error(30) / 2)  # of four or more entries


def test_the_fits_own_correction_is_used():
    calls = []

    class Counted(ExactCorrection):
        def limit(self, *args, **keywords):
            calls.append(1)
            return super().limit(*args, **keywords)

    X = PAPER_MIXTURE.sample(2000, 0)[0]
    result = fit(
        X, start=PAPER_MIXTURE, method="va1", correction=Counted(), fixed="covars", random_state=0
    )
    calls.clear()
    bootstrap(result, 3, **QUIET)
    assert len(calls) >= 3


def test_angles_near_half_a_turn():
    truth = HMM(VonMises([np.pi], [4]), [[1]])
    result = fit(truth.sample(200, 0)[0], start=truth)
    found, expected = bootstrap(result, 400, **QUIET), result.uncertainty()
    width = found.upper["means"] - found.lower["means"]
    assert width == pytest.approx(3.92 * expected.stderr["means"], rel=0.2)


def test_processes_change_nothing():
    truth = HMM(Poisson([2, 9]), MOVES)
    result = fit(truth.sample(300, 0)[0], start=truth)
    one, two = (bootstrap(result, 6, random_state=5, n_jobs=n) for n in (1, 2))
    assert one.replicates == two.replicates and len(set(one.replicates)) == 6
    with pytest.raises(ValueError, match="pickled"):
        bootstrap(pickle.loads(pickle.dumps(result)))


def test_degenerate_replicates_are_reported():
    start = HMM.mixture(Gaussian([0, 9], [1, 1]), [0.8, 0.2])
    result = fit([0, 1, -1, 0.5, -0.5, 0.2, 9, 10], start=start)
    with pytest.warns(ConvergenceWarning, match="of 20 bootstrap fits"):
        bootstrap(result, 20, **QUIET)


def test_a_weight_is_a_number_of_copies():
    truth = HMM.mixture(Gaussian([0.0, 5.0], [1.0, 1.0]), [0.6, 0.4])
    counts, edges = np.histogram(truth.sample(30_000, 0)[0], 60)
    centres, replicates = (edges[:-1] + edges[1:]) / 2, 100
    result = fit(centres, start=truth, sequence_weights=counts, tol=1e-8)
    assert result.log_likelihood == pytest.approx(result.model.score(centres.repeat(counts)))
    found = bootstrap(result, replicates, random_state=0, n_jobs=1).stderr
    for name, expected in result.uncertainty().stderr.items():
        np.testing.assert_allclose(found[name], expected, rtol=4 / np.sqrt(2 * replicates))


def test_fractions_of_a_copy_keep_their_gaps():
    X, replicates = np.random.default_rng(0).normal(size=(1200, 1)), 200
    X[600:][::2] = np.nan
    result = fit(X, [6] * 200, n_states=1, sequence_weights=[0.25] * 100 + [2.5] * 100)
    expected = np.sqrt(result.model.emission.covars / (600 * 0.25 + 300 * 2.5))
    found = bootstrap(result, replicates, random_state=0, n_jobs=1).stderr["means"]
    np.testing.assert_allclose(found, expected, rtol=4 / np.sqrt(2 * replicates))
    with pytest.raises(ValueError, match="less than one sequence"):
        bootstrap(fit(X, n_states=1, sequence_weights=[0.5]))


def test_refits_stop_by_the_callers_rule():
    truth, calls = HMM(Gaussian([0.0, 2.0], [1.0, 1.0]), [[0.9, 0.1], [0.2, 0.8]]), []
    result = fit(truth.sample(200, 0)[0], start=truth, stop=lambda *_: calls.append(1) or True)
    bootstrap(result, 5, random_state=0, n_jobs=1)
    assert len(calls) == 1 + 5
    assert pickle.loads(pickle.dumps(result)).model == result.model
