"""Models with covariates and regressions, worked out slowly from SciPy's distributions."""

from itertools import product

import numpy as np
from scipy import special, stats

from hmmvt import HMM
from hmmvt.emissions import Regression
from hmmvt.transitions import Logit

# The other parameters of two states, and the law at a predictor eta (n, K).
LAWS = {
    "gaussian": ({"covars": [0.5, 1.0]}, lambda eta: stats.norm(eta, np.sqrt([0.5, 1]))),
    "student-t": (
        {"spreads": [0.5, 1.0], "dfs": [4.0, 6.0]},
        lambda eta: stats.t([4, 6], eta, [0.5, 1]),
    ),
    "log-normal": ({"sigmas": [0.3, 0.5]}, lambda eta: stats.lognorm([0.3, 0.5], 0, np.exp(eta))),
    "gamma": ({"shapes": [3.0, 8.0]}, lambda eta: stats.gamma([3, 8], 0, np.exp(eta) / [3, 8])),
    "poisson": ({}, lambda eta: stats.poisson(np.exp(eta))),
    "negative-binomial": (
        {"dispersions": [0.5, 0.2]},
        lambda eta: stats.nbinom([2, 5], 1 / (1 + np.exp(eta) / [2, 5])),
    ),
    "bernoulli": ({}, lambda eta: stats.bernoulli(special.expit(eta))),
    "binomial": ({"trials": 12}, lambda eta: stats.binom(12, special.expit(eta))),
}
COEFS = np.array([[-0.5, 0.6, 0.02], [2.0, -0.4, -0.03]])  # an intercept, a regressor and a lag
ODDS = np.array([[[0, 0], [-2.0, 1.0]], [[-1.5, -0.7], [0, 0]]])


def switching(family="gaussian", startprob="stationary"):
    return HMM(Regression(family, COEFS, 1, **LAWS[family][0]), Logit(ODDS), startprob)


def simulated(model, lengths, seed=0):
    """Give observations, and the keywords that go with them."""
    rng, n = np.random.default_rng(seed), int(np.sum(lengths))
    widths = {
        "covariates": model.transitions.n_covariates,
        "regressors": model.emission.needs.n_regressors if model.emission.needs else 0,
    }
    given = {role: rng.normal(size=(n, width)) for role, width in widths.items() if width}
    return model.sample(lengths, rng, **given)[0], given


def predictors(y, z):
    """Give the predictors (n, K) of one sequence under `COEFS`."""
    return np.column_stack([np.ones(len(y)), z, np.r_[np.nan, y[:-1, 0]]]) @ COEFS.T


def log_densities(family, y, z):
    eta = predictors(y, z)
    law = LAWS[family][1](eta)
    return np.where(
        np.isnan(eta + y),
        0,
        getattr(law, "logpmf", None)(y) if hasattr(law.dist, "pmf") else law.logpdf(y),
    )


def matrices(coefs, W):
    return special.softmax(coefs[..., 0] + np.einsum("na,ija->nij", W, coefs[..., 1:]), axis=2)


def stationary(matrix):
    K = len(matrix)
    return np.linalg.solve((np.eye(K) - matrix + 1).T, np.ones(K))


def every_path(model, W, table):
    """Give all the paths (m, n) of one sequence, and each one's probability with the data."""
    (n, K), moves = table.shape, matrices(model.transitions.coefs, W)
    first = stationary(moves[0]) if model.stationary else model.startprob
    paths = np.array(list(product(range(K), repeat=n)))
    chances = moves[np.arange(1, n), paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return paths, first[paths[:, 0]] * chances * np.exp(table[np.arange(n), paths].sum(axis=1))


def forward_backward(model, W, table):
    """Give one sequence's log-likelihood, filter and posterior."""
    moves, densities = matrices(model.transitions.coefs, W), np.exp(table)
    law, total, filtered = stationary(moves[0]) if model.stationary else model.startprob, 0, []
    for step, own in enumerate(densities):
        law = (law @ moves[step] if step else law) * own
        total, law = total + np.log(law.sum()), law / law.sum()
        filtered.append(law)
    posterior = [law]
    for step in range(len(table) - 1, 0, -1):
        before = filtered[step - 1]
        posterior.append(before * (moves[step] @ (posterior[-1] / (before @ moves[step]))))
    return total, np.array(filtered), np.array(posterior[::-1])
