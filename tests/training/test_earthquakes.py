"""Zucchini and MacDonald's (2009) Poisson fits to the yearly counts of major earthquakes."""

import numpy as np
import pytest

from hmmvt import HMM, fit
from hmmvt.emissions import Poisson


@pytest.fixture
def counts(real_data):
    return np.loadtxt(real_data("earthquakes.csv"), delimiter=",", skiprows=1, usecols=1)


def start_with(rates, **options):
    K = len(rates)
    if options.get("chain") == "iid":
        return HMM.mixture(Poisson(rates), np.full(K, 1 / K))
    transmat = np.where(np.eye(K), 0.9, 0.1 / (K - 1))
    return HMM(Poisson(rates), transmat, options.get("startprob", np.full(K, 1 / K)))


def assert_printed(result, rates, minus_log_likelihood, rate_error=5e-4):
    digits = len(minus_log_likelihood.partition(".")[2])
    assert f"{-result.log_likelihood:.{digits}f}" == minus_log_likelihood
    np.testing.assert_allclose(result.model.emission.rates[:, 0], rates, rtol=0, atol=rate_error)


def test_the_start_and_the_first_step(counts):
    start = start_with([10, 30])
    assert_printed(fit(counts, start=start, max_iter=0), [10, 30], "413.27542")
    assert_printed(fit(counts, start=start, max_iter=1), [13.742, 24.169], "343.76023")


@pytest.mark.parametrize("seed", [None, 0, 1, 2, 3])
@pytest.mark.parametrize(
    ("options", "rates", "minus_log_likelihood"),
    [
        ({}, [15.421, 26.018], "341.87870"),
        ({"startprob": "stationary"}, [15.472, 26.125], "342.31827"),
        ({}, [13.134, 19.713, 29.710], "328.52748"),
        ({"startprob": "stationary"}, [13.146, 19.721, 29.714], "329.46028"),
        ({"chain": "iid"}, [15.777, 26.840], "360.3690"),
        ({"chain": "iid"}, [12.736, 19.785, 31.629], "356.8489"),
    ],
)
def test_the_optima(counts, options, rates, minus_log_likelihood, seed):
    if seed is None:
        result = fit(counts, start=start_with(np.linspace(10, 30, len(rates)), **options))
    else:
        result = fit(counts, n_states=len(rates), emission="poisson", random_state=seed, **options)
    assert result.converged
    # The mixture of three has its maximum at 19.78552 and 31.62981, which the book cuts short.
    assert_printed(result, rates, minus_log_likelihood, 1e-3 if rates[0] == 12.736 else 5e-4)


def test_weights_and_information_criteria(counts):
    options = {"emission": "poisson", "random_state": 0}
    mixture = fit(counts, n_states=2, chain="iid", **options)
    assert mixture.model.weights.round(3).tolist() == [0.676, 0.324]
    assert mixture.n_parameters == 3
    stationary = fit(counts, n_states=3, startprob="stationary", **options)
    assert (round(stationary.aic, 2), round(stationary.bic, 2)) == (676.92, 700.98)
