import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, fit
from hmmvt.analysis import segments, viterbi_bias
from hmmvt.corrections import Correction, ExactCorrection, MonteCarloCorrection
from hmmvt.emissions import Gaussian
from tests.families import CASES
from tests.models import APART, PAPER_MIXTURE, THREE


def test_a_mixture_moves_to_its_truncated_means():
    report = viterbi_bias(PAPER_MIXTURE, fixed=("covars", "weights"))
    means, weights = np.array([-2.5, 0]), np.array([0.7, 0.3])

    def step(current):
        cut = current.mean() + np.log(0.7 / 0.3) / (current[1] - current[0])
        share = weights @ stats.norm.cdf(cut - means)
        total = weights @ (means * stats.norm.cdf(cut - means) - stats.norm.pdf(cut - means))
        return np.array([total / share, (weights @ means - total) / (1 - share)]), share

    end, share = step(means)
    np.testing.assert_allclose(report.one_step["means"][:, 0], end - means, atol=1e-10)
    np.testing.assert_allclose(report.states["path_share"], [share, 1 - share])
    np.testing.assert_allclose(report.states["path_dwell"], [1 / (1 - share), 1 / share])
    for _ in range(200):
        end = step(end)[0]
    np.testing.assert_allclose(report.iterated["means"][:, 0], end - means, atol=1e-5)
    assert not report.simulated and "+/-" not in str(report)
    assert report.parameters["parameter"].tolist() == ["means", "means"]


def test_a_chain_moves_as_training_on_long_data_does():
    report = viterbi_bias(THREE, efficiency=False, random_state=0)
    run = viterbi_bias(THREE, correction=MonteCarloCorrection(), efficiency=False, random_state=0)
    X = THREE.sample(1 << 21, 1)[0]
    rows = report.parameters.where(parameter="means")
    # These data are as long as the simulated runs together, or twice the iterated ones.
    for column, max_iter in ("one_step", 1), ("iterated", 500):
        move = fit(X, start=THREE, method="vt", max_iter=max_iter).model.emission.means
        miss = (move - THREE.emission.means)[:, 0] - rows[column]
        assert (
            np.abs(miss) < 4 * np.sqrt(2) * run.parameters.where(parameter="means")[f"{column}_se"]
        ).all()
    runs = segments(THREE.decode(X)[1])
    dwell = np.bincount(runs["state"], runs["length"]) / np.bincount(runs["state"])
    miss = np.abs(dwell - report.states["path_dwell"])
    assert (miss < 4 * np.sqrt(2) * run.states["path_dwell_se"]).all()
    np.testing.assert_allclose(report.states["dwell"], [10, 5, 5])


def test_the_errors_match_the_spread_between_seeds():
    small = MonteCarloCorrection(2000)
    reports = [
        viterbi_bias(APART, correction=small, iterate=False, random_state=s) for s in range(40)
    ]
    for table, column in ("parameters", "one_step"), ("states", "path_dwell"):
        rows = [getattr(report, table)[0] for report in reports]
        ratio = np.std([r[column] for r in rows]) / np.mean([r[f"{column}_se"] for r in rows])
        assert ratio == pytest.approx(1, abs=3 / np.sqrt(2 * 40))


def test_short_left_right_sequences():
    model = HMM(Gaussian([0, 2], [1, 1]), [[0.5, 0.5], [0, 1]], [1, 0])
    with pytest.raises(ValueError, match="give lengths"):
        viterbi_bias(model)
    options = {"correction": MonteCarloCorrection(3000), "efficiency": False, "random_state": 0}
    report = viterbi_bias(model, [3], **options)
    np.testing.assert_allclose(report.states["share"], [1.75 / 3, 1.25 / 3])
    assert len(report.parameters.where(parameter="transmat[to 0]")) == 1
    assert str(report) == str(viterbi_bias(model, [3], n_jobs=1, **options))


def test_a_mixture_in_the_plane_is_integrated_once_and_then_simulated():
    model = HMM.mixture(CASES["gaussian-tied"].family, [0.6, 0.4])
    found = viterbi_bias(model, efficiency=False, random_state=0).parameters
    exact = viterbi_bias(model, correction=ExactCorrection(), efficiency=False).parameters
    assert "one_step_se" not in found.columns
    assert (np.abs(found["iterated"] - exact["iterated"]) < 5 * found["iterated_se"]).all()


def test_a_state_that_dies_out_is_named():
    report = viterbi_bias(PAPER_MIXTURE)
    assert np.isnan(report.iterated["means"][1]) and "to state 1." in str(report)


def test_a_correction_with_its_own_seed_gives_its_own_errors():
    class Fixed(Correction):
        def limit(self, *args, **keywords):
            return MonteCarloCorrection(5000, random_state=0).limit(*args, **keywords)

    row = viterbi_bias(APART, correction=Fixed(), iterate=False).parameters[0]
    assert row["one_step_se"] == Fixed().limit(APART).stderr["means"][0, 0]


@pytest.mark.parametrize("name", CASES)
def test_every_family_gets_a_report(name):
    model = HMM(CASES[name].family, [[0.9, 0.1], [0.3, 0.7]])
    report = viterbi_bias(
        model, correction=MonteCarloCorrection(500), iterate=False, random_state=0
    )
    assert np.isfinite(report.parameters["one_step"]).all()
    assert (report.parameters["one_step_se"] > 0).all()
