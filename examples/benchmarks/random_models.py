"""True models drawn at random, and data from them, for the study of default starts.

A case is fixed by its kind and its seed. It has 3 to 16 states, and 1,000 to 100,000 observations.
"""

from typing import NamedTuple

import numpy as np

from hmmvt import HMM
from hmmvt.emissions import (
    Bernoulli,
    Categorical,
    Gamma,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Regression,
)
from hmmvt.transitions import SemiMarkov


class Case(NamedTuple):
    """`terms` go to every fit, and `family` to the fit that knows only the number of states."""

    truth: HMM
    X: np.ndarray
    family: dict
    terms: dict


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def spaced(rng, spreads):
    """Place states on a line, each 2 to 8 of the wider one's spreads beyond the one before."""
    gaps = log_uniform(rng, 2, 8, len(spreads) - 1) * np.maximum(spreads[1:], spreads[:-1])
    return np.concatenate([[0], np.cumsum(gaps)])


def rates(rng, K):
    return Poisson(log_uniform(rng, 0.3, 1e4, K)), "poisson"


def scales(rng, K):
    spreads = log_uniform(rng, 0.03, 100, K)
    means = spaced(rng, spreads) + 2000 * (rng.random(K) < 0.15).cumsum()
    return Gaussian(means, spreads**2), "gaussian"


def variances(rng, K):
    return Gaussian(np.zeros(K), log_uniform(rng, 1e-3, 1e5, K)), "gaussian"


def positive(rng, K):
    return Gamma(log_uniform(rng, 0.01, 1000, K), log_uniform(rng, 2, 50, K)), "gamma"


def clusters(rng, K):
    d = int(rng.integers(1, 5))
    spreads = log_uniform(rng, 0.5, 2, (K, d))
    means = spaced(rng, spreads[:, 0]) if d == 1 else rng.normal(0, 3 * K ** (1 / d), (K, d))
    return Gaussian(means.reshape(K, d), spreads**2), "gaussian"


def correlated(rng, K):
    d = int(rng.integers(2, 6))
    roots = rng.normal(size=(K, d, d)) * log_uniform(rng, 0.3, 2, (K, 1, d)) / np.sqrt(d)
    covars = roots @ roots.swapaxes(1, 2) + 0.05 * np.eye(d)
    return Gaussian(rng.normal(0, 1.5 * K ** (1 / d), (K, d)), covars, "full"), "gaussian-full"


def noise(rng, K):
    """One or two columns tell the states apart, and two to eight are the same in all of them."""
    useful, idle = int(rng.integers(1, 3)), int(rng.integers(2, 9))
    means = [rng.permutation(spaced(rng, np.ones(K))) for _ in range(useful)]
    means = np.column_stack([*means, np.zeros((K, idle))])
    spreads = np.concatenate([np.ones(useful), log_uniform(rng, 0.1, 1000, idle)])
    return Gaussian(means, np.tile(spreads**2, (K, 1))), "gaussian"


def marks(rng, K):
    d = int(rng.integers(8, 21))
    present = rng.random((K, d)) < 0.3
    probs = np.where(present, rng.uniform(0.5, 0.95, (K, d)), log_uniform(rng, 0.002, 0.1, (K, d)))
    return Bernoulli(probs), "bernoulli"


def symbols(rng, K):
    probs = rng.dirichlet(np.full(rng.choice([4, 8, 20, 50]), rng.choice([0.2, 0.5, 2])), K)
    return Categorical(0.999 * probs + 0.001 / probs.shape[1]), "categorical"


def regressions(rng, K):
    p = int(rng.integers(1, 4))
    if rng.random() < 0.3:
        coefs = np.column_stack([rng.uniform(0, 5, K), rng.normal(0, 0.5, (K, p))])
        return Regression("poisson", coefs), "poisson"
    coefs = rng.normal(0, 3, (K, 1 + p)) * [rng.choice([0, 1, 3]), *[1] * p]
    return Regression("gaussian", coefs, covars=log_uniform(rng, 0.1, 3, K)), "gaussian"


def counts_or_clusters(rng, K):
    return (rates if rng.random() < 0.5 else clusters)(rng, K)


KINDS = {
    "rates": rates,
    "means and variances": scales,
    "variances alone": variances,
    "gamma": positive,
    "correlated": correlated,
    "rare states": counts_or_clusters,
    "noise columns": noise,
    "binary marks": marks,
    "symbols": symbols,
    "regressions": regressions,
    "semi-Markov": counts_or_clusters,
}


def draw_case(kind, seed, most_states=16, most_steps=100_000):
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    K, n = int(rng.integers(3, most_states + 1)), round(log_uniform(rng, 1000, most_steps))
    emission, name = KINDS[kind](rng, K)
    family, popularity = {"emission": name}, rng.dirichlet(np.full(K, 4.0))
    if kind == "rare states":  # one or two have about 15 to 100 observations
        popularity[rng.choice(K, 2)] = log_uniform(rng, 15, min(100, n / K / 3), 2) / n
    jumps = rng.dirichlet(np.ones(K), K) * popularity * (1 - np.eye(K))
    jumps /= jumps.sum(axis=1, keepdims=True)
    stays = log_uniform(rng, 2, 50) * log_uniform(rng, 0.7, 1.4, K)
    if kind == "semi-Markov":
        law = NegativeBinomial(stays, log_uniform(rng, 0.05, 0.5, K))
        truth = HMM(emission, SemiMarkov(jumps, law), np.full(K, 1 / K))
        family["dwell"] = "negative-binomial"
    elif kind != "symbols" and rng.random() < 1 / 3:  # a mixture of symbols is not identified
        truth = HMM.mixture(emission, popularity / popularity.sum())
        family["chain"] = "iid"
    else:
        transmat = np.diag(1 - 1 / stays) + jumps / stays[:, None]
        truth = HMM(emission, transmat, np.full(K, 1 / K))
    terms = {}
    if isinstance(emission, Regression):
        terms["regressors"] = rng.normal(size=(n, emission.coefs.shape[2] - 1))
    return Case(truth, truth.sample(n, rng, **terms)[0], family, terms)
