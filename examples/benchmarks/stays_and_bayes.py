"""Steps of semi-Markov training and of variational Bayes, as rows of the speed benchmark."""

from functools import partial

import numpy as np
import workloads
from hmmlearn import vhmm
from measuring import best_times, relative_time, speed_up
from scipy import stats
from whole_fits import chain

import hmmvt.vhmm
from hmmvt import HMM, fit
from hmmvt.emissions import Gaussian, NegativeBinomial, Poisson
from hmmvt.transitions import SemiMarkov

N, STEPS = 100_000, 10
JUMPS = np.array([[0, 0.7, 0.3], [0.5, 0, 0.5], [0.8, 0.2, 0]])
RATES, LONGEST = np.array([17, 19, 21]), 60  # a longer stay has a chance below 1e-11


def expanded(model):
    """Make the Markov chain on (state, steps left) that has the same Poisson stays."""
    lengths = stats.poisson.pmf(np.arange(LONGEST), RATES[:, None])
    lengths /= lengths.sum(axis=1, keepdims=True)
    matrix = np.kron(np.eye(3), np.eye(LONGEST, k=-1))
    matrix[::LONGEST] = (JUMPS[:, :, None] * lengths).reshape(3, -1)
    first = (model.startprob[:, None] * lengths).ravel()
    return HMM(model.emission.take(np.arange(3).repeat(LONGEST)), matrix, first)


def stays():
    plain = chain(3)
    laws = {
        "Poisson stays near 20": Poisson(RATES),
        "negative binomial stays near 20": NegativeBinomial(RATES, [0.2, 0.3, 0.25]),
        "negative binomial stays near 2,000": NegativeBinomial(100 * RATES, [0.1] * 3),
    }
    for name, law in laws.items():
        model = plain.replace(transmat=SemiMarkov(JUMPS, law))
        X, name = model.sample(N, 0)[0], f"{name}, K=3, n={N:,}"
        ours, markov = best_times(
            *(partial(fit, X, start=own, max_iter=1) for own in (model, plain))
        )
        yield relative_time(
            name,
            "time / our Markov step",
            ours,
            markov,
            30 if model.dwell_times.max() < 100 else None,
        )
        if isinstance(law, Poisson):
            twin = expanded(model)
            np.testing.assert_allclose(twin.score(X), model.score(X), rtol=1e-9)
            (theirs,) = best_times(lambda: workloads.in_hmmlearn(twin).fit(X), rounds=1)  # noqa: B023
            yield speed_up(name, "hmmlearn, 180 states", ours, theirs, 100)


def _variational_steps(module, laws, X):
    options = {"n_iter": STEPS, "tol": -np.inf, "implementation": "scaling", "init_params": ""}
    estimator = module.VariationalGaussianHMM(len(laws["means_prior_"]), "diag", **options)
    vars(estimator).update(laws)
    # hmmlearn runs k-means even when it has a start, which is no part of a step.
    estimator._init = lambda X, lengths: estimator._check_and_set_n_features(X)
    return estimator.fit(X)


def bayes():
    wide = chain(8).replace(emission=Gaussian(np.outer(range(8), np.ones(4)), np.ones((8, 4))))
    for model, n in (chain(3), 1000), (chain(3), N), (wide, N), (chain(3), 10 * N):
        X, (K, d) = model.sample(n, 0)[0], model.emission.means.shape
        name = f"{STEPS} variational steps, K={K}, d={d}, n={n:,}"
        steps = partial(fit, X, start=model, max_iter=STEPS, tol=0)
        yield relative_time(
            name, "time / our EM's", *best_times(partial(steps, method="vb"), steps), 1.2
        )
        if n <= N:
            first = hmmvt.vhmm.VariationalGaussianHMM(K, "diag", n_iter=1, random_state=0).fit(X)
            laws = {name: value for name, value in vars(first).items() if name.endswith("rior_")}
            ours, theirs = (partial(_variational_steps, own, laws, X) for own in (hmmvt.vhmm, vhmm))
            np.testing.assert_allclose(ours().monitor_.history, theirs().monitor_.history, 1e-10)
            yield speed_up(name, "hmmlearn.vhmm", *best_times(ours, theirs, rounds=1), 20)
