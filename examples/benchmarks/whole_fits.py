"""Whole fits beside their peers, as rows of the speed benchmark."""

import time
from functools import partial
from itertools import product

import numpy as np
import workloads
from hmmlearn import hmm
from measuring import Row, best_time, best_times, speed_up, time_once

import hmmvt
from hmmvt import HMM, fit
from hmmvt.emissions import Bernoulli, Categorical, Gaussian, Poisson

NEAR = 1e-3  # a peer stops once its log-likelihood is this near the maximum
SAME_START = {200: 5, 1000: 5, 10_000: 15, 100_000: 30, 1_000_000: 60}


FAMILIES = "gaussian", "gaussian-full", "poisson", "categorical"


def chain(K, family="gaussian"):
    """Make states about two standard deviations apart that stay put about four times in five."""
    rng, levels = np.random.default_rng(K), np.arange(K)
    transmat = 0.75 * np.eye(K) + 0.25 * rng.dirichlet(np.full(K, 3.0), K)
    if family == "gaussian":
        emission = Gaussian(2.0 * levels, rng.uniform(0.7, 1.3, K))
    elif family == "gaussian-full":
        roots = rng.normal(size=(K, 3, 12))
        emission = Gaussian(np.outer(levels, [1.4, -1, 1]), roots @ roots.mT / 12, "full")
    elif family == "poisson":
        emission = Poisson((1.5 + levels) ** 2)
    else:
        emission = Categorical(0.7 * np.eye(K, 6) + 0.3 * rng.dirichlet(np.full(6, 3.0), K))
    return HMM(emission, transmat, np.full(K, 1 / K))


def start_near(truth):
    """Move the states outwards and widen them, and flatten all the probabilities."""
    changes = {"transmat": 0.7 * truth.transmat + 0.3 / truth.n_states}
    for name, value in truth.emission.parameters.items():
        outwards = np.sign(value - value.mean(axis=0))
        changes[name] = {
            "means": value + 0.4 * outwards,
            "covars": 1.3 * value,
            "rates": value + 0.4 * outwards * np.sqrt(np.abs(value)),
            "probs": 0.7 * value + 0.3 / value.shape[1],
        }[name]
    return truth.replace(**changes)


def plain_steps(X, start):
    """Count the plain steps that come `NEAR` the maximum; any library takes the same ones."""
    best = fit(
        X, start=start, accelerate=False
    ).log_likelihood  # extrapolation may find a higher one
    plain = fit(X, start=start, stop=lambda _, model: model.score(X) > best - NEAR, max_iter=10_000)
    assert plain.converged
    return plain.n_iter, best


def _hmmlearn_from(start, X, n_iter):
    return workloads.in_hmmlearn(start, n_iter).fit(X)


def same_start(sizes=SAME_START, families=FAMILIES):
    for family, n, K in product(families, sizes, (2, 3, 5)):
        if family != "gaussian" and n > 1e5 and K != 3:
            continue  # hmmlearn takes minutes over those
        X, start = chain(K, family).sample(n, 0)[0], start_near(chain(K, family))
        steps, best = plain_steps(X, start)
        theirs = partial(_hmmlearn_from, start, X, steps)
        if n < 1e5:
            ours, peer = best_times(partial(fit, X, start=start), theirs, seconds=0.15)
            assert abs(theirs().score(X) - best) < 1.1 * NEAR
        else:
            ours, peer = best_time(partial(fit, X, start=start), 0.3), time_once(theirs)
        name = f"same start, {family}, K={K}, n={n:,}"
        yield speed_up(name, f"hmmlearn, {steps} steps", ours, peer, SAME_START[n])


def _hmmlearn_alone(K, family, X):
    kind = {"poisson": hmm.PoissonHMM, "categorical": hmm.CategoricalHMM}.get(family)
    kind = kind or partial(hmm.GaussianHMM, covariance_type="full" if "full" in family else "diag")
    return kind(K, n_iter=1000, implementation="scaling", random_state=0).fit(X)


def default_starts(sizes=(1000, 10_000, 100_000), families=FAMILIES):
    for family, n, K in product(families, sizes, (2, 3, 5)):
        if family != "gaussian" and n > 1e4:
            continue
        X = chain(K, family).sample(n, 0)[0]
        ours = partial(fit, X, n_states=K, emission=family, random_state=0)
        theirs = partial(_hmmlearn_alone, K, family, X)
        times = (
            best_times(ours, theirs, seconds=0.15, rounds=2)
            if n < 1e4
            else (best_time(ours, 0.3), time_once(theirs))
        )
        row = speed_up(
            f"default starts, {family}, K={K}, n={n:,}", "hmmlearn, one start", *times, 1
        )
        if n < 1e5:
            lead = ours().log_likelihood - theirs().score(X)
            row.detail += f"; log-likelihood higher by {lead:.2g}"
        yield row


def many_marks():
    """Fit 15 states of 10 binary marks, as in the segmentation of a genome."""
    rng, K = np.random.default_rng(0), 15
    present = rng.random((K, 10)) < 0.35
    probs = np.where(present, rng.uniform(0.6, 0.95, (K, 10)), rng.uniform(0.005, 0.08, (K, 10)))
    transmat = 0.9 * np.eye(K) + 0.1 * rng.dirichlet(np.ones(K), K)
    truth = HMM(Bernoulli(probs), transmat, np.full(K, 1 / K))
    X = truth.sample(3_000_000, 0)[0].astype(np.int8)
    options = {"n_states": K, "emission": "bernoulli", "random_state": 0, "progress": False}
    fit(X[:600_000], n_init=1, max_iter=2, accelerate=True, **options)
    began = time.process_time()
    result = fit(X, **options)
    seconds, lead = time.process_time() - began, result.log_likelihood - truth.score(X)
    detail = f"{result.n_passes} passes; log-likelihood {lead:.0f} above the true model's"
    yield Row(
        "default, 15 states of 10 marks, n=3,000,000",
        "processor time",
        seconds,
        15,
        detail,
        " s",
        True,
    )


def _scikit_from(start, X, max_iter):
    from sklearn.mixture import GaussianMixture

    given = {"weights_init": start.weights, "means_init": start.emission.means}
    options = {
        "covariance_type": "diag",
        "tol": 0,
        "reg_covar": 0,
        "init_params": "random_from_data",
    }
    precisions = 1 / start.emission.covars
    return GaussianMixture(
        3, max_iter=max_iter, precisions_init=precisions, **given, **options
    ).fit(X)


def mixtures():
    for d in 1, 3, 8:
        means = np.outer([0, 3, 6], np.ones(d) / d**0.5)
        truth = HMM.mixture(Gaussian(means, np.outer([1, 0.8, 1.2], np.ones(d))), [0.5, 0.3, 0.2])
        X, start = truth.sample(100_000, 0)[0], start_near(truth)
        steps, best = plain_steps(X, start)
        theirs = partial(_scikit_from, start, X, steps)
        assert abs(theirs().score(X) * len(X) - best) < 1.1 * NEAR
        times = best_times(partial(fit, X, start=start), theirs, rounds=1)
        yield speed_up(
            f"mixture of 3, d={d}, n=100,000", f"scikit-learn, {steps} steps", *times, 50
        )


def _estimator_fit(module, start, X):
    options = {"n_iter": 20, "tol": -np.inf, "implementation": "scaling", "init_params": ""}
    estimator = module.GaussianHMM(start.n_states, **options)
    estimator.startprob_, estimator.transmat_ = start.startprob.copy(), start.transmat.copy()
    estimator.means_, estimator.covars_ = start.emission.means.copy(), start.emission.covars.copy()
    return estimator.fit(X)


def drop_in():
    for K in 2, 5:
        X, start = chain(K).sample(100, 0)[0], start_near(chain(K))
        ours, theirs = (partial(_estimator_fit, module, start, X) for module in (hmmvt.hmm, hmm))
        np.testing.assert_allclose(ours().means_, theirs().means_, atol=1e-8)
        yield speed_up(
            f"the drop-in, K={K}, n=100", "hmmlearn, 20 steps", *best_times(ours, theirs), 2
        )


def rows():
    for section in same_start, default_starts, many_marks, mixtures, drop_in:
        yield from section()
