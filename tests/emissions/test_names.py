"""The forms of `fit`'s argument `emission`, and the errors for data that a family cannot take."""

import numpy as np
import pandas as pd
import pytest

from hmmvt import HMM, fit
from hmmvt import emissions as em


@pytest.fixture
def frame():
    parts = [em.Gamma([1, 9], [3, 5]), em.Categorical([[0.8, 0.2], [0.1, 0.9]], ["no", "yes"])]
    parts.append(em.Poisson([1, 5]))
    X = HMM(em.Product(parts), [[0.9, 0.1], [0.1, 0.9]]).sample(300, random_state=0)[0]
    return pd.DataFrame(X, columns=["time", "answer", "clicks"]).infer_objects()


def test_a_dict_in_any_order_equals_a_list(frame):
    frame.loc[3, "answer"] = frame.loc[5, "time"] = None
    named = {"clicks": "poisson", "time": "gamma", "answer": "categorical"}
    first, second = (
        fit(frame, n_states=2, emission=emission, random_state=0)
        for emission in (named, ["gamma", em.Categorical, "poisson"])
    )
    assert first.log_likelihood == pytest.approx(second.log_likelihood, abs=1e-6)
    assert list(first.model.emission.parts) == list(named)
    time, answer, _ = first.model.sample(1, random_state=0)[0][0]
    assert time > 0 and answer in ("no", "yes")


def test_flat_names_can_be_held(frame):
    emission = {"time": em.Gamma([1], [2.5]), "answer": "categorical", "clicks": "poisson"}
    model = fit(frame, n_states=2, emission=emission, fixed=["time.shapes"], random_state=0).model
    assert model.parameters["time.shapes"].tolist() == [[2.5], [2.5]]
    assert model.reorder("clicks.rates").emission.parts["time"].means[1] > 7


@pytest.mark.parametrize(
    ("name", "shape"),
    [("gaussian-mixture-3", (2, 3, 2)), ("gaussian-mixture-4-full", (2, 4, 2, 2))],
)
def test_a_number_in_the_name_counts_components(name, shape):
    X = np.random.default_rng(0).normal(size=(400, 2))
    result = fit(X, n_states=2, emission=name, n_init=1, max_iter=0, random_state=0)
    assert result.model.emission.covars.shape == shape


def test_binomial_trials_come_from_the_name_or_from_all_the_data():
    X = np.tile([0, 1, 2, 1], 25_000)
    X[5000] = 7
    for name, trials in ("binomial", 7), ("binomial-10", 10):
        family = fit(X, n_states=1, emission=name).model.emission
        assert family.trials == trials and family.probs == pytest.approx(X.mean() / trials)


def test_only_zeros_under_zero_inflation():
    result = fit([0.0] * 9, n_states=1, emission="zero-inflated-gamma")
    assert result.model.emission.zero_probs == 1 and result.log_likelihood == 0


@pytest.mark.parametrize(
    ("emission", "X", "message"),
    [
        ("gamma", [1, 2, 0], "0 at sequence 0, step 2.*'zero-inflated-gamma'"),
        ("log-normal", [1, 0.0], "step 1.*'zero-inflated-log-normal'"),
        ("zero-inflated-gamma", [0, 1, -2], "-2.0 at sequence 0, step 2"),
        ("exponential", [1, -1], "-1 at sequence 0, step 1"),
        ("bernoulli", [0, 2], "2 at sequence 0, step 1"),
        ("binomial-3", [0, 4], "4 at sequence 0, step 1"),
        (em.Binomial([[0.5, 0.5]], [2, 9]), [[0, 1], [3, 1]], "step 1, column 0 exceeds"),
        ("negative-binomial", [1, 0.5], "0.5 at sequence 0, step 1"),
        ("von-mises", [1, 270], "step 1.*radians"),
        ("student-t", [1, np.inf], "inf at sequence 0, step 1"),
        ("multinomial", [[1, 2], [3, None]], "step 1, column 1 leaves.*trials unknown"),
        ("multinomial", [1, 2], "'categorical'"),
        (["categorical", "gamma"], [["a", 1], ["b", -1]], "step 1, column 1"),
        (["gamma", "gamma"], [["a", 1], ["b", 2]], "'a' at sequence 0, step 0, column 0"),
        (["gamma"], [[1, 1], [2, 2]], "each column one family"),
        ({"x": "gamma"}, [1, 2], "no column names"),
        ("zero-inflated-multinomial", [[1, 2], [3, 1]], "cannot be zero-inflated"),
        ("gama", [1, 2], "must be one of.*'gama'"),
    ],
)
def test_errors_name_the_cause_and_place(emission, X, message):
    with pytest.raises(ValueError, match=message):
        fit(X, n_states=1, emission=emission)


class Laplace(em.Emission):
    """A family with no optional hooks, and a known scale."""

    domains = {"means": em.REAL}

    def __init__(self, means):
        super().__init__(means=means)

    def log_density(self, X):
        return -np.abs(X[:, None] - self.means).sum(axis=2) - X.shape[1] * np.log(2)

    def statistics(self, X, weights):
        trust = weights[..., None] / np.maximum(np.abs(X[:, None] - self.means), 1e-9)
        return {"trust": trust.sum(axis=0), "total": (trust * X[:, None]).sum(axis=0)}

    def update(self, statistics, held):
        return {"means": statistics["total"] / statistics["trust"]}

    def sample(self, states, rng):
        return rng.laplace(self.means[states])


@pytest.mark.parametrize("method", ["em", "mle"])
def test_combinators_take_a_users_family(method):
    parts = [em.ZeroInflated(Laplace([3, 9]), [0.2, 0.4]), Laplace([[0, 1], [4, 5]])]
    truth = HMM(em.Product(parts), [[0.9, 0.1], [0.1, 0.9]])
    X = truth.sample(300, random_state=0)[0]
    X[7, 0] = X[9, 1:] = np.nan
    assert (
        fit(X, start=truth, method=method, max_iter=10, random_state=0).log_likelihood
        > truth.score(X) + 1
    )
    X[11, 2] = np.nan
    with pytest.raises(ValueError, match=r"step 11, column 2.*Laplace cannot leave out"):
        truth.score(X)
