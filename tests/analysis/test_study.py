import numpy as np
import pytest

from hmmvt import HMM
from hmmvt.analysis import Table, run_study
from hmmvt.corrections import Correction, Limit, MonteCarloCorrection
from hmmvt.emissions import Gaussian

APART = HMM(Gaussian([30.0, 0.0], [1.0, 4.0]), [[0.5, 0.5], [0.5, 0.5]], chain="iid")
CHAIN = HMM(Gaussian([-2.5, 0.0], [1.0, 1.0]), [[0.8, 0.2], [0.3, 0.7]])


def untimed(table):
    return [{k: v for k, v in row.items() if not k.startswith("seconds")} for row in table]


def local_trainers():
    class Nothing(Correction):
        def limit(self, model, truth=None, lengths=None, fixed=()):
            return Limit(model, model.weights)

    return {
        "vt": {"method": "vt", "max_iter": 3, "stop": lambda a, b: False},
        "nothing": {"method": "va1", "correction": Nothing(), "max_iter": 3, "tol": 0},
        "simulated": {"method": "va1", "correction": MonteCarloCorrection(2000), "max_iter": 2},
    }


def test_errors_match_sampling_theory():
    study = run_study(APART, ["em"], [400, 1600], 200, fixed=["covars", "weights"], random_state=0)
    for row in study:
        expected = np.sqrt((1 + 4) / (row["n"] / 2))
        assert abs(row["error"] - expected) < 4 * row["error_se"] < 0.25 * expected
        assert row["bias_se"] == pytest.approx(expected / np.sqrt(200), rel=0.2)
        assert (row["converged"], row["failed"]) == (200, 0)
        fits = study.replicates.where(n=row["n"])
        assert row["error"] == pytest.approx(np.sqrt(np.mean(fits["distance"] ** 2)))
        entry = study.entries.where(n=row["n"], entry="means[0,0]")[0]
        assert entry["bias"] == pytest.approx(fits["means[0,0]"].mean() - 30)
        assert study.parameters.where(n=row["n"], parameter="covars")[0]["error"] == 0


def test_workers_change_nothing_and_trainers_share_the_data():
    arguments = (CHAIN, local_trainers(), [300, [15] * 20], 3)
    one, two = (run_study(*arguments, random_state=1, n_jobs=n) for n in (1, 2))
    assert untimed(one.replicates) == untimed(two.replicates)
    assert one["sequences"].tolist() == [1, 1, 1, 20, 20, 20]
    plain, nothing = (one.replicates.where(trainer=name)["distance"] for name in ("vt", "nothing"))
    np.testing.assert_allclose(plain, nothing, rtol=1e-9)
    assert len(set(plain)) == 6


def test_a_cluster_gives_the_same_results():
    distributed = pytest.importorskip("distributed")
    arguments = (CHAIN, local_trainers(), 300, 3)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        there = run_study(*arguments, random_state=1, client=client)
    assert untimed(there) == untimed(run_study(*arguments, random_state=1, n_jobs=1))


def test_default_starts_are_matched_to_the_truth():
    study = run_study(APART, "em", 2000, 2, start=None, random_state=0, n_jobs=1)
    assert study[0]["error"] < 1  # 42 with the states swapped


def test_failures_are_counted_and_bad_arguments_raised():
    class Broken(Correction):
        def limit(self, model, truth=None, lengths=None, fixed=()):
            raise ArithmeticError("no limit")

    study = run_study(CHAIN, [Broken(), "vt"], 100, 2, random_state=0, n_jobs=1)
    assert study["failed"].tolist() == [2, 0]
    assert study.replicates[0]["failure"] == "ArithmeticError: no limit"
    with pytest.raises(ValueError, match="method must be one of"):
        run_study(CHAIN, ["viterbi"], 100)
    with pytest.raises(ValueError, match="a size must be a whole number"):
        run_study(CHAIN, ["vt"], 0)


def test_table_prints_and_converts():
    table = Table([{"name": "a", "x": 0.5, "x_se": 0.01}, {"name": "bb", "x": 12.0}])
    assert str(table).splitlines() == ["name             x", "a     0.5 +/- 0.01", f"bb{12:16}"]
    with pytest.raises(KeyError, match="not among the columns"):
        table.where(y=1)
    pytest.importorskip("pandas")
    assert table.to_pandas()["x"].tolist() == [0.5, 12.0]
