"""Models and data that several test files use."""

import numpy as np
from scipy import stats

from hmmvt import HMM
from hmmvt.emissions import Categorical, Gaussian

SHAPES = ("dense", "sticky", "sparse", "left-right", "periodic", "identity", "iid", "even")


def random_chain(shape, K, rng):
    """Draw (transmat, startprob) of one of the `SHAPES`."""
    matrix = rng.dirichlet(np.ones(K), K)
    if shape == "sticky":
        matrix = 0.002 * matrix + np.eye(K)
    elif shape == "sparse":
        matrix *= (rng.random((K, K)) < 0.3) | np.eye(K, dtype=bool)[rng.permutation(K)]
    elif shape == "left-right":
        matrix = np.eye(K) + 0.05 * np.eye(K, k=1)
    elif shape == "periodic":
        matrix = np.roll(np.eye(K), 1, axis=1)
    elif shape == "identity":
        matrix = np.eye(K)
    elif shape == "iid":
        matrix[:] = matrix[0]
    elif shape == "even":  # few distinct values, so that paths tie
        matrix = 1.0 + np.eye(K)
    start = np.ones(K) if shape == "even" else rng.random(K) * (rng.random(K) < 0.7)
    start[0] += start.sum() == 0
    return matrix / matrix.sum(axis=1, keepdims=True), start / start.sum()


def random_case(shape, kind, K, lengths, seed):
    """Draw a model, data that need not come from it, and their log-densities by SciPy."""
    rng = np.random.default_rng(seed)
    transmat, start = random_chain(shape, K, rng)
    n = sum(lengths)
    if kind == "symbols":
        probs = rng.integers(0, 3, (K, 3)) + np.eye(3)[rng.integers(3, size=K)]
        emission = Categorical(probs / probs.sum(axis=1, keepdims=True))
        model = HMM(emission, transmat, start)
        X = model.sample(lengths, rng)[0] if seed % 4 else rng.integers(3, size=(n, 1))
        with np.errstate(divide="ignore"):
            return model, X, np.log(emission.probs.T[X[:, 0]])
    spread = {"close": 0.3, "apart": 3.0, "remote": 40.0}[kind]
    means, variances = rng.normal(size=K) * spread, rng.uniform(0.5, 2, K)
    X = means[rng.integers(K, size=n), None] + rng.normal(size=(n, 1))
    table = stats.norm.logpdf(X, means, np.sqrt(variances))
    return HMM(Gaussian(means, variances), transmat, start), X, table


def gaussian_chain(transmat, means, deviations):
    return HMM(Gaussian(means, np.square(deviations)), transmat)


PAPER_MIXTURE = HMM.mixture(Gaussian([-2.5, 0], [1, 1]), [0.7, 0.3])
APART = gaussian_chain([[0.8, 0.2], [0.3, 0.7]], [-2.5, 0], [1, 1])
THREE = gaussian_chain(
    [[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]], [-2, 0, 2], [1, 0.8, 1.2]
)


def assert_same_model(a, b, rtol, atol=0.0):
    assert a.parameters.keys() == b.parameters.keys()
    for name, value in a.parameters.items():
        np.testing.assert_allclose(value, b.parameters[name], rtol=rtol, atol=atol, err_msg=name)
