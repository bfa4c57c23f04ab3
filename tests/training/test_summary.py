import pickle

import numpy as np
import pandas as pd
import pytest

from hmmvt import HMM, fit
from hmmvt.emissions import Gaussian
from hmmvt.passes.source import Source
from tests.families import CASES
from tests.models import APART, PAPER_MIXTURE, THREE


def row(text, label):
    return next(line for line in text.splitlines() if line.startswith(label))[len(label) :].split()


def test_a_summary_shows_the_fit_by_column_name():
    frame = pd.DataFrame({"depth": [1.0, 3.0] * 50, "kind": list("abbb") * 25})
    result = fit(frame, n_states=1, emission={"depth": "gaussian", "kind": "categorical"})
    text = str(result)
    assert row(text, "depth.means") == ["2", "(0.1)"]
    assert row(text, "kind.probs[b]") == ["0.75", "(0.043)"]
    assert f"AIC {result.aic:.2f}, BIC {result.bic:.2f} (3 free parameters, 100 obs" in text
    assert result.stop_reason in text


def test_a_summary_shows_the_chain():
    text = str(fit(APART.sample(500, 0)[0], start=APART, fixed="transmat"))
    assert row(text, "stationary law") == ["0.6", "(fixed)", "0.4", "(fixed)"]
    assert row(text, "dwell time") == ["5", "(fixed)", "3.333", "(fixed)"]
    assert row(text, "from 1") == ["0.3", "(fixed)", "0.7", "(fixed)"]


def test_values_far_from_zero_keep_the_digits_that_matter():
    text = str(fit(1e9 + np.array([-0.75, 1.25] * 50), n_states=1))
    assert row(text, "means") == ["1000000000.25", "(0.1)"]


@pytest.mark.parametrize("name", CASES)
def test_every_family_has_distinct_labels_and_errors(name):
    truth = HMM(CASES[name].family, [[0.9, 0.1], [0.2, 0.8]])
    result = fit(truth.sample(600, 0)[0], start=truth)
    table = result.uncertainty().table
    assert len({(row["parameter"], row["state"]) for row in table}) == len(table)
    assert "by observed information" in str(result)


def test_other_trainers_say_how_to_get_their_errors():
    assert "bootstrap" in str(fit(THREE.sample(2000, 0)[0], start=THREE, method="vt"))
    text = str(fit(THREE.sample(2000, 0)[0], start=THREE, method="va1", random_state=0))
    assert "uncertainty()" in text and "Monte Carlo error" in text and "BIC" in text
    text = str(fit(PAPER_MIXTURE.sample(999, 0)[0] + 1, start=PAPER_MIXTURE, max_iter=1))
    assert "NOT CONVERGED" in text and "No standard errors" in text and "transmat" not in text


def test_a_pickled_result_shows_what_was_known():
    result = fit(APART.sample(500, 0)[0], start=APART)
    text = str(pickle.loads(pickle.dumps(result)))
    assert "before pickling" in text and "Log-likelihood" in text
    assert str(result) == str(pickle.loads(pickle.dumps(result)))


def test_printing_makes_no_pass_over_data_on_disk(tmp_path, monkeypatch):
    np.save(tmp_path / "X.npy", APART.sample(500, 0)[0])
    result = fit(np.load(tmp_path / "X.npy", mmap_mode="r"), start=APART)
    with monkeypatch.context() as patch:
        patch.setattr(Source, "run", lambda *_: pytest.fail("a pass was made"))
        assert "read result.bic" in str(result) and "call result.uncertainty()" in str(result)
    assert result.bic and result.uncertainty()
    assert "Log-likelihood" in str(result) and "by observed information" in str(result)


def test_hundreds_of_states_are_abridged():
    model = HMM(Gaussian(np.arange(300), np.ones(300)), 0.5 * np.eye(300) + 0.5 / 300)
    text = str(fit(model.sample(100, 0)[0], start=model, max_iter=0))
    assert "abridged" in text and "No standard errors" in text
    assert len(text.splitlines()) < 30 and max(map(len, text.splitlines())) <= 100


def two_stretches():
    rng = np.random.default_rng(0)
    return np.concatenate([rng.normal(0, 1, 300), rng.normal(20, 1, 200)])


@pytest.mark.parametrize("leak", [1e-104, 1e-9, 1e-5])
def test_a_move_that_never_occurs_is_shown_as_a_boundary(leak):
    X = two_stretches()
    fitted = fit(X, start=HMM(Gaussian([0, 20], [1, 1]), [[0.9, 0.1], [0.1, 0.9]], [1, 0])).model
    start = fitted.replace(transmat=[fitted.transmat[0], [leak, 1 - leak]])
    result = fit(X, start=start, max_iter=0)
    text, found = str(result), result.uncertainty()
    assert (
        row(text, "from 1") == row(text, "stationary law") == ["0", "(boundary)", "1", "(boundary)"]
    )
    assert row(text, "dwell time")[2:] == ["inf", "(boundary)"]
    assert found.boundary["transmat"].tolist() == [[False, False], [True, True]]
    assert f"{leak:.0e}" not in text + repr(found) and result.model.transmat[1, 0] == leak
    # The states are in effect known, so these are the errors of a mean and of a proportion.
    means = [X[:300].std() / np.sqrt(300), X[300:].std() / np.sqrt(200)]
    np.testing.assert_allclose(found.stderr["means"][:, 0], means, rtol=1e-5)
    assert found.stderr["transmat"][0, 1] == pytest.approx(np.sqrt(299 / 300**3), rel=1e-4)
    for other in fit(X, start=start, method="vt", max_iter=0), pickle.loads(pickle.dumps(result)):
        assert row(str(other), "from 1") == ["0", "(boundary)", "1", "(boundary)"]


def test_a_small_probability_is_no_boundary_if_its_event_occurs():
    result = fit([0, 1, 0, 2], n_states=1, emission="binomial-1000000000")
    assert row(str(result), "probs") == ["7.5e-10", "(4.3e-10)"]
    text = str(fit([0] * 50 + [9, 12] * 25, n_states=2, emission="poisson", random_state=0))
    assert row(text, "rates")[:3] == ["0", "(boundary)", "10.5"]
