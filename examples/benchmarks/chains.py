"""The true models of the accuracy studies, and the start that each fit gets."""

import numpy as np

from hmmvt import HMM, emissions
from hmmvt.emissions import Categorical, Gaussian, Poisson


def gaussian(transmat, means, deviations, startprob="stationary"):
    return HMM(Gaussian(means, np.square(deviations)), transmat, startprob)


def _eight_states():
    rng = np.random.default_rng(8)
    transmat = 0.8 * np.eye(8) + 0.2 * rng.dirichlet(np.full(8, 2.0), 8)
    return gaussian(transmat, rng.normal(size=(8, 4)) * 1.2, rng.uniform(0.8, 1.2, (8, 4)))


def _left_right():
    transmat = 0.7 * np.eye(5) + 0.3 * np.eye(5, k=1)
    transmat[-1, -1] = 1
    return gaussian(transmat, 1.5 * np.arange(5), np.ones(5), np.eye(5)[0])


CHAINS = {
    "apart": gaussian([[0.8, 0.2], [0.3, 0.7]], [-2.5, 0], [1, 1]),
    "three": gaussian(
        [[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]], [-2, 0, 2], [1, 0.8, 1.2]
    ),
    "volatility": gaussian([[0.98, 0.02], [0.05, 0.95]], [0.05, -0.1], [1, 2.2]),
    "overlap": gaussian([[0.95, 0.05], [0.1, 0.9]], [0, 1], [1, 1]),
    "poisson": HMM(Poisson([2, 6, 12]), [[0.9, 0.06, 0.04], [0.1, 0.8, 0.1], [0.05, 0.1, 0.85]]),
    "categorical": HMM(
        Categorical([[0.5, 0.3, 0.15, 0.05], [0.1, 0.15, 0.3, 0.45]]), [[0.95, 0.05], [0.08, 0.92]]
    ),
    "left-right": _left_right(),
    "eight states": _eight_states(),
}

_SYMBOLS = [[0.6, 0.2, 0.1, 0.05, 0.05], [0.1, 0.2, 0.45, 0.2, 0.05], [0.05, 0.05, 0.1, 0.25, 0.55]]
_COUNTS, _SIZES = emissions.Poisson([2, 6, 12]), emissions.Gamma([1, 4, 12], [2, 4, 6])
# Three overlapping states from each built-in family.
FAMILIES = {
    "gaussian": CHAINS["three"].emission,
    "gaussian-mixture": emissions.GaussianMixture(
        [[[-5], [-2]], [[-1], [2]], [[3], [6]]], np.full((3, 2, 1), 0.6), [[0.4, 0.6]] * 3
    ),
    "student-t": emissions.StudentT([-3, 0, 3], [1, 0.8, 1.2], 4),
    "gamma": _SIZES,
    "log-normal": emissions.LogNormal([0, 1.2, 2.4], [0.6, 0.5, 0.4]),
    "weibull": emissions.Weibull([1.2, 2, 3], [1, 4, 10]),
    "exponential": emissions.Exponential([0.05, 0.5, 5]),
    "beta": emissions.Beta([0.2, 0.5, 0.8], [10, 12, 8]),
    "von-mises": emissions.VonMises([-2, 0, 2], [2, 4, 3]),
    "wrapped-cauchy": emissions.WrappedCauchy([-2, 0, 2], [0.6, 0.7, 0.65]),
    "poisson": _COUNTS,
    "negative-binomial": emissions.NegativeBinomial([2, 10, 35], [0.3, 0.2, 0.1]),
    "binomial": emissions.Binomial([0.2, 0.5, 0.8], trials=10),
    "bernoulli": emissions.Bernoulli(0.15 + 0.7 * np.eye(3).repeat(2, axis=1)),
    "multinomial": emissions.Multinomial(_SYMBOLS, trials=4),
    "categorical": Categorical(_SYMBOLS),
    "zero-inflated-poisson": emissions.ZeroInflated(_COUNTS, [[0.3], [0.1], [0.2]]),
    "zero-inflated-gamma": emissions.ZeroInflated(_SIZES, [[0.3], [0.1], [0.2]]),
    "product": emissions.Product([CHAINS["three"].emission, _COUNTS]),
}


def lengths_for(name, n):
    """Give one sequence of n steps; the left-right chain gets sequences of 15."""
    return [15] * (n // 15) if name == "left-right" else [n]


def start_for(truth):
    """Move the means 0.4 outwards, widen the variances by 1.3, and make the chain 30% uniform."""
    allowed = truth.transmat > 0
    changes = {"transmat": 0.7 * truth.transmat + 0.3 * allowed / allowed.sum(1, keepdims=True)}
    for name, value in truth.emission.parameters.items():
        if name == "covars":
            changes[name] = 1.3 * value
        elif name == "probs":
            changes[name] = 0.7 * value + 0.3 / value.shape[1]
        else:
            changes[name] = value + 0.4 * np.sign(value - value.mean(axis=0))
    return truth.replace(**changes)
