"""Default starts find the best maximum, and say how often."""

import numpy as np
import pandas as pd
import pytest

from hmmvt import fit
from hmmvt.errors import FitWarning
from tests.models import THREE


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
