"""How many Python calls a step makes. On small data they, not the kernels, set its time."""

import cProfile
import pstats

import pytest

from hmmvt import HMM, fit
from tests.families import CASES
from tests.models import PAPER_MIXTURE, THREE


def calls_in_a_step(model):
    X, counts = model.sample(200, 0)[0], []
    for max_iter in 5, 5, 25:  # the first compiles
        profile = cProfile.Profile()
        result = profile.runcall(fit, X, start=model, max_iter=max_iter, tol=0)
        assert result.n_iter == max_iter
        counts.append(pstats.Stats(profile).total_calls)
    return (counts[2] - counts[1]) / 20


@pytest.mark.parametrize(
    ("model", "most"),
    [(THREE, 250), (THREE.replace(startprob=[0.2, 0.3, 0.5]), 120), (PAPER_MIXTURE, 120)],
    ids=["stationary", "free", "mixture"],
)
def test_chains(model, most):
    assert calls_in_a_step(model) <= most


@pytest.mark.parametrize(
    "name", ["gaussian-full", "poisson", "categorical", "exponential", "multinomial"]
)
def test_families(name):
    assert calls_in_a_step(HMM(CASES[name].family, [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])) <= 120
