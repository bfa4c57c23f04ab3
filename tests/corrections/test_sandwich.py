"""The adjusted trainers' standard errors, against closed forms and the spread of real fits."""

import numpy as np
import pytest
from scipy import stats

from examples.benchmarks.chains import CHAINS
from hmmvt import HMM, fit
from hmmvt.analysis import run_study, viterbi_bias
from hmmvt.emissions import Gaussian
from tests.models import APART

BATCH_ERROR = 4 / np.sqrt(2 * 2048)  # four standard errors of a deviation, from so many batches


@pytest.mark.parametrize("method", ["va1", "va2-joint"])
def test_distant_states_have_the_errors_of_known_states(method):
    truth = HMM(Gaussian([0, 50], [1, 4]), APART.transmat)
    X, states = truth.sample(20_000, 0)
    result = fit(X, start=truth, method=method, random_state=0)
    found, model, visits = result.uncertainty(), result.model, np.bincount(states)[:, None]
    expected = {
        "means": np.sqrt(model.emission.covars / visits),
        "covars": model.emission.covars * np.sqrt(2 / visits),
        "transmat": np.sqrt(model.transmat * (1 - model.transmat) / visits),
    }
    assert found.method == "the sandwich formula"
    for name, errors in expected.items():
        np.testing.assert_allclose(found.stderr[name], errors, rtol=BATCH_ERROR)


def test_the_report_predicts_the_spread_of_fits():
    n, count = 20_000, 100
    report = viterbi_bias(APART, random_state=0).efficiency
    entries = run_study(
        APART, ["em", "vt", "va2-joint"], n, count, random_state=0, n_jobs=1
    ).entries
    low, high = np.sqrt(stats.chi2.ppf([0.0001, 0.9999], count - 1) / (count - 1))
    for name, state in ("means", 1), ("covars", 0), ("covars", 1):
        row, fits = (
            report.where(parameter=name, state=state)[0],
            entries.where(entry=f"{name}[{state},0]"),
        )
        em, vt, joint = fits
        assert low < em["error"] * n**0.5 / row["ml_stderr"] < high
        assert low < joint["error"] * n**0.5 / row["adjusted_stderr"] < high
        even = n * (vt["error"] ** 2 / vt["bias"] ** 2 - 1)
        assert low < np.sqrt(even / row["vt_biased_from"]) < high


def test_many_states_and_rare_moves_lose_little_efficiency():
    """In 100 fits to 100,000 steps, va1's error on this chain was 1.08 +/- 0.01 times EM's."""
    truth = CHAINS["eight states"]
    X = truth.sample(100_000, 0)[0]
    result = fit(X, start=truth)
    best = result.uncertainty().stderr
    found = fit(X, start=result.model, method="va1", random_state=0)
    own = found.uncertainty().stderr
    ratio = np.divide(*(sum(np.square(e[n]).sum() for n in truth.parameters) for e in (own, best)))
    assert ratio**0.5 == pytest.approx(1.08, abs=BATCH_ERROR)


def test_an_unfinished_fit_has_no_errors():
    start = APART.replace(means=[-4, 2])
    result = fit(APART.sample(20_000, 0)[0], start=start, method="va1", max_iter=1)
    with pytest.raises(ValueError, match="unfinished"):
        result.uncertainty()
