"""The forms that users give to continuous time, and the mistakes that they make."""

import datetime as dt
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from hmmvt import HMM, analysis, fit, load, plot
from hmmvt.emissions import Categorical, Gaussian, Observed
from hmmvt.errors import DataWarning, ImpossibleDataError, NoStationaryLawError
from hmmvt.transitions import ContinuousTime

RATES = np.array([[-0.3, 0.2, 0.1], [0.1, -0.4, 0.3], [0, 0, 0]])
TIMES = np.tile([0.0, 1, 2, 4], 3)
DEAD = np.arange(12) % 8 == 3


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (np.where(DEAD, "dead", "alive"), r"every row in \['alive'\] or an exact"),
        (DEAD.astype(int), "none in an exact state"),
        (DEAD, "none in an exact state"),
    ],
)
def test_a_column_of_vital_status_is_not_taken_for_known_states_in_silence(labels, words):
    X = np.random.default_rng(0).normal(size=12)
    exact = ["dead"] if labels.dtype.kind == "U" else [2]
    with pytest.warns(Warning) as caught:
        fit(X, [4] * 3, times=TIMES, labels=labels, exact=exact, n_states=3, max_iter=0, n_init=1)
    assert re.search(words, str(caught[0].message))


@pytest.mark.parametrize("span", [pd.Timedelta(hours=36), [dt.timedelta(hours=36)]])
def test_lengths_of_time_may_be_durations(span):
    model, wanted = HMM(Observed(3), ContinuousTime(RATES), [1, 0, 0]), linalg.expm(1.5 * RATES)
    np.testing.assert_allclose(model.transitions.matrix_at(None, span)[0], wanted, atol=1e-12)
    found = analysis.transmat_over(model, span)["estimate"]
    np.testing.assert_allclose(found, wanted.ravel(), atol=1e-12)
    found = analysis.prevalence(model, [0, 1], times=[0, 2], at=span)["expected"]
    np.testing.assert_allclose(found, wanted[0], atol=1e-12)


def test_refusals_name_their_cause():
    given = {"times": [0, 1, 2, 0], "emission": "observed"}
    with pytest.raises(ImpossibleDataError, match=r"begins in an exact state.*sequence 1"):
        fit([0, 1, 2, 2], [3, 1], exact=[2], **given)
    with pytest.raises(ValueError, match="by name or number, not True"):
        fit([0, 1, 2, 0], [3, 1], exact=True, topology=RATES > 0, **given)
    pytest.importorskip("matplotlib")
    chain = ContinuousTime(RATES, np.zeros((3, 3, 1)))
    model = HMM(Gaussian([0.0, 1, 2], [1.0] * 3), chain, [1, 0, 0])
    with pytest.raises(NoStationaryLawError, match="kind='transitions'"):
        plot.covariate_effects(model, X=[0.0, 1], times=[0, 1], covariates=[0.0, 1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sizes", [[3, 3], [2, 3], [3, 2]])
def test_a_named_exact_state_is_the_last_of_every_cluster(sizes):
    table = pd.DataFrame({"id": np.arange(12) // 4, "t": TIMES, "y": np.arange(12.0) % 5})
    table["status"] = np.where(DEAD, "dead", None)
    given = {"by": "id", "times": "t", "labels": "status", "topology": "left-right"}
    model = fit(table, n_states=sizes, exact="dead", max_iter=0, random_state=0, **given).model
    for cluster, size in zip(model.clusters, sizes, strict=True):
        assert cluster.transitions.exact == (size - 1,) and cluster.state_names[-1] == "dead"
    each = np.column_stack([cluster.score_sequences(table) for cluster in model.clusters])
    wanted = np.log(np.exp(each) @ model.cluster_weights)
    np.testing.assert_allclose(model.score_sequences(table), wanted, rtol=1e-10)
    assert set(model.annotate(table).state[DEAD]) <= {"dead", "1:dead"}


def test_sets_of_states_in_a_form_that_would_be_misread_are_refused():
    model = HMM(Observed(3), ContinuousTime(RATES), [1, 0, 0], state_names=["well", "ill", "dead"])
    given, sets = {"X": [0, np.nan], "times": [0, 1]}, pd.get_dummies(["well", "dead", "ill"])[:2]
    with pytest.raises(ValueError, match="go by position"):
        model.score(labels=sets, **given)
    found = model.score(labels=sets[["well", "ill", "dead"]], **given)
    assert found == pytest.approx(np.log(linalg.expm(RATES)[0, 2]), abs=1e-12)
    with pytest.raises(ValueError, match="must be booleans"):
        model.score(labels=[None, {1, 2}], **given)


def test_times_that_were_rounded_to_float32_are_pointed_out():
    X, seconds = np.arange(12.0) % 5, 60.0 * np.arange(12)
    fit(X, n_states=1, times=seconds.astype(np.float32))
    with pytest.warns(DataWarning, match="too few digits"):
        fit(X, n_states=1, times=(1.6e9 + seconds).astype(np.float32))


def test_a_decoder_is_refused():
    with pytest.raises(ValueError, match="given no times"):
        fit(TIMES, [4] * 3, n_states=2, times=TIMES, method="vt", decoder=analysis.posterior_path)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("dated", [True, False])
def test_a_model_remembers_whether_its_times_counted_in_days(dated, named, tmp_path):
    days = np.arange(0, 600, 3)
    kinds = [days / 365, np.datetime64("2024-01-01") + days]
    y = np.random.default_rng(0).normal(size=200) + 4 * (days // 60 % 2)

    def data(times):
        table = pd.DataFrame({"y": y, "t": times})
        return {"X": table, "times": "t"} if named else {"X": y, "times": times}

    fit(**data(kinds[dated]), n_states=2, random_state=0).model.save(tmp_path / "model.json")
    model = load(tmp_path / "model.json").reorder()
    with pytest.warns(DataWarning, match="fitted to times that were " + "nd"[dated]):
        score = model.score(**data(kinds[not dated]))
    with warnings.catch_warnings(action="error"):
        model.score(**data(kinds[dated]))
        assert model.replace(times=None).score(**data(kinds[not dated])) == score
    with pytest.warns(DataWarning, match="fitted to times"):
        refitted = fit(**data(kinds[not dated]), start=model, max_iter=0).model
    assert refitted.document()["times"]["dated"] is not dated


def test_clusters_share_what_each_knows_of_its_times():
    chain = ContinuousTime([[0, 0.2], [0.3, 0]])
    unnamed = HMM(Gaussian([0, 3], [1, 1]), chain, [0.5, 0.5])
    named, times = unnamed.replace(columns=["y"], times="t"), np.arange(100.0)
    y = unnamed.sample(100, 0, times=times)[0][:, 0]
    table = pd.DataFrame({"y": y, "t": times})
    dates = table.assign(t=pd.date_range("2024-01-01", periods=100))
    fitted = fit(table, start=named).model
    for pair in (named, fitted), (fit(y, times=times, start=unnamed).model, named):
        model = HMM.clustered(pair, [0.5, 0.5])
        with pytest.warns(DataWarning, match=r"were numbers.*replace\(times='t'\)"):
            score = model.score(dates)
        with warnings.catch_warnings(action="error"):
            assert model.replace(times="t").score(dates) == model.score(table) == score
    with pytest.raises(ValueError, match="differs from an earlier one in its times"):
        HMM.clustered([fitted, fit(dates, start=named).model], [0.5, 0.5])


def test_a_file_says_that_times_were_numbers():
    model = load(Path(__file__).parents[1] / "fixtures/format-3/continuous-numbers.json")
    table = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=2), "y": ["well", "ill"]})
    for X in table, lambda: [table]:
        with pytest.warns(DataWarning, match="fitted to times that were numbers"):
            model.score(X)


def test_an_exact_state_has_no_residual_whether_hidden_or_observed():
    chain = ContinuousTime([[0, 0.5, 0.25], [0, 0, 1], [0, 0, 0]], exact=[2])
    observed = HMM(Observed(3), chain, [1, 0, 0])
    hidden = observed.replace(emission=Categorical(np.eye(3)))
    given = {"X": [0, 0, 1, 2], "times": [0, 1, 2, 2.5], "discrete": "middle"}
    residuals = analysis.pseudo_residuals(observed, **given)
    assert np.isnan(residuals[:, 0]).tolist() == [False, False, False, True]
    expected = analysis.pseudo_residuals(hidden, labels=[-1, -1, -1, 2], **given)
    np.testing.assert_allclose(residuals, expected, rtol=1e-12)


def test_the_efficiency_of_a_chain_in_continuous_time(monkeypatch):
    monkeypatch.setattr("hmmvt.analysis.efficiency._STEPS", 1 << 15)
    model = HMM(Gaussian([0, 9.0], [1, 1.0]), ContinuousTime([[0, 0.2], [0.2, 0]]))
    given = {"times": np.arange(300.0), "efficiency": True, "iterate": False, "random_state": 0}
    table = analysis.viterbi_bias(model, **given).efficiency
    # Half the steps show each mean. The simulated shares have a relative error of 1.3%.
    np.testing.assert_allclose(table.where(parameter="means")["ml_stderr"], 2**0.5, rtol=0.03)


def test_the_efficiency_is_refused_with_exact_states():
    chain = ContinuousTime([[0, 0.5, 0.25], [0, 0, 1], [0, 0, 0]], exact=[2])
    model = HMM(Gaussian([0, 3, 0], [1, 1, 1]), chain, [1, 0, 0])
    given = {"times": np.arange(5.0), "efficiency": True, "iterate": False, "random_state": 0}
    report = analysis.viterbi_bias(model, [5], **given)
    assert report.efficiency is None and "can have no exact ones" in " ".join(report.notes)
