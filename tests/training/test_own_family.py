"""Families that users write, and the mistakes that they make in them."""

import numpy as np
import pytest

from hmmvt import HMM, fit
from hmmvt.emissions import POSITIVE, REAL, Emission
from hmmvt.errors import FamilyWarning
from tests.models import APART

METHODS = ["em", "vt", "va1", "va2-joint", "mle"]


class Logistic(Emission):
    """A family from the public contract alone. It has no sufficient statistics."""

    domains = {"centres": REAL, "widths": POSITIVE}

    def __init__(self, centres, widths):
        super().__init__(centres=centres, widths=widths)

    def log_density(self, X):
        z = np.abs(X - self.centres.T) / self.widths.T
        return -z - 2 * np.log1p(np.exp(-z)) - np.log(self.widths.T)

    def statistics(self, X, weights):
        z = (X - self.centres.T) / self.widths.T
        pull = weights * np.tanh(z / 2)
        return {"n": weights.sum(0), "pull": pull.sum(0), "spread": (pull * z).sum(0)}

    def update(self, statistics, held):
        n, pull, spread = (statistics[name][:, None] for name in ("n", "pull", "spread"))
        return {
            "centres": self.centres + 2 * self.widths * pull / n,
            "widths": self.widths * np.sqrt(spread / n),
        }

    def sample(self, states, rng):
        return rng.logistic(self.centres[states], self.widths[states])


def test_a_users_family_trains_under_every_method():
    truth = HMM(Logistic([0, 2.5], [0.6, 0.6]), APART.transmat)
    data, start = truth.sample(40_000, 0)[0], truth.replace(centres=[-1, 4], widths=[1, 1])
    misses = {}
    for method in METHODS:
        result = fit(data, start=start, method=method, random_state=0)
        assert result.converged
        misses[method] = np.abs(result.model.emission.centres - truth.emission.centres).max()
    # With known states, a centre's standard error is 0.6 * sqrt(3 / 16,000); hidden, twice that.
    limit = 4 * 2 * 0.6 * np.sqrt(3 / 16_000)
    assert misses.pop("vt") > limit > max(misses.values())
    by_class = fit(data, n_states=2, emission=Logistic, startprob="stationary", random_state=0)
    assert by_class.log_likelihood == pytest.approx(fit(data, start=start).log_likelihood, abs=1e-5)


def test_a_family_that_returns_nan_is_named():
    class Broken(Logistic):
        def log_density(self, X):
            return np.where(X > 1, np.nan, super().log_density(X))

    with pytest.raises(ValueError, match=r"Broken.log_density is nan in state 0 at \[2.0\]"):
        HMM(Broken([0], [1]), [[1]]).score([0, 2])


def fit_with_update(change, **options):
    class Mistaken(Logistic):
        def update(self, statistics, held):
            return change(super().update(statistics, held))

    start = HMM(Mistaken([0, 2.5], [0.6, 0.6]), APART.transmat)
    return fit(start.sample(2000, 0)[0], start=start, max_iter=20, random_state=0, **options)


@pytest.mark.parametrize("method", METHODS[:4])
def test_an_update_that_gives_nan_is_reported(method):
    with pytest.warns(FamilyWarning, match="Mistaken.update gave no finite value for widths"):
        result = fit_with_update(
            lambda new: {**new, "widths": new["widths"] * [[1], [np.nan]]}, method=method
        )
    assert result.model.emission.widths[1, 0] == 0.6


@pytest.mark.filterwarnings("error")
def test_an_update_may_leave_out_only_what_is_held():
    def centres_only(new):
        return {"centres": new["centres"]}

    with pytest.raises(ValueError, match=r"Mistaken.update gave \['centres'\], but no 'widths'"):
        fit_with_update(centres_only)
    assert (fit_with_update(centres_only, fixed="widths").model.emission.widths == 0.6).all()


def test_an_update_that_lowers_the_likelihood_is_reported():
    with pytest.warns(FamilyWarning, match="the objective fell"):
        fit_with_update(lambda new: {**new, "widths": 1.5 * new["widths"]})
