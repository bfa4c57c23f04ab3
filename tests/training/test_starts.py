"""Default starts find the best maximum, and say how often."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hmmvt import HMM, analysis, fit
from hmmvt.emissions import Gaussian, Poisson
from hmmvt.errors import FitWarning
from hmmvt.training.starts import search
from hmmvt.transitions import SemiMarkov
from tests.models import THREE

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "examples/benchmarks/random_models.py"))
STICKY = 0.02 + 0.94 * np.eye(3)
FAR = {
    "poisson": Poisson([1, 10, 1000]),
    "gaussian": Gaussian([0, 5, 2000], np.square([0.3, 0.5, 50])),
}


@pytest.mark.parametrize("family", FAR)
@pytest.mark.parametrize("chain", ["markov", "iid"])
@pytest.mark.parametrize("seed", range(8))
def test_states_on_very_different_scales(family, chain, seed):
    truth = HMM(FAR[family], STICKY if chain == "markov" else np.full((3, 3), 1 / 3), chain=chain)
    X = truth.sample(3000, seed)[0]
    found = fit(X, n_states=3, emission=family, chain=chain, random_state=seed)
    assert found.log_likelihood >= truth.score(X)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "vt"},
        {"method": "mle"},
        {"method": "vb"},
        {"n_init": 2},
        {"dwell": "poisson"},
        {"covariates": np.sin(np.arange(3000))},
        {"lags": 1},
        {"startprob": "stationary"},
        {"fixed": {"transmat": [(0, 2)]}},
        {"labels": np.where(np.arange(3000) == 0, 0, -1)},
        {"sequence_weights": [1, 2, 0.5], "lengths": [1000] * 3},
    ],
    ids=lambda options: str(next(iter(options.items())))[:30],
)
def test_the_far_state_is_no_trap_for_any_chain_or_trainer(options):
    chain = SemiMarkov((1 - np.eye(3)) / 2, Poisson([24, 24, 24]))
    X, states = HMM(FAR["gaussian"], chain, [1, 0, 0]).sample(3000, 0)
    X[::50] = np.nan
    path = fit(X, n_states=3, random_state=0, **options).model
    path = path.decode(X, covariates=options.get("covariates"))[1]
    # A first step of a stay that is missing, or whose lag is, may be put in either neighbour.
    agreement = np.bincount(3 * states + path, minlength=9).reshape(3, 3)
    assert len(set(agreement.argmax(axis=1))) == 3 and agreement.max(axis=1).sum() >= 3000 - 120


@pytest.mark.parametrize("kind", STUDY["KINDS"])
@pytest.mark.parametrize("seed", [5000, 5001])
def test_a_small_part_of_the_study_of_random_models(kind, seed):
    truth, X, family, terms = STUDY["draw_case"](kind, seed, most_states=7, most_steps=5000)
    found = fit(X, n_states=truth.n_states, random_state=0, **family, **terms)
    assert found.log_likelihood > fit(X, start=truth, max_iter=300, **terms).log_likelihood - 5


def test_two_markov_states_that_imitate_one_stay_are_merged():
    truth, X, family, _ = STUDY["draw_case"]("semi-Markov", 1011)
    found = fit(X, n_states=truth.n_states, random_state=1011, **family)
    assert found.log_likelihood > fit(X, start=truth).log_likelihood - 5


def test_a_state_that_the_first_sample_lacks_is_found():
    X = HMM(Gaussian([0, 4], [1, 1]), [[0.9, 0.1], [0.1, 0.9]]).sample(100_000, 0)[0]
    X[3000:3060] += 30
    found = fit(X, n_states=3, random_state=0).model.emission.means[:, 0]
    np.testing.assert_allclose(found, [0, 4, X[3000:3060].mean()], atol=4 / np.sqrt(50_000))


def test_the_lambda_phage_with_five_states(real_data):
    genome = "".join(real_data("lambda_phage.fa").read_text().splitlines()[1:])
    result = fit(genome, n_states=5, emission="categorical", random_state=0)
    assert result.log_likelihood == pytest.approx(-65941.34, abs=0.01)


def test_a_search_that_is_cut_short_says_so(monkeypatch, tmp_path):
    X = HMM.mixture(Poisson(3.0 ** np.arange(9)), np.full(9, 1 / 9)).sample(2000, 0)[0]
    options = {"n_states": 9, "emission": "poisson", "chain": "iid", "random_state": 0}
    assert "budget" not in str(fit(X, **options))
    monkeypatch.setattr(search, "_BUDGET", 10)
    for _ in "written", "resumed":
        summary = " ".join(str(fit(X, checkpoint=tmp_path / "fit.json", **options)).split())
        assert "still finding better maxima" in summary and "Pass n_init=" in summary


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chain": "iid"},
        {"startprob": "stationary"},
        {"topology": "left-right"},
        {"topology": "banded"},
        {"dwell": "negative-binomial"},
        {"covariates": np.sin(np.arange(300) / 5)},
        {"lags": 1},
        {"n_states": [1, 2, 6]},
    ],
    ids=lambda options: str(options)[:30],
)
def test_more_states_never_fit_worse(options):
    """One plain step from one start leaves the fits far from their maxima, and out of order."""
    X = HMM(FAR["poisson"], STICKY).sample(300, 1)[0]
    options = {"n_states": 5, "emission": "poisson", "n_init": 1, "max_iter": 1, **options}
    found = analysis.select_states(X, random_state=0, **options)["log_likelihood"]
    assert (np.diff(found) > -1e-8).all()


@pytest.mark.parametrize("seed", range(10))
def test_four_stationary_states_on_the_earthquakes(real_data, seed):
    counts = pd.read_csv(real_data("earthquakes.csv"))["count"].to_numpy()
    result = fit(counts, n_states=4, emission="poisson", startprob="stationary", random_state=seed)
    assert result.log_likelihood == pytest.approx(-327.83, abs=0.005)


@pytest.mark.parametrize("chain", ["iid", "markov"])
@pytest.mark.parametrize(("K", "d"), [(2, 2), (3, 2), (4, 3), (3, 6)])
@pytest.mark.parametrize("seed", range(3))
def test_long_clusters_side_by_side_are_not_cut_across(chain, K, d, seed):
    rng = np.random.default_rng(seed)
    states = rng.integers(K, size=1500)
    X = rng.normal(size=(1500, d)) * [1, *[40] * (d - 1)]
    X[:, 0] += 7 * states
    X = X @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    options = {"n_states": K, "emission": "gaussian-full", "chain": chain, "random_state": seed}
    known = fit(X, labels=states, **options).model
    assert fit(X, **options).log_likelihood > fit(X, start=known).log_likelihood - 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_the_search_goes_on_when_its_first_starts_disagree(real_data, seed):
    """Most starts end at 2183.87 or 2171.2. The best of 200 is 2194.01."""
    table = pd.read_csv(real_data("coriell.csv"))[["Chromosome", "Coriell.05296"]]
    result = fit(table, by="Chromosome", n_states=3, random_state=seed)
    assert result.log_likelihood == pytest.approx(2194.01, abs=0.005)


def test_a_slow_family_is_searched_at_length_unless_few_steps_are_wanted(real_data):
    """The best of 200 starts is -1775.52."""
    families = {"step_km": "zero-inflated-gamma", "angle": "von-mises"}
    options = {"by": "ID", "n_states": 4, "emission": families, "random_state": 0}
    elk = pd.read_csv(real_data("elk.csv"))
    result, hurried = fit(elk, **options), fit(elk, max_iter=12, **options)
    assert result.log_likelihood == pytest.approx(-1775.52, abs=0.005)
    assert len(hurried.starts) < len(result.starts) / 3


def test_starts_shows_where_each_ended():
    X = THREE.sample(2000, 0)[0]
    result = fit(X, n_states=3, n_init=7, random_state=0)
    assert result.starts.shape == (7,)
    assert result.starts.max() == pytest.approx(result.log_likelihood, abs=1e-3)
    assert fit(X, start=THREE).starts.tolist() == [fit(X, start=THREE).log_likelihood]


def test_the_search_is_short_where_one_maximum_stands_out_and_long_where_none_does():
    X = THREE.sample(1000, 0)[0]
    assert len(fit(X, n_states=3, random_state=0).starts) <= 6
    assert len(fit(X, n_states=5, random_state=0).starts) > 20


@pytest.mark.parametrize("X", [np.zeros(50), np.arange(60) % 2, [0, 0, 0, 0, 1.0]])
def test_degenerate_data_get_few_starts(X):
    with pytest.warns(FitWarning):
        assert len(fit(X, n_states=4, random_state=0).starts) <= 40
