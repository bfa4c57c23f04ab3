"""A user's chain whose update is a Newton step, against the built-in logit chain."""

import numpy as np
import pytest
from scipy.special import expit

from hmmvt import HMM, fit
from hmmvt.emissions import REAL, Gaussian
from hmmvt.transitions import TimeVarying


class Switching(TimeVarying):
    domains = {"slopes": REAL}

    def __init__(self, slopes):
        super().__init__(slopes=slopes)

    def _leaving(self, covariates):
        return expit(self.slopes[:, 0] + covariates * self.slopes[:, 1])

    def matrix_at(self, covariates):
        leaving = self._leaving(covariates)[..., None]
        return np.where(np.eye(2), 1 - leaving, leaving)

    def statistics_at(self, covariates, weights):
        terms, leaving = np.c_[np.ones(len(covariates)), covariates], self._leaving(covariates)
        expected = weights.sum(axis=2) * leaving
        return {
            "score": (weights[:, [0, 1], [1, 0]] - expected).T @ terms,
            "information": np.einsum("mk,mi,mj->kij", expected * (1 - leaving), terms, terms),
        }

    def update(self, statistics, held):
        step = np.linalg.solve(statistics["information"], statistics["score"][..., None])
        return {"slopes": self.slopes + step[..., 0]}

    def take(self, states):
        return Switching(self.slopes[states])


@pytest.mark.parametrize("kind", ["far from zero", "rare indicator"])
def test_default_starts_determine_the_slopes_from_the_covariates_of_the_data(kind):
    rng = np.random.default_rng(0)
    if kind == "far from zero":
        values, slopes = rng.normal(50, 20, 3000), [[-4.5, 0.05], [-0.25, -0.025]]
    else:  # every twelfth row, which an evenly spaced sample would step over
        values, slopes = 1.0 * (np.arange(3000) % 12 == 5), [[-2, 1], [-1.5, -1]]
    truth = HMM(Gaussian([0, 2.5], [1, 1]), Switching(slopes), [0.5, 0.5])
    X, _ = truth.sample(3000, rng, covariates=values)
    arguments = {"n_states": 2, "covariates": values, "random_state": 0}
    found = fit(X, chain=Switching(np.zeros((2, 2))), **arguments)
    assert found.log_likelihood == pytest.approx(fit(X, **arguments).log_likelihood, abs=1e-4)
